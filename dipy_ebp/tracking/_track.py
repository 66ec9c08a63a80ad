"""Streamlines that follow a fit's fascicles, or draws of them."""

from __future__ import annotations

import bisect
import warnings
from functools import partial

import numpy as np
from dipy.tracking.stopping_criterion import (
    CmcStoppingCriterion,
    StoppingCriterion,
    StreamlineStatus,
    ThresholdStoppingCriterion,
)
from dipy.tracking.streamline import Streamlines
from dipy.utils.fast_numpy import seed as seed_c_generator
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.batches import map_batches
from dipy_ebp._model import EBPFit
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._draws import draw_table
from dipy_ebp.tracking._follow import LEAST_SUPPORT, follow, make_field
from dipy_ebp.tracking._space import MARGIN

_BLOCK = 10_000  # seeds whose streamlines are gathered at once
_BATCH = 100  # seeds that a thread takes at once
_N_DRAWS = 2**15  # enough to hold the tails of a cone
_LONGEST_AXIS = 2**15
_VALID_ENDS = StreamlineStatus.ENDPOINT, StreamlineStatus.OUTSIDEIMAGE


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
    """Follow a fit's fascicles both ways from each seed.

    There is no step or angle to choose. A streamline follows the fascicles that are
    nearest to its heading, or the nearer side of a wide fan. Where the tissue has none
    to follow, it runs straight on if it finds one again within seven voxels.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes, as `load_scan` gives them.
    seeds : array_like, shape (N, 3)
        In millimetres, as DIPY's ``seeds_from_mask`` gives them.
    affine : array_like, shape (4, 4), optional
        From the fit's voxel indices to millimetres. By default, `fit.affine`.
    stop : StoppingCriterion, optional
        Any of DIPY's, on the fit's grid. It is asked at each point. By default,
        streamlines stop where ``fit.stopping_map`` falls to 0.1, which is faster. They
        also stop where no fascicle leads on.
    probabilistic : bool, optional
        Follow draws from the fit's posterior, in which each fascicle exists with its
        probability and is tilted at random. A seed then starts along any of its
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
    if stop is not None:
        _check_stop(stop, fit.shape)
    tissue = fit.stopping_map if stop is None else fit.peak_values[..., 0] > 0
    field = make_field(fit, tissue, voxel_sizes(affine), probabilistic)
    if stop is None and not return_all:
        stop = ThresholdStoppingCriterion(tissue, LEAST_SUPPORT)
    # Some criteria are random, and must not make deterministic tracking so.
    rng = np.random.default_rng(0 if rng is None and not probabilistic else rng)
    draws = draw_table(_N_DRAWS, rng) if probabilistic else np.zeros((1, 5))
    if isinstance(stop, CmcStoppingCriterion):  # it draws from C's one generator
        seed_c_generator(rng.integers(2**31))
        n_threads = 1
    middle = int(2 * np.sum(fit.shape / field.strides))  # only a circle is longer
    box = MARGIN - 0.5, np.subtract(fit.shape, 0.5 + MARGIN)

    def work(places: Floats, keys: Integers, rows: slice) -> list[np.ndarray]:
        points = np.empty((len(keys[rows]), 2 * middle + 1, 3))
        points[:, middle], counts = places[rows], np.zeros((len(points), 2), np.int64)
        follow(field, draws, keys[rows], points, counts)
        lines = []
        for line, (back, ahead) in zip(points, counts.tolist(), strict=True):
            is_valid = True
            if stop is not None and back + ahead:
                back, starts_well = _until(stop, line[middle - 1 :: -1], back)
                ahead, ends_well = _until(stop, line[middle + 1 :], ahead)
                is_valid = return_all or (starts_well and ends_well)
            if is_valid and back + ahead > 1:
                line = line[middle - back : middle + ahead + 1].clip(*box)
                lines.append((line @ affine[:3, :3].T + affine[:3, 3]).astype("f4"))
        bar.update(len(points))
        return lines

    streamlines, to_voxels, n_inside = Streamlines(), np.linalg.inv(affine), 0
    with progress_bar(len(seeds), verbose, "seed") as bar:
        for start in range(0, len(seeds), _BLOCK):
            places = apply_affine(to_voxels, seeds[start : start + _BLOCK])
            inside = ((places >= -0.5) & (places + 0.5 < fit.shape)).all(axis=1)
            n_inside += (count := inside.sum())
            bar.update(len(places) - count)
            keys = rng.integers(2**31 if probabilistic else 1, size=count)
            job = partial(work, places[inside], keys)
            batches = map_batches(job, count, _BATCH, n_threads)
            streamlines.extend([line for lines in batches for line in lines])
    if 2 * n_inside < len(seeds):
        warnings.warn(
            f"Only {n_inside} of {len(seeds)} seeds lie inside the volume. They must "
            "be in the millimetres that the affine maps to.",
            stacklevel=2,
        )
    return streamlines


def _until(stop: StoppingCriterion, points: Floats, count: int) -> tuple[int, bool]:
    """Return how many of `count` points `stop` allows, and if it ends them validly."""
    for index, status in enumerate(map(stop.check_point, points[: count + 1])):
        if status != StreamlineStatus.TRACKPOINT:
            return index, status in _VALID_ENDS
    return count, False


def _check_stop(stop: StoppingCriterion, shape: tuple[int, ...]) -> None:
    if not isinstance(stop, StoppingCriterion):
        raise TypeError(
            f"stop must be a DIPY StoppingCriterion, got {type(stop).__name__}. For a "
            "mask, use BinaryStoppingCriterion(mask)."
        )
    if (grid := _grid_of(stop)) != shape:
        raise ValueError(
            f"stop is on a grid of shape {grid}, but the fit's has shape {shape}. "
            "Resample its maps to the fit's grid, as dipy.align.resample does."
        )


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
