"""The eight voxels around a point, and their trilinear weights."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from dipy_ebp._core.arrays import Floats, Integers


@register_jitable
def corner(x: Any, y: Any, z: Any, number: Any) -> tuple[Any, Any, Any, Any]:
    """Return the indices and the weight of one of the voxels, numbered from 0 to 7.

    It takes numbers in compiled code, and arrays elsewhere.
    """
    i = np.int64(np.floor(x)) + (number >> 2)
    j = np.int64(np.floor(y)) + (number >> 1 & 1)
    k = np.int64(np.floor(z)) + (number & 1)
    return i, j, k, (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))


def voxels_around(
    points: Floats, shape: tuple[int, ...]
) -> tuple[tuple[Integers, ...], Floats]:
    """Return an index of the eight voxels around each point, and their weights.

    One that lies outside the volume has no weight.
    """
    x, y, z = points.T[..., None]
    *voxels, weights = corner(x, y, z, np.arange(8))
    index = []
    for along, size in zip(voxels, shape, strict=True):
        index.append(along.clip(0, size - 1))
        weights *= index[-1] == along
    return tuple(index), weights
