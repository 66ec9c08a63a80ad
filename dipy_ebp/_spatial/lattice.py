"""Which voxels of a mask are neighbours, in memory that follows the mask."""

import itertools

import numpy as np

from dipy_ebp._core.arrays import Integers

OFFSETS = np.array([o for o in itertools.product((-1, 0, 1), repeat=3) if any(o)])

_BLOCK = 16  # voxels along each side; the shell around it adds another 40%


class Lattice:
    """The voxels of a 3-D mask, numbered in C order.

    Neighbours are `steps` apart along each axis, so the voxels form interleaved grids.
    """

    def __init__(self, mask: np.ndarray, steps: Integers) -> None:
        # With a margin, no offset wraps around to another row.
        index, shape = np.argwhere(mask), mask.shape + steps
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        self._places, self._offsets = index @ strides, OFFSETS * steps @ strides
        corners = (index - index // steps % _BLOCK * steps) @ strides
        order = np.argsort(corners, kind="stable")
        # Compact groups of voxels, which share most of their neighbours.
        self.blocks = np.split(order, 1 + np.flatnonzero(np.diff(corners[order])))

    def neighbours(self, centres: Integers) -> Integers:
        """Return the voxel at each of the `OFFSETS` from each centre, or else -1."""
        wanted = self._offsets[:, None] + self._places[centres]
        found = np.searchsorted(self._places, wanted)
        return np.where(self._places.take(found, mode="clip") == wanted, found, -1).T
