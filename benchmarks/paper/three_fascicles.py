"""Experiment 2: DTI, NNLS and EBP side by side on three simulated fascicles.

Every method fits the same 75 directions. The published algorithm stops on the other
75, so all are also scored on fresh noise in those directions, which none has seen.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
from crossing_simulation import (
    Truth,
    add_noise,
    make_table,
    random_truth,
)
from diffusion_methods import (
    DEFAULT,
    DRAWN,
    METHODS,
    NNLS,
    PUBLISHED,
    Fit,
    Starts,
    fit_all,
    print_table,
    rmse,
    validation_half,
)
from dipy.data import default_sphere, small_sphere
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from paper_figures import mean_and_margin, new_figure, parse_options, save_figure

from dipy_ebp import EBPFit
from dipy_ebp.metrics import earth_movers_distance

EMD, FRESH, KERNELS = "EMD of kernels (rad)", "RMSE on fresh noise", "Kernels"

Axial = tuple[np.ndarray, np.ndarray]  # directions and their weights
Scores = dict[str, dict[str, np.ndarray]]


def stack(runs: list[Axial]) -> Axial:
    """Join single runs, padded with zeros to the greatest number of directions."""
    slots = max(len(weights) for _, weights in runs)
    return (
        np.array([np.pad(axes, ((0, slots - len(axes)), (0, 0))) for axes, _ in runs]),
        np.array([np.pad(weights, (0, slots - len(weights))) for _, weights in runs]),
    )


def kernels(fit: Fit) -> Axial:
    """Return each run's kernels; DTI's is its principal axis."""
    if isinstance(fit, Starts):
        return stack([kernels(run) for run in fit.fits])
    if isinstance(fit, EBPFit):
        return fit.kernels.dirs, fit.kernels.fractions
    return fit.evecs[:, None, :, 0], np.ones((len(fit.evecs), 1))


def fascicles(fit: Fit) -> Axial:
    """Return each run's peaks, in which close kernels are merged."""
    if isinstance(fit, Starts):
        return stack([fascicles(run) for run in fit.fits])
    return (fit.peak_dirs, fit.peak_values) if isinstance(fit, EBPFit) else kernels(fit)


def distances(estimates: Axial, truths: list[Truth]) -> np.ndarray:
    """Return each run's EMD. An estimate with no direction counts as a uniform fODF."""
    emds = []
    for axes, weights, truth in zip(*estimates, truths, strict=True):
        if not weights.any():
            axes, weights = small_sphere.vertices, np.ones(len(small_sphere.vertices))
        emds.append(
            earth_movers_distance(axes, weights, truth.params[:, :3], truth.weights)
        )
    return np.array(emds)


def centred_view(axes: np.ndarray) -> np.ndarray:
    """Return the rotation that keeps some axes farthest from a disc's rim."""
    poles = default_sphere.vertices
    pole = poles[np.abs(poles @ axes.T).min(axis=1).argmax()]
    return np.linalg.svd(pole[None])[2][::-1]


def on_disc(axes: np.ndarray) -> np.ndarray:
    """Return x and y in the equal-area projection of the upper hemisphere."""
    upper = axes * np.where(axes[:, 2:] < 0, -1, 1)
    return (upper[:, :2] / np.sqrt(1 + upper[:, 2:])).T


def draw_fodf(ax: Axes, estimate: Axial, truth: Truth, colour: str) -> None:
    """Draw kernels as discs and the truth as rings, with areas by weight."""
    view = centred_view(truth.params[:, :3])
    for (axes, weights), style in (
        (estimate, {"c": colour, "alpha": 0.8, "linewidths": 0}),
        ((truth.params[:, :3], truth.weights), {"fc": "none", "ec": "black"}),
    ):
        x, y = on_disc(axes @ view.T)
        ax.scatter(x, y, 420 * weights / weights.sum(), clip_on=False, **style)
    ax.add_patch(Circle((0, 0), 1, fill=False, color="0.7"))
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()


def draw(
    fits: dict[str, Fit], truths: list[Truth], scores: Scores, out_dir: Path
) -> None:
    """Draw a typical run above the means of all."""
    # Of the runs in which the published algorithm leaves its start, the one whose EMDs
    # lie closest to each method's median, so that none is favoured.
    emds = np.array([scores[EMD][name] for name in DRAWN]).T
    oddness = np.abs(emds - np.median(emds, axis=0)).max(axis=1)
    moved = scores[EMD][PUBLISHED] != scores[EMD][NNLS]
    run = np.where(moved, oddness, np.inf).argmin()
    figure = new_figure(7.5, 4.6)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(1.4, 1)).flat
    for ax, letter, name in zip(top.subplots(1, 4), "ABCD", DRAWN, strict=True):
        axes, weights = kernels(fits[name])
        draw_fodf(ax, (axes[run], weights[run]), truths[run], DRAWN[name])
        ax.set_title(f"({letter}) {name}\nEMD {scores[EMD][name][run]:.2f} rad")
    top.supxlabel(
        "Rings: true fascicles. Discs: fitted kernels. Area is weight.", size="medium"
    )
    panels = bottom.subplots(1, 3, sharey=True)
    for ax, letter, measure in zip(panels, "EFG", (EMD, FRESH, KERNELS), strict=True):
        for row, (name, colour) in enumerate(DRAWN.items()):
            mean, margin = mean_and_margin(scores[measure][name])
            ax.errorbar(mean, row, xerr=margin, fmt="o", color=colour, capsize=3)
        ax.set(title=f"({letter})", xlabel=measure, ylim=(len(DRAWN) - 0.5, -0.5))
        ax.set_yticks(range(len(DRAWN)), list(DRAWN))
        ax.locator_params(axis="x", nbins=5, steps=(1, 2, 5))
        if measure != FRESH:
            ax.set_xlim(0, 1.05 * ax.get_xlim()[1])
    save_figure(figure, out_dir, "three_fascicles")


def main() -> None:
    options = parse_options(
        ArgumentParser(description=__doc__), n_runs=1000, quick_runs=20
    )
    rng = np.random.default_rng(options.seed)
    gtab = make_table(rng)
    truths = [random_truth(rng) for _ in range(options.n_runs)]
    clean = np.array([truth.signal(gtab) for truth in truths])
    data, fresh = add_noise(clean, rng), add_noise(clean, rng)

    fits, held_out = fit_all(gtab, data), validation_half(gtab)
    scores: Scores = {}
    for name in METHODS:
        fit = fits[name]
        predicted = fit.predict(gtab)
        for measure, values in {
            EMD: distances(kernels(fit), truths),
            "EMD of fascicles (rad)": distances(fascicles(fit), truths),
            "RMSE on the validation half": rmse(predicted, data, held_out),
            FRESH: rmse(predicted, fresh, held_out),
            KERNELS: np.count_nonzero(kernels(fit)[1], axis=1),
        }.items():
            scores.setdefault(measure, {})[name] = values

    print(f"Means and 95% intervals over {options.n_runs} runs")
    print_table(scores, digits=5)
    print(
        f"\nThe truth's RMSE on fresh noise: {rmse(clean, fresh, held_out).mean():.4f}"
    )
    for name in (PUBLISHED, DEFAULT):
        print(f"{name}: no kernel in {np.sum(scores[KERNELS][name] == 0)} runs")
    totals = fits[PUBLISHED].kernels.fractions.sum(axis=1)
    print(f"{PUBLISHED}: the fractions' median sum is {np.median(totals):.2f}")
    draw(fits, truths, scores, options.out_dir)


if __name__ == "__main__":
    main()
