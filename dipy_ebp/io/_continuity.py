"""Noticing b-vectors whose axes are flipped or swapped.

Such a table fits as well as the true one, but its fascicles do not run along their
bundles. The measure is close to Schilling and others' fibre coherence index (2019).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_ebp._fit import EBPFit
from dipy_ebp._solver.layout import Floats
from dipy_ebp.io._frames import file_to_array, fsl_negates_x

_MAX_SAMPLE, _LEAST_SAMPLE = 5000, 50
_STEPS = (-4, -3, -2, 2, 3, 4)  # in voxels; a step of 1 is mostly rounding
_SAME_BUNDLE = np.radians(15)
_LEAST_GAIN = 0.08  # relative to the continuity as it is
_LEAST_Z = 5.0


class Change(NamedTuple):
    """A reordering of a gradient file's axes, and how much continuity it adds."""

    matrix: Floats
    gain: float
    z_score: float


def check_axes(
    voxels: EBPFit, mask: np.ndarray, affine: Floats, frame: str
) -> str | None:
    """Return advice if other axes would make the fascicles clearly more continuous."""
    clear = [
        change
        for change in score_changes(voxels, mask, affine, frame)
        if change.gain > _LEAST_GAIN and change.z_score > _LEAST_Z
    ]
    if not clear:
        return None
    best = max(clear, key=lambda change: change.gain)
    advice = (
        f"The fascicles would be {best.gain:.0%} more continuous with the b-vectors' "
        f"{describe(best.matrix)}. Directions and tracks are probably wrong."
    )
    negates_x = np.array_equal(best.matrix, np.diag([-1, 1, 1]))
    if negates_x and frame != "scanner" and fsl_negates_x(affine):
        other = "voxel" if frame == "fsl" else "fsl"
        return f"{advice} --bvec_frame {other} makes that change."
    return advice


def describe(matrix: Floats) -> str:
    """Name a change of axes, so that a reader can make it."""
    order, flipped = np.abs(matrix).argmax(axis=1), matrix.sum(axis=1) < 0
    names = np.array(["x", "y", "z"])
    moved = names[order != np.arange(3)]
    words = [f"{name} flipped" for name in names[flipped]]
    if len(moved):
        words.insert(0, "axes reordered")
    if len(moved) == 2:
        words[0] = f"{moved[0]} and {moved[1]} swapped"
    result = ", ".join("-" * int(flipped[i]) + names[order[i]] for i in range(3))
    return f"{' and then '.join(words)}: (x, y, z) -> ({result})"


def score_changes(
    voxels: EBPFit, mask: np.ndarray, affine: Floats, frame: str
) -> Iterator[Change]:
    """Compare each change with the table as it is, on the voxels that can tell."""
    sizes = voxels.fractions[:, 0]
    if np.count_nonzero(sizes) < _LEAST_SAMPLE or sorted(mask.shape)[1] == 1:
        return
    strong = np.flatnonzero(sizes >= np.median(sizes[sizes > 0]))
    sample = np.random.default_rng(0).permutation(strong)[:_MAX_SAMPLE]
    rows = np.full(mask.shape, -1, dtype=np.int32)
    rows[mask] = np.arange(len(sizes))
    rows = np.pad(rows, 1, constant_values=-1)
    starts = np.argwhere(mask)[sample] + 1
    directions = voxels.peak_dirs[sample, 0]
    spacing = voxel_sizes(affine)

    def continuity(matrix: Floats) -> np.ma.MaskedArray:
        # A change turns all fascicles alike: angles between them stay as they are,
        # and only the neighbours that each one points at differ.
        strides = directions @ matrix.T / spacing
        strides /= np.linalg.norm(strides, axis=1, keepdims=True)
        ends = np.rint(starts + np.multiply.outer(_STEPS, strides)).astype(int)
        met = rows[tuple(np.clip(ends, 0, np.array(rows.shape) - 1).T)]
        cosines = np.einsum("vsfi,vi->vsf", voxels.peak_dirs[met], directions)
        alike = np.exp((cosines**2 - 1) / (2 * np.sin(_SAME_BUNDLE) ** 2))
        agreement = (alike * voxels.fractions[met]).sum(axis=-1)
        # Leaving the mask is no evidence: it may be a thin slab across the bundles.
        return np.ma.masked_array(agreement, met < 0).mean(axis=1)

    to_array = file_to_array(frame, affine)
    as_it_is = continuity(np.eye(3))
    for matrix in _changes():
        gains = continuity(to_array @ matrix @ to_array.T) - as_it_is
        if gains.count() >= _LEAST_SAMPLE and gains.std() > 0:
            error = gains.std() / np.sqrt(gains.count())
            baseline = as_it_is[~np.ma.getmaskarray(gains)].mean()
            yield Change(matrix, gains.mean() / baseline, gains.mean() / error)


def _changes() -> Iterator[Floats]:
    """Yield the 24 signed orders of the axes; a direction and its opposite are one."""
    for order in itertools.permutations(range(3)):
        for signs in (1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1):
            yield np.diag(signs) @ np.eye(3)[list(order)]
