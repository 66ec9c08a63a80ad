"""Choosing a bundle's streamlines by the regions that they pass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dipy.tracking.streamline import Streamlines, length, set_number_of_points
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.inputs import real_array
from dipy_ebp._core.placement import check_affine
from dipy_ebp.tracking._nodes import resampled
from dipy_ebp.tracking._space import Batches, in_volume, split

_STRAY = 4.0  # in standard deviations, from the bundle's core or its usual length
_N_ROUNDS, _N_NODES = 3, 34


def select_bundle(
    streamlines: Any,
    affine: ArrayLike,
    include: Sequence[ArrayLike],
    *,
    exclude: Sequence[ArrayLike] = (),
    min_length: float = 0.0,
    clip: bool = True,
) -> Streamlines:
    """Return the streamlines that pass some regions and avoid others, less strays.

    A stray lies over four standard deviations from the bundle's core at some point, or
    is that much longer or shorter than the rest.

    Parameters
    ----------
    streamlines : iterable of ndarray, or StatefulTractogram
        Such as those of `track`.
    affine : array_like, shape (4, 4)
        From the regions' voxel indices to the streamlines' millimetres.
    include : sequence of array_like, each of shape (X, Y, Z)
        Masks that a streamline must all pass. With two or more, the result runs from
        the first to the last.
    exclude : sequence of array_like, each of shape (X, Y, Z), optional
        Masks that it must not touch.
    min_length : float, optional
        Its least length before clipping, in millimetres.
    clip : bool, optional
        With two or more regions, keep only the part from the first to the last, so that
        a profile's nodes lie alike in every subject.

    Returns
    -------
    Streamlines
        It may be empty.
    """
    affine, masks = check_affine(affine), _check_masks(include, exclude)
    if not 0 <= min_length < np.inf:
        raise ValueError(f"min_length must be 0 or more, got {min_length!r}.")
    step, chosen = voxel_sizes(affine).min() / 2, []
    for points, counts in Batches(streamlines):
        for line in split(points, counts):
            if len(line) < 2 or not 0 < (size := length(line)) >= min_length:
                continue
            if size / (len(line) - 1) > 1.01 * step:  # or it could jump a thin region
                line = set_number_of_points(line, nb_points=int(size / step) + 2)
            hits = _hits(masks, apply_affine(np.linalg.inv(affine), line))
            if (
                hits[: len(include)].any(axis=1).all()
                and not hits[len(include) :].any()
            ):
                ends = hits[0], hits[len(include) - 1]
                chosen.append(_between(line, *ends, clip) if len(include) > 1 else line)
    lines = [line.astype(np.float32) for line in chosen if np.ptp(line, axis=0).any()]
    for _ in range(_N_ROUNDS if lines else 0):
        lines = [line for line, ok in zip(lines, _are_usual(lines), strict=True) if ok]
    return Streamlines(lines)


def _check_masks(
    include: Sequence[ArrayLike], exclude: Sequence[ArrayLike]
) -> np.ndarray:
    masks = [
        np.nan_to_num(real_array(m, "A region")) != 0 for m in (*include, *exclude)
    ]
    shapes = sorted({mask.shape for mask in masks})
    if not len(include) or len(shapes) != 1 or len(shapes[0]) != 3:
        raise ValueError(
            "include must list one or more 3-D masks, and exclude any more of the same "
            f"shape; got the shapes {shapes}."
        )
    return np.array(masks)


def _hits(masks: np.ndarray, places: Floats) -> np.ndarray:
    inside = in_volume(places, masks.shape[1:])
    i, j, k = (np.rint(places).astype(int) * inside[:, None]).T
    return masks[:, i, j, k] & inside


def _between(line: Floats, first: np.ndarray, last: np.ndarray, clip: bool) -> Floats:
    """Turn a streamline to run between its nearest points in two regions."""
    starts, ends = np.flatnonzero(first), np.flatnonzero(last)
    gaps = np.abs(starts[:, None] - ends)
    row, column = np.unravel_index(gaps.argmin(), gaps.shape)
    start, end = starts[row], ends[column]
    part = line[min(start, end) : max(start, end) + 1] if clip else line
    return part if start < end else part[::-1]


def _are_usual(lines: list[np.ndarray]) -> np.ndarray:
    nodes = np.concatenate(list(resampled(Batches(lines), _N_NODES)))
    offsets, lengths = nodes - nodes.mean(axis=0), length(lines)
    covariance = np.einsum("sni,snj->nij", offsets, offsets) / len(lines)
    inverse = np.linalg.pinv(covariance, 1e-6, hermitian=True)
    squares = np.einsum("sni,nij,snj->sn", offsets, inverse, offsets).max(axis=1)
    is_near = squares <= _STRAY**2
    return is_near & (np.abs(lengths - lengths.mean()) <= _STRAY * lengths.std() + 1e-3)
