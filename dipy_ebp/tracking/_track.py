"""Streamlines that follow a fit's fascicles, or draws of them."""

import bisect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.tracking.stopping_criterion import (
    StoppingCriterion,
    StreamlineStatus,
    ThresholdStoppingCriterion,
)
from dipy.tracking.streamline import Streamlines
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.batches import map_batches
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._draws import draw_fascicles
from dipy_ebp.tracking._eudx import LEAST_SUPPORT, Tracker
from dipy_ebp.tracking._space import MARGIN

_BLOCK = 25_000  # seeds whose streamlines are gathered at once
_LEAST_DRAWS = 50  # for a block; bedpostx keeps as many
_FASCICLES_A_SEED = 1000  # which take about as long to draw as a seed does to track
_LONGEST_AXIS = 2**15


def track(
    fit: EBPFit,
    seeds: ArrayLike,
    affine: ArrayLike | None = None,
    *,
    stop: StoppingCriterion | None = None,
    probabilistic: bool = False,
    rng: int | np.random.Generator | None = None,
    return_all: bool = True,
    n_jobs: int | None = None,
    verbose: bool = False,
) -> Streamlines:
    """Follow a fit's fascicles both ways from each seed, with DIPY's EuDX tracker.

    There is no step or angle to choose. Steps follow the size of the voxels, and a
    streamline may turn further where its bundle bends, or if the scan's cones are wide.
    It may follow either side of a wide fan. One that has come through a merge of two
    fascicles ends where they fork again, since it could only guess there.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes, as `load_scan` gives them.
    seeds : array_like, shape (N, 3)
        In millimetres, as DIPY's ``seeds_from_mask`` gives them.
    affine : array_like, shape (4, 4), optional
        From the fit's voxel indices to millimetres. By default, `fit.affine`.
    stop : StoppingCriterion, optional
        Any of DIPY's, on the fit's grid. By default, streamlines stop where
        ``fit.stopping_map`` falls to 0.1. They also stop where no fascicle leads on.
    probabilistic : bool, optional
        Follow draws from the fit's posterior, in which each fascicle exists with its
        probability and is tilted within its cone. A seed then starts along any of its
        fascicles, in proportion to their sizes, and not always along the largest.
    rng : int or numpy.random.Generator, optional
        The same one gives the same streamlines for the same seeds, whatever `n_jobs`.
    return_all : bool, optional
        As in DIPY: with False, keep only streamlines that `stop` ends validly at both
        ends, as anatomical criteria are meant to be used.
    n_jobs : int, optional
        The number of threads. None or -1 is all permitted cores, -2 all but one.
    verbose : bool, optional
        Show a progress bar.

    Returns
    -------
    Streamlines
        In millimetres and in the order of the seeds, with a point every half voxel.
        A seed gives one, or none if it leads less than a voxel.

    Warns
    -----
    UserWarning
        If most seeds lie outside the volume.
    """
    affine, n_threads = check_volume(fit, affine), count_workers(n_jobs)
    seeds = _check_seeds(seeds)
    if stop is None:
        stop = ThresholdStoppingCriterion(fit.stopping_map, LEAST_SUPPORT)
    elif not isinstance(stop, StoppingCriterion):
        raise TypeError(
            f"stop must be a DIPY StoppingCriterion, got {type(stop).__name__}. For a "
            "mask, use BinaryStoppingCriterion(mask)."
        )
    elif (grid := _grid_of(stop)) != fit.shape:
        raise ValueError(
            f"stop is on a grid of shape {grid}, but the fit's has shape {fit.shape}. "
            "Resample its maps to the fit's grid, as dipy.align.resample does."
        )
    # Some criteria are random, and must not make deterministic tracking so.
    rng = np.random.default_rng(0 if rng is None and not probabilistic else rng)
    tracker = Tracker(fit, voxel_sizes(affine), stop, return_all)
    dirs = fit.peak_dirs[tracker.present]
    if probabilistic:
        doubts = fit.probabilities[tracker.present], fit.cone_angles[tracker.present]

    def follow(places: Floats, rng: np.random.Generator) -> dict[int, Any]:
        field = draw_fascicles(dirs, *doubts, rng) if probabilistic else dirs
        lines = tracker.follow(field, places, rng, at_random=probabilistic)
        bar.update(len(places))
        turn, shift = affine[:3, :3].T, affine[:3, 3]
        box = MARGIN - 0.5, np.subtract(fit.shape, 0.5 + MARGIN)
        return {
            at: (line.clip(*box) @ turn + shift).astype("f4")
            for at, line in lines.items()
        }

    streamlines, to_voxels, n_inside = Streamlines(), np.linalg.inv(affine), 0
    per_draw = max(len(dirs) // _FASCICLES_A_SEED, 10) if probabilistic else _BLOCK
    with progress_bar(len(seeds), verbose, "seed") as bar:
        for start in range(0, len(seeds), _BLOCK):
            places = apply_affine(to_voxels, seeds[start : start + _BLOCK])
            inside = ((places >= -0.5) & (places + 0.5 < fit.shape)).all(axis=1)
            n_inside += inside.sum()
            bar.update(len(places) - inside.sum())
            streamlines.extend(_deal(follow, places[inside], per_draw, rng, n_threads))
    if 2 * n_inside < len(seeds):
        warnings.warn(
            f"Only {n_inside} of {len(seeds)} seeds lie inside the volume. They must "
            "be in the millimetres that the affine maps to.",
            stacklevel=2,
        )
    return streamlines


def _deal(
    follow: Callable[[Floats, np.random.Generator], dict[int, Any]],
    places: Floats,
    per_draw: int,
    rng: np.random.Generator,
    n_threads: int,
) -> list[np.ndarray]:
    """Share seeds at random between draws, and return their streamlines in order."""
    size = max(min(per_draw, len(places) // _LEAST_DRAWS), 1)
    order = rng.permutation(len(places))
    keys = rng.integers(2**63, size=math.ceil(len(places) / size))

    def work(hand: slice) -> dict[int, Any]:
        own = np.random.default_rng(keys[hand.start // size])
        lines = follow(places[order[hand]], own)
        return {order[hand.start + at]: line for at, line in lines.items()}

    hands = map_batches(work, len(places), size, n_threads)
    lines = {at: line for hand in hands for at, line in hand.items()}
    return [lines[at] for at in sorted(lines)]


def _grid_of(stop: StoppingCriterion) -> tuple[int, ...]:
    """Find a criterion's shape, which DIPY keeps private, by where it ends."""

    def length(axis: Floats) -> int:
        def is_outside(index: int) -> bool:
            return stop.check_point(index * axis) == StreamlineStatus.OUTSIDEIMAGE

        return bisect.bisect_left(range(_LONGEST_AXIS), True, key=is_outside)

    return tuple(map(length, np.eye(3)))


def _check_seeds(seeds: ArrayLike) -> Floats:
    points = np.asarray(seeds)
    if points.shape == (0,):
        return np.zeros((0, 3))
    if points.shape[1:] != (3,) or points.dtype.kind not in "iuf":
        raise ValueError(
            f"seeds must be points, of shape (N, 3), got shape {points.shape} and "
            f"dtype {points.dtype}. For a mask, use DIPY's seeds_from_mask."
        )
    if not np.isfinite(points).all():
        raise ValueError("A seed is NaN or infinite.")
    return points
