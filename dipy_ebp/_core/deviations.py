"""Checking a map of gradient non-linearity, and turning it between frames.

A voxel's deviation is a matrix ``L``. For the table's ``g``, it gets ``(I + L) g``.
"""

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.inputs import real_array

NO_DEVIATIONS = np.zeros((0, 3, 3))

# No coil is this far out in a head, and it lies halfway between L and I + L.
_MOST_TYPICAL = 0.5


def check_grad_dev(
    grad_dev: ArrayLike | None, mask: np.ndarray, name: str = "grad_dev"
) -> Floats | None:
    """Return the deviation at each voxel of the mask, from nine numbers a voxel."""
    if grad_dev is None:
        return None
    array = real_array(grad_dev, name)
    if array.shape != (*mask.shape, 9):
        raise ValueError(
            f"{name} has shape {array.shape}, but must have shape {(*mask.shape, 9)}: "
            "nine numbers for each voxel."
        )
    # FSL stores the matrix column by column.
    deviations = np.ascontiguousarray(
        array[mask].reshape(-1, 3, 3).swapaxes(1, 2), float
    )
    if not np.isfinite(deviations).all():
        raise ValueError(f"{name} must be finite in the fitted voxels.")
    # Tools leave zeros outside their own mask, and those say nothing of the convention.
    given = deviations.any(axis=(1, 2))
    if not given.any():
        return None
    diagonal = np.median(deviations.diagonal(0, 1, 2)[given], axis=0)
    if (np.abs(diagonal - 1) < _MOST_TYPICAL).all():
        raise ValueError(
            f"{name} has a diagonal near 1, so it seems to hold I + L and not the "
            "deviation L. Subtract 1 from its volumes 0, 4 and 8."
        )
    sizes = np.maximum(deviations.max(axis=(1, 2)), -deviations.min(axis=(1, 2)))
    if np.median(sizes[given]) > _MOST_TYPICAL:
        raise ValueError(
            f"{name} is typically as large as {np.median(sizes[given]):.3g}. It must "
            "hold fractions, such as 0.05 for a gradient that is 5% too strong."
        )
    return deviations


def in_frame(deviations: Floats | None, axes: Floats) -> Floats:
    """Return deviations that act on components along the rows of `axes`."""
    if deviations is None:
        return NO_DEVIATIONS
    # Not by BLAS, whose rounding depends on the size of the batch.
    half = np.einsum("ij,vjk->vik", axes, deviations)
    return np.ascontiguousarray(np.einsum("vik,lk->vil", half, axes))
