"""Tracking a bundle that regions define."""

import numpy as np
from dipy.tracking.streamline import length, set_number_of_points
from nibabel.affines import apply_affine

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp.tracking._direction import warn_if_diagonal
from dipy_ebp.tracking._nodes import N_POINTS, Core, as_pyafq_runs
from dipy_ebp.tracking._track import track

_N_SEEDS = 10_000  # in a bundle's own regions
# As in pyAFQ, which takes its strays away in rounds, since they widen the spread.
_STRAY, _N_ROUNDS = 4.0, 3  # standard deviations, from the core or the usual length


def track_regions(
    fit: EBPFit,
    affine: Floats,
    include: np.ndarray,
    exclude: np.ndarray,
    min_length: float,
    clip: bool,
    rng: np.random.Generator,
) -> list[Floats]:
    """Return streamlines that pass all of some (N, X, Y, Z) masks, and none of others.

    They run from the first mask to the last, and with `clip` they end there. With only
    one mask, they run as pyAFQ's would.
    """
    voxels = np.argwhere(include.any(axis=0))
    places = rng.choice(voxels, _N_SEEDS if len(voxels) else 0)
    seeds = apply_affine(affine, places + rng.uniform(-0.5, 0.5, places.shape))
    has_draws, to_voxels = hasattr(fit[:0], "cone_angles"), np.linalg.inv(affine)
    chosen = []
    for line in track(fit, seeds, affine, probabilistic=has_draws, rng=rng):
        i, j, k = np.rint(apply_affine(to_voxels, line)).astype(int).T
        hits, strays = include[:, i, j, k], exclude[:, i, j, k].any()
        if hits.any(axis=1).all() and not strays and length(line) >= min_length:
            part = _between(line, hits[0], hits[-1], clip) if len(hits) > 1 else line
            if length(part):
                chosen.append(set_number_of_points(part, nb_points=N_POINTS))
    if not chosen:
        return []
    lines = np.array(chosen) if len(include) > 1 else as_pyafq_runs(chosen)
    for _ in range(_N_ROUNDS):
        lines = lines[_are_usual(lines.astype(float))]
    if len(include) == 1:
        span = np.mean(lines[:, -1] - lines[:, 0], axis=0)
        warn_if_diagonal(span, "Give it a region at each end.")
    return list(lines)


def _between(line: Floats, first: np.ndarray, last: np.ndarray, clip: bool) -> Floats:
    """Turn a streamline to run between its nearest points in two regions."""
    starts, ends = np.flatnonzero(first), np.flatnonzero(last)
    gaps = np.abs(starts[:, None] - ends)
    row, column = np.unravel_index(gaps.argmin(), gaps.shape)
    start, end = starts[row], ends[column]
    part = line[min(start, end) : max(start, end) + 1] if clip else line
    return part if start < end else part[::-1]


def _are_usual(lines: Floats) -> np.ndarray:
    sizes, core = length(list(lines)), Core([lines])
    is_near = core.distances(lines, core.covariance).max(axis=1) <= _STRAY
    return is_near & (np.abs(sizes - sizes.mean()) <= _STRAY * sizes.std() + 1e-3)
