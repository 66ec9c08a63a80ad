"""Experiment 1: discretisation error in one dimension, and convergence.

Three Gaussian bumps, two of them overlapping, are fitted by grid NNLS, CBP,
L2Boost and EBP. The drawn example is the paper's worst case, with each bump
midway between grid points. The table repeats it with random positions.
"""

import time
from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from paper_figures import COLOURS, format_mean, new_figure, parse_options, save_figure
from scipy.stats import wasserstein_distance

from dipy_ebp.mixture import (
    GaussianFamily,
    MixtureResult,
    continuous_basis_pursuit,
    elastic_basis_pursuit,
    grid_nnls,
    l2boost,
)

WIDTH, NOISE = 0.05, 0.03
CENTRES, WEIGHTS = np.array([0.3, 0.4, 0.7]), np.array([1.0, 0.6, 0.8])
POINTS, DENSE_POINTS = np.linspace(0, 1, 100), np.linspace(0, 1, 500)
FAMILY = GaussianFamily(POINTS, [(0, 1)], width=WIDTH)
DENSE_FAMILY = GaussianFamily(DENSE_POINTS, [(0, 1)], width=WIDTH)
GRID = FAMILY.grid(10)
VALIDATION = np.arange(2, len(POINTS), 5)
FINE_GRID = np.linspace(0, 1, 4001)

fit_ebp = partial(elastic_basis_pursuit, FAMILY, grid=GRID)
fit_cbp = partial(continuous_basis_pursuit, FAMILY, grid=GRID)
METHODS: dict[str, Callable[[np.ndarray], MixtureResult]] = {
    "Grid NNLS": partial(grid_nnls, FAMILY, grid=GRID),
    "CBP": fit_cbp,
    "L2Boost": partial(l2boost, FAMILY),
    "EBP": fit_ebp,
    "EBP, refined": partial(fit_ebp, refine=True),
    "EBP, validated": partial(fit_ebp, validation=VALIDATION),
    # The control for early stopping: the same training rows, run to the end.
    "EBP, same rows": partial(
        fit_ebp, train=np.delete(np.arange(len(POINTS)), VALIDATION)
    ),
    "CBP, cvxpy": partial(fit_cbp, form="constrained"),
    "NNLS, 100 points": partial(grid_nnls, FAMILY, grid=FAMILY.grid(100)),
}


def measure(centres: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a noisy signal."""
    return WEIGHTS @ FAMILY.evaluate(centres) + rng.normal(0, NOISE, len(POINTS))


def print_table(n_runs: int, rng: np.random.Generator) -> None:
    """Score every method on bumps moved at random by up to half a grid step."""
    scores = defaultdict(list)
    for _ in range(n_runs):
        centres = CENTRES + rng.uniform(-0.05, 0.05, len(CENTRES))
        signal = measure(centres, rng)
        truth = WEIGHTS @ DENSE_FAMILY.evaluate(centres)
        for name, method in METHODS.items():
            start = time.process_time()
            result = method(signal)
            milliseconds = 1e3 * (time.process_time() - start)
            error = result.predict(family=DENSE_FAMILY) - truth
            emd = wasserstein_distance(
                result.params[:, 0], centres, result.weights, WEIGHTS
            )
            rmse = np.sqrt(np.mean(error**2))
            scores[name].append((rmse, emd, len(result.weights), milliseconds))

    print(f"Means and 95% intervals over {n_runs} runs")
    print(f"{'':18}{'RMSE':>20}{'EMD':>20}{'kernels':>20}{'CPU ms':>20}")
    for name, rows in scores.items():
        cells = map(format_mean, np.transpose(rows), (4, 4, 1, 1))
        print(f"{name:18}" + "".join(f"{cell:>20}" for cell in cells))
    change = np.subtract(scores["EBP, validated"], scores["EBP, same rows"])[:, 0]
    print(f"Change in RMSE from stopping early, paired: {format_mean(change, 4)}")


def draw_fits(
    signal: np.ndarray, results: dict[str, MixtureResult], out_dir: Path
) -> None:
    """Draw each method's signal above its kernels."""
    figure = new_figure(9, 3.9)
    axes = figure.subplots(2, len(results), sharex=True, sharey="row")
    truth = WEIGHTS @ DENSE_FAMILY.evaluate(CENTRES)
    for letter, (name, result), (top, bottom) in zip(
        "ABCDE", results.items(), axes.T, strict=True
    ):
        colour = COLOURS[name]
        top.set_title(f"({letter}) {name}")
        top.plot(POINTS, signal, ".", color="0.7", ms=3, label="Measurements")
        top.plot(DENSE_POINTS, result.predict(family=DENSE_FAMILY), color=colour)
        top.plot(DENSE_POINTS, truth, "k--", lw=0.9, label="True signal")
        bottom.vlines(result.params[:, 0], 0, result.weights, color=colour)
        bottom.plot(result.params[:, 0], result.weights, "o", color=colour)
        bottom.vlines(CENTRES, 0, WEIGHTS, color="k", ls="--", lw=0.9)
        bottom.plot(CENTRES, WEIGHTS, "kx", ms=5, label="True kernels")
        if name != "L2Boost":
            bottom.plot(GRID, 0 * GRID - 0.06, "^", color="0.5", ms=3, label="Grid")
        bottom.set(xlabel="Position", xticks=[0, 0.5, 1])
    axes[0, 0].set_ylabel("Signal")
    axes[1, 0].set_ylabel("Weight")
    handles = [h for ax in axes[:, 0] for h in ax.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4)
    save_figure(figure, out_dir, "discretisation_1d")


def fine_grid_optimum(signal: np.ndarray) -> tuple[float, float]:
    """Return the least objective on a fine grid, by cvxpy, and its B*."""
    kernels = FAMILY.evaluate(FINE_GRID)
    weights = cp.Variable(len(FINE_GRID), nonneg=True)
    program = cp.Problem(cp.Minimize(cp.sum_squares(signal - weights @ kernels)))
    optimum = program.solve(solver=cp.CLARABEL)
    return optimum, float(2 * np.linalg.norm(kernels, axis=1) @ weights.value)


def draw_convergence(
    signal: np.ndarray, results: dict[str, MixtureResult], out_dir: Path
) -> None:
    """Draw the objective gap by iteration, beside the bounds on it."""
    on_grid, b_star = fine_grid_optimum(signal)
    print(f"cvxpy on {len(FINE_GRID)} points: objective {on_grid:.7f}")
    for name, result in results.items():
        print(
            f"{name:14} objective {result.objective:.7f}, gap bound "
            f"{result.gap_bound:.1e}, {len(result.path) - 1} iterations"
        )
    # An off-grid mixture can beat the fine grid, and a gap cannot be negative.
    optimum = min(on_grid, *(result.objective for result in results.values()))
    floor = 1e-9
    gaps = {
        name: np.array([it.objective - optimum for it in results[name].path])
        for name in ("L2Boost", "EBP", "EBP, refined")
    }
    steps = np.arange(1, len(gaps["EBP"]))
    guaranteed = b_star * np.sqrt(gaps["EBP"][0] / steps)
    print(
        f"Last EBP step: gap {gaps['EBP'][-1]:.1e}, Proposition 4 {guaranteed[-1]:.1f}"
    )

    figure = new_figure(6.5, 3.2)
    ax = figure.subplots()
    ax.plot(steps, guaranteed, "k:", label="Proposition 4 bound, EBP")
    reported = [it.gap_bound for it in results["EBP"].path]
    ax.plot(reported, "--", color=COLOURS["EBP"], label="Reported bound, EBP")
    for (name, gap), marker in zip(gaps.items(), "soD", strict=True):
        ax.plot(np.maximum(gap, floor), marker=marker, color=COLOURS[name], label=name)
    ticks = np.logspace(-9, 1, 6)
    labels = [r"$\leq 10^{-9}$", *(f"$10^{{{np.log10(t):.0f}}}$" for t in ticks[1:])]
    ax.set(xlabel="Iteration", ylabel="Objective above the best found", yscale="log")
    ax.set_yticks(ticks, labels)
    ax.minorticks_off()
    figure.legend(loc="outside right upper")
    save_figure(figure, out_dir, "convergence_1d")


def main() -> None:
    options = parse_options(ArgumentParser(description=__doc__), n_runs=200)
    rng = np.random.default_rng(options.seed)
    signal = measure(CENTRES, rng)
    results = {name: METHODS[name](signal) for name in COLOURS}
    draw_fits(signal, results, options.out_dir)
    draw_convergence(signal, results, options.out_dir)
    print_table(options.n_runs, rng)


if __name__ == "__main__":
    main()
