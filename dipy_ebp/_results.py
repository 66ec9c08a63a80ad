"""Joining, selecting and padding the solver's ragged results."""

import numpy as np

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Floats, Integers, Results

_STARTS = [at.KERNELS, at.FASCICLES]


def trimmed(results: Results, n_bundles: int) -> Results:
    """Release the rows of bundles that the solver did not fill."""
    return Results(results.voxels, results.ledger, results.bundles[:n_bundles].copy())


def concatenate(parts: list[Results]) -> Results:
    """Join the results of consecutive batches."""
    joined = Results(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    offsets = np.cumsum([0, *(len(part.bundles) for part in parts[:-1])])
    offsets = np.repeat(offsets, [len(part.ledger) for part in parts])
    for column in _STARTS:
        joined.ledger[:, column] += offsets
    return joined


def select(results: Results, voxels: Integers) -> Results:
    """Return some voxels' results, sharing no memory with the rest."""
    ledger = results.ledger[voxels]
    starts = ledger[:, at.KERNELS].copy()
    ends = np.maximum(
        starts + ledger[:, at.N_KERNELS],
        ledger[:, at.FASCICLES] + ledger[:, at.N_FASCICLES],
    )
    lengths = ends - starts
    shifts = starts - (np.cumsum(lengths) - lengths)
    ledger[:, _STARTS] -= shifts[:, None]
    rows = np.arange(lengths.sum()) + np.repeat(shifts, lengths)
    return Results(results.voxels[voxels], ledger, results.bundles[rows])


def padded_columns(
    results: Results, mask: np.ndarray, start: int, slots: int, columns: int | slice
) -> Floats:
    """Return columns of each voxel's kernels or fascicles, as a zero-padded volume.

    `start` is the ledger's column `KERNELS` or `FASCICLES`.
    """
    values = results.bundles[:, columns]
    out = np.zeros((mask.size, slots, *values.shape[1:]))
    positions = np.flatnonzero(mask)
    for slot in range(slots):
        filled = results.ledger[:, start + 1] > slot
        out[positions[filled], slot] = values[results.ledger[filled, start] + slot]
    return out.reshape(*mask.shape, *out.shape[1:])
