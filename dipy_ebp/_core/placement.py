"""Where a volume lay in the scanner."""

from typing import NamedTuple

import numpy as np
from nibabel.affines import voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats


class Placement(NamedTuple):
    """A volume's affine and the sides of its voxels, as far as they are known."""

    affine: Floats | None = None
    voxel_size: Floats | None = None


def check_placement(
    affine: ArrayLike | None, voxel_size: ArrayLike | None, shape: tuple[int, ...]
) -> Placement:
    """Return copies of what was given about voxels of this shape, if it agrees."""
    sides = None if voxel_size is None else _check_voxel_size(voxel_size)
    if affine is None:
        return Placement(None, sides)
    if len(shape) != 3:
        raise ValueError(f"An affine needs a 3-D volume of voxels, got shape {shape}.")
    matrix = check_affine(affine)
    own = voxel_sizes(matrix)
    if sides is not None and not np.allclose(sides, own, rtol=1e-3):
        raise ValueError(f"voxel_size is {sides}, but the affine's voxels are {own}.")
    return Placement(matrix, own)


def check_affine(affine: ArrayLike) -> Floats:
    """Return a copy of the affine, if it can place a volume in space."""
    matrix = np.array(affine, dtype=float)
    if matrix.shape != (4, 4):
        raise ValueError(f"affine must be a 4x4 matrix, got shape {matrix.shape}.")
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise ValueError("affine must be finite, and must not flatten the volume.")
    matrix[3] = 0, 0, 0, 1
    return matrix


def _check_voxel_size(voxel_size: ArrayLike) -> Floats:
    try:
        sides = np.array(voxel_size, dtype=float)
    except (TypeError, ValueError):
        sides = np.zeros(0)
    if sides.shape != (3,) or not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(
            f"voxel_size must be three positive numbers, got {voxel_size!r}."
        )
    return sides
