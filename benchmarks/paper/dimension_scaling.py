"""Experiment 4: cost and error as the parameter dimension grows from 1 to 6.

Three Gaussian bumps in the unit cube are measured at 400 random points. Grid
NNLS fits all of them. EBP starts from a grid of 2 points per axis, fits 320 and
stops on the other 80. Cost is CPU time and kernel evaluations, which other load
on the machine barely changes; set OPENBLAS_NUM_THREADS=1 for comparable times.
"""

import time
from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from paper_figures import (
    COLOURS,
    format_mean,
    mean_and_margin,
    new_figure,
    parse_options,
    save_figure,
)
from scipy.stats import wasserstein_distance_nd

from dipy_ebp.mixture import (
    GaussianFamily,
    MixtureResult,
    elastic_basis_pursuit,
    grid_nnls,
)

N_DIMENSIONS, N_QUICK_DIMENSIONS = 6, 2
N_POINTS, N_TEST_POINTS, N_BUMPS, NOISE = 400, 2000, 3, 0.02
VALIDATION = np.arange(320, N_POINTS)
# Name: points per axis, colour, line style.
METHODS = {
    "Grid NNLS, 3 per axis": (3, COLOURS["Grid NNLS"], "v:"),
    "Grid NNLS, 6 per axis": (6, COLOURS["Grid NNLS"], "s-"),
    "EBP": (2, COLOURS["EBP"], "o-"),
    "EBP, refined": (2, COLOURS["EBP, refined"], "D--"),
}
# Name: decimals printed.
MEASURES = {
    "CPU time (s)": 4,
    "Kernel evaluations": 0,
    "RMSE against the true signal": 4,
    "EMD to the true centres": 4,
}


def fit(
    name: str, family: GaussianFamily, signal: np.ndarray, validation: np.ndarray | None
) -> MixtureResult:
    """Run one of `METHODS`."""
    grid = family.grid(METHODS[name][0])
    if name.startswith("Grid"):
        return grid_nnls(family, signal, grid)
    return elastic_basis_pursuit(
        family, signal, grid, validation=validation, refine=name.endswith("refined")
    )


def run_once(
    n_dims: int, validation: np.ndarray | None, rng: np.random.Generator
) -> list[list[float]]:
    """Return `MEASURES` for each method on one random problem."""
    bounds = [(0, 1)] * n_dims
    # Distances in the cube grow as sqrt(D). Bumps of fixed width would fall
    # between the measurements, and no method could find them.
    width = 0.12 * np.sqrt(n_dims)
    family, test_family = (
        GaussianFamily(rng.random((count, n_dims)), bounds, width=width)
        for count in (N_POINTS, N_TEST_POINTS)
    )
    centres = rng.uniform(0.1, 0.9, (N_BUMPS, n_dims))
    weights = rng.uniform(0.5, 1, N_BUMPS)
    signal = weights @ family.evaluate(centres) + rng.normal(0, NOISE, N_POINTS)
    truth = weights @ test_family.evaluate(centres)

    scores = []
    for name in METHODS:
        start = time.process_time()
        result = fit(name, family, signal, validation)
        seconds = time.process_time() - start
        rmse = np.sqrt(np.mean((result.predict(family=test_family) - truth) ** 2))
        emd = wasserstein_distance_nd(result.params, centres, result.weights, weights)
        scores.append([seconds, result.n_evaluations, rmse, emd])
    return scores


def draw(scores: np.ndarray, out_dir: Path, stem: str) -> None:
    """Draw scores of shape (runs, dimensions, methods, measures)."""
    means, margins = mean_and_margin(scores)
    dimensions = range(1, len(means) + 1)
    figure = new_figure(7, 5.4)
    axes = figure.subplots(2, 2, sharex=True)
    for column, (ax, measure) in enumerate(zip(axes.flat, MEASURES, strict=True)):
        for row, (name, (_, colour, style)) in enumerate(METHODS.items()):
            mean, margin = means[:, row, column], margins[:, row, column]
            # The delta method's interval for log(mean), which stays positive.
            bars = mean * np.abs(np.expm1([-margin / mean, margin / mean]))
            ax.errorbar(
                dimensions, mean, bars, fmt=style, color=colour, capsize=2, label=name
            )
        ax.set(title=f"({'ABCD'[column]})", ylabel=measure, yscale="log")
    for ax in axes[1]:
        ax.set(xlabel="Parameter dimension", xticks=dimensions)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4
    )
    save_figure(figure, out_dir, stem)


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument(
        "--no_stopping",
        action="store_true",
        help="give EBP all 400 points and up to 100 iterations; about 5 times slower",
    )
    options = parse_options(parser, n_runs=12)
    validation = None if options.no_stopping else VALIDATION
    print(f"Means and 95% intervals over {options.n_runs} runs")
    print(f"{'':26}" + "".join(f"{measure:>30}" for measure in MEASURES))
    largest = N_QUICK_DIMENSIONS if options.quick else N_DIMENSIONS
    scores = np.empty((options.n_runs, largest, len(METHODS), len(MEASURES)))
    for index, n_dims in enumerate(range(1, largest + 1)):
        rng = np.random.default_rng([options.seed, n_dims])
        scores[:, index] = [
            run_once(n_dims, validation, rng) for _ in range(options.n_runs)
        ]
        for row, name in enumerate(METHODS):
            cells = map(format_mean, scores[:, index, row].T, MEASURES.values())
            line = "".join(f"{cell:>30}" for cell in cells)
            print(f"D={n_dims} {name:22}{line}", flush=True)
    suffix = "_no_stopping" if options.no_stopping else ""
    draw(scores, options.out_dir, f"dimension_scaling{suffix}")


if __name__ == "__main__":
    main()
