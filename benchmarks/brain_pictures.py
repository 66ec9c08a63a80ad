"""Pictures of a brain's peaks and streamlines, with the methods side by side."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from brain_regions import Brain
from dipy.direction import PeaksAndMetrics
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from dipy.tracking.utils import random_seeds_from_mask
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

_N_SEEDS, _LEAST_MM, _SLAB_MM = 15_000, 20, 8


def draw_peaks(brain: Brain, peaks: dict[str, np.ndarray], path: Path) -> None:
    """Draw three regions, from peaks given as direction times size."""
    voxels = np.argwhere(brain.callosum) * brain.voxel_size
    x, y = voxels[:, 0].mean(), np.mean(np.quantile(voxels[:, 1], [0.02, 0.98]))
    z = np.quantile(voxels[:, 2], 0.9)  # the body of the callosum
    views = {  # the axis of the cut, the centre, and half the width and height, in mm
        "Centrum semiovale, coronal": (1, (x + 22, y, z + 6), (34, 26)),
        "Cingulum, 7 mm off the midline": (0, (x + 7, y, z - 2), (46, 26)),
        "Fornix, at the midline": (0, (x, y + 3, z - 14), (34, 22)),
    }
    size = 7 * len(peaks), 14
    fig, axes = plt.subplots(3, len(peaks), figsize=size, layout="constrained")
    for row, (view, cut) in zip(axes, views.items(), strict=True):
        for ax, (name, vectors) in zip(row, peaks.items(), strict=True):
            _draw_slice(ax, brain, vectors, *cut)
            ax.set_title(f"{view}: {name}")
    fig.savefig(path, dpi=110)
    plt.close(fig)


def _draw_slice(
    ax: Axes,
    brain: Brain,
    peaks: np.ndarray,
    axis: int,
    centre: tuple[float, float, float],
    reach: tuple[float, float],
) -> None:
    index = round(centre[axis] / brain.voxel_size[axis])
    plane = [other for other in range(3) if other != axis]
    fa, callosum, peaks = (
        np.take(each, index, axis) for each in (brain.fa, brain.callosum, peaks)
    )
    sides = brain.voxel_size[plane]
    grid = [side * np.arange(n) for side, n in zip(sides, fa.shape, strict=True)]
    ax.pcolormesh(*grid, fa.T, cmap="gray", vmin=0, vmax=2)
    ax.plot(*(np.argwhere(callosum) * sides).T, "w.", markersize=2, zorder=3)

    sizes = np.linalg.norm(peaks, axis=-1)
    found = sizes > 0
    axes = peaks[found] / sizes[found, None]
    lengths = np.sqrt(np.minimum(sizes[found] / np.quantile(sizes[found], 0.95), 1))
    halves = 0.55 * sides.min() * lengths[:, None] * axes[:, plane]
    middles = np.argwhere(found)[:, :2] * sides
    lines = np.stack([middles - halves, middles + halves], axis=1)
    colours = np.abs(axes) / np.abs(axes).max(axis=1, keepdims=True)
    ax.add_collection(
        LineCollection(lines, colors=0.15 + 0.85 * colours, lw=1.6, capstyle="round")
    )
    xlim, ylim = np.take(centre, plane)[:, None] + np.outer(reach, [-1, 1])
    ax.set(xlim=xlim, ylim=ylim, xticks=[], yticks=[], aspect="equal", facecolor="k")


def track(brain: Brain, pam: PeaksAndMetrics, inside: np.ndarray) -> list[np.ndarray]:
    """Return EuDX's streamlines from seeds in white matter, in mm."""
    affine = np.diag([*brain.voxel_size, 1])
    seeds = random_seeds_from_mask(
        brain.white_matter,
        affine,
        seeds_count=_N_SEEDS,
        seed_count_per_voxel=False,
        random_seed=0,
    )
    stop = BinaryStoppingCriterion(inside)
    lines = eudx_tracking(
        seeds, stop, affine, pam=pam, max_angle=35, step_size=1, nbr_threads=1
    )
    return [line for line in lines if len(line) > _LEAST_MM]


def draw_tractograms(
    brain: Brain, tractograms: dict[str, list[np.ndarray]], path: Path
) -> None:
    """Draw the streamlines within a slab about each of three planes."""
    centre = np.argwhere(brain.callosum).mean(axis=0) * brain.voxel_size + [30, 0, 0]
    size = 6.5 * len(tractograms), 16
    fig, axes = plt.subplots(
        3, len(tractograms), figsize=size, sharex="row", sharey="row"
    )
    for column, (name, lines) in zip(axes.T, tractograms.items(), strict=True):
        steps = np.concatenate([np.stack([s[:-1], s[1:]], axis=1) for s in lines])
        for axis, ax in enumerate(column):
            shown = steps[np.abs(steps[:, 0, axis] - centre[axis]) < _SLAB_MM]
            colours = np.minimum(np.abs(shown[:, 1] - shown[:, 0]), 1)
            flat = np.delete(shown, axis, axis=2)
            ax.add_collection(LineCollection(flat, colors=colours, lw=0.4, alpha=0.6))
            ax.autoscale()
            ax.set(xticks=[], yticks=[], aspect="equal", facecolor="k")
        column[0].set_title(f"{name}: {len(lines)} streamlines over {_LEAST_MM} mm")
    fig.tight_layout()
    fig.savefig(path, dpi=110)
    plt.close(fig)
