"""Choosing the voxel that the sheet shows in detail."""

import math

import numpy as np

from dipy_ebp._model import EBPFit


def typical_voxel(voxels: EBPFit, mask: np.ndarray) -> tuple[int, ...] | None:
    """Return a typical crossing, or failing that a typical single fascicle."""
    for slot in 1, 0:
        sizes = voxels.fractions[:, slot]
        if sizes.any():
            # Three quarters of the way up those that have this fascicle.
            rank = len(sizes) - math.ceil(np.count_nonzero(sizes) / 4)
            position = np.flatnonzero(mask)[np.argpartition(sizes, rank)[rank]]
            return tuple(map(int, np.unravel_index(position, mask.shape)))
    return None
