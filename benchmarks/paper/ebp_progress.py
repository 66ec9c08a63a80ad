"""Experiment 2, continued: the published algorithm, iteration by iteration.

The paper's text starts from NNLS, but its figures start from no kernel at all. Both
are followed here, on the same data and with the same total: the first by the compiled
solver, the second by `dipy_ebp.mixture`.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from crossing_simulation import B_VALUE, Truth, add_noise, make_table, random_truth
from diffusion_methods import validation_half
from dipy.core.gradients import GradientTable, gradient_table
from matplotlib.ticker import NullLocator
from paper_figures import (
    COLOURS,
    format_mean,
    mean_and_margin,
    new_figure,
    parse_options,
    save_figure,
)

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.metrics import earth_movers_distance
from dipy_ebp.mixture import Iterate, TensorFamily, elastic_basis_pursuit

FROM_NNLS, FROM_NOTHING = "From NNLS", "From no kernel"
# Name: the iterations scored, colour, line style.
STARTS = {
    FROM_NNLS: ((0, 1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 100), COLOURS["EBP"], "o-"),
    FROM_NOTHING: ((1, 2, 3, 5, 7, 10, 15, 20, 30), COLOURS["L2Boost"], "s--"),
}
# Name: decimals printed.
MEASURES = {"Active kernels": 2, "MSE on fresh noise": 6, "EMD (rad)": 4}
N_SECTION_RUNS = 100


class Protocol:
    """The published algorithm on one gradient table, from either start."""

    def __init__(self, gtab: GradientTable) -> None:
        self.gtab = gtab
        self.model = EBPModel.as_published(gtab)
        self.family = TensorFamily(gtab.bvals, gtab.bvecs)
        self.held_out = validation_half(gtab)
        self.train = ~self.held_out & ~gtab.b0s_mask

    def from_nothing(
        self, signal: np.ndarray, total: float, n_iterations: int
    ) -> tuple[Iterate, ...]:
        """Return the path from the empty mixture."""
        return elastic_basis_pursuit(
            self.family,
            signal,
            None,
            penalty=1,
            total=total,
            train=self.train,
            max_iter=n_iterations,
        ).path


def mixture_of(fit: EBPFit) -> tuple[np.ndarray, np.ndarray]:
    """Return one voxel's kernels as `TensorFamily` parameters, and their weights."""
    kernels = fit.kernels
    active = kernels.fractions > 0
    params = np.c_[kernels.dirs, kernels.ad, kernels.rd]
    return params[active], fit.S0 * kernels.fractions[active]


def run_once(
    protocol: Protocol, rng: np.random.Generator
) -> tuple[dict[str, list[list[float]]], list[float], int]:
    """Return `MEASURES` along both paths and at the early stop, and its iteration."""
    truth = random_truth(rng)
    clean = truth.signal(protocol.gtab)
    signal, fresh = add_noise(clean, rng), add_noise(clean, rng)

    def score(params: np.ndarray, weights: np.ndarray) -> list[float]:
        errors = (weights @ protocol.family.evaluate(params) - fresh)[protocol.held_out]
        emd = earth_movers_distance(
            params[:, :3], weights, truth.params[:, :3], truth.weights
        )
        return [len(weights), np.mean(errors**2), emd]

    # A path that has converged stays where it is.
    path = protocol.model.solution_path(signal)
    steps = np.minimum(STARTS[FROM_NNLS][0], len(path.train_rmse) - 1)
    scores = {FROM_NNLS: [score(*mixture_of(path.fits[step])) for step in steps]}
    steps = np.array(STARTS[FROM_NOTHING][0])
    other = protocol.from_nothing(signal, path.c, int(steps[-1]))
    scores[FROM_NOTHING] = [
        score(other[step].params, other[step].weights)
        for step in np.minimum(steps, len(other) - 1)
    ]
    return scores, score(*mixture_of(path.fits[path.selected])), path.selected


def draw_progress(scores: dict[str, np.ndarray], out_dir: Path) -> None:
    """Draw each start's scores, of shape (runs, iterations, measures)."""
    figure = new_figure(8, 2.9)
    axes = figure.subplots(1, 3, sharex=True)
    for column, (ax, measure) in enumerate(zip(axes, MEASURES, strict=True)):
        for name, (steps, colour, style) in STARTS.items():
            mean, margin = mean_and_margin(scores[name][..., column])
            ax.plot(steps, mean, style, color=colour, label=name, markersize=3)
            ax.fill_between(
                steps, mean - margin, mean + margin, color=colour, alpha=0.2, lw=0
            )
        ax.set_xscale("symlog", linthresh=1, linscale=0.3)
        ax.set(title=f"({'ABC'[column]})", xlabel="Iteration", ylabel=measure)
        ax.set_xticks((0, 1, 3, 10, 30, 100), ("0", "1", "3", "10", "30", "100"))
        ax.xaxis.set_minor_locator(NullLocator())
    # The first iterations from no kernel are off this scale, and would hide the rest.
    floor = scores[FROM_NNLS][..., 1].mean()
    axes[1].set_ylim(0.93 * floor, 1.3 * floor)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2
    )
    save_figure(figure, out_dir, "ebp_progress")


def draw_cross_section(
    protocol: Protocol, n_runs: int, rng: np.random.Generator, out_dir: Path
) -> None:
    """Draw the first two iterations in the plane of the two larger fascicles."""
    angles = np.linspace(0, 2 * np.pi, 241)
    ring = gradient_table(
        np.full(len(angles), B_VALUE),
        bvecs=np.c_[np.cos(angles), np.sin(angles), 0 * angles],
    )
    azimuths = np.radians([15, 90])
    axes = np.r_[np.c_[np.cos(azimuths), np.sin(azimuths), [0, 0]], [[0, 0, 1]]]
    truth = Truth(np.c_[axes, [2e-3, 2e-3, 1e-3], np.zeros(3)], np.array([1, 0.6, 0.2]))
    on_ring = TensorFamily(ring.bvals, ring.bvecs).evaluate

    curves = []
    for _ in range(n_runs):
        signal = add_noise(truth.signal(protocol.gtab), rng)
        total = protocol.model.solution_path(signal).c
        _, one, two = protocol.from_nothing(signal, total, 2)
        curves.append(
            [
                add_noise(truth.signal(ring), rng),
                one.weights @ on_ring(one.params),
                on_ring(two.params)[-1],
                two.weights @ on_ring(two.params),
            ]
        )
    data, first, second, both = np.mean(curves, axis=0)
    spread, residual = np.std(curves, axis=0)[0], data - first

    figure = new_figure(8, 2.6)
    panels = figure.subplots(1, 4, subplot_kw={"projection": "polar"})
    for ax in panels[[0, 1, 3]]:
        band = ax.fill_between(
            angles, data - spread, data + spread, color="#F0C987", lw=0
        )
        ax.set(ylim=(0, 1.5), yticks=(0.5,))
    for azimuth in azimuths:
        (axis,) = panels[0].plot([azimuth, azimuth + np.pi], [1.5] * 2, "k:", lw=1)
    (line,) = panels[1].plot(angles, first, color=COLOURS["EBP"])
    panels[3].plot(angles, both, color=COLOURS["EBP"])
    positive, negative = (
        panels[2].fill_between(angles, np.maximum(part, 0), color=grey, lw=0)
        for part, grey in ((residual, "0.35"), (-residual, "0.8"))
    )
    largest = np.abs(residual).max()
    panels[2].plot(angles, second * largest / second.max(), color=COLOURS["EBP"])
    panels[2].set(ylim=(0, 1.1 * largest), yticks=(round(0.7 * largest, 2),))
    titles = "Data", "First kernel", "Residual, second kernel", "Fit with both"
    for ax, letter, title in zip(panels, "ABCD", titles, strict=True):
        ax.set(title=f"({letter}) {title}", xticks=(), rlabel_position=115)
    panels[2].set_rlabel_position(90)
    legend = {
        "Data, mean ± SD": band,
        "True fascicle": axis,
        "Mean kernel or fit": line,
        "Positive residual": positive,
        "Negative residual": negative,
    }
    figure.legend(
        legend.values(), legend, loc="outside lower center", ncols=5, columnspacing=1
    )
    save_figure(figure, out_dir, "first_iterations")


def print_row(label: str, samples: np.ndarray) -> None:
    """Print the means of samples of shape (runs, measures)."""
    cells = map(format_mean, samples.T, MEASURES.values())
    print(f"{label:36}" + "".join(f"{cell:>24}" for cell in cells))


def main() -> None:
    options = parse_options(ArgumentParser(description=__doc__), n_runs=200)
    rng = np.random.default_rng(options.seed)
    protocol = Protocol(make_table(rng))
    paths, at_stop, stops = zip(
        *(run_once(protocol, rng) for _ in range(options.n_runs)), strict=True
    )
    scores = {name: np.array([path[name] for path in paths]) for name in STARTS}

    print(f"Means and 95% intervals over {options.n_runs} runs")
    print(f"{'':36}" + "".join(f"{measure:>24}" for measure in MEASURES))
    for name, (steps, _, _) in STARTS.items():
        for index, step in enumerate(steps):
            print_row(f"{name}, iteration {step}", scores[name][:, index])
    stopped = np.array(at_stop)
    print_row("Early stop", stopped)
    print_row("Early stop minus NNLS", stopped - scores[FROM_NNLS][:, 0])
    print_row("Early stop minus the path's end", stopped - scores[FROM_NNLS][:, -1])
    print(
        f"The stop's median iteration is {np.median(stops):g}; it keeps the NNLS start "
        f"in {np.mean(np.equal(stops, 0)):.0%} of runs."
    )
    draw_progress(scores, options.out_dir)
    n_runs = options.n_runs if options.quick else N_SECTION_RUNS
    rng = np.random.default_rng(options.seed)
    draw_cross_section(protocol, n_runs, rng, options.out_dir)


if __name__ == "__main__":
    main()
