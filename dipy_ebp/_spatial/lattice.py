"""Which voxels of a mask are neighbours, in memory that follows the mask."""

import itertools
from collections.abc import Iterator

import numpy as np

from dipy_ebp._core.arrays import Integers

OFFSETS = np.array([o for o in itertools.product((-1, 0, 1), repeat=3) if any(o)])

_BLOCK = 16  # voxels along each side; the shell around it adds another 40%


class Lattice:
    """The voxels of a 3-D mask, numbered in C order.

    Neighbours are `steps` apart along each axis, so the voxels form interleaved grids.
    """

    def __init__(self, mask: np.ndarray, steps: Integers) -> None:
        self.shape, self.steps = mask.shape, steps
        self.positions = np.flatnonzero(mask)

    def blocks(self) -> Iterator[Integers]:
        """Yield the voxels in compact groups, which share most of their neighbours."""
        index = np.array(np.unravel_index(self.positions, self.shape)).T
        corners = index - index // self.steps % _BLOCK * self.steps
        keys = np.ravel_multi_index(tuple(corners.T), self.shape)
        order = np.argsort(keys, kind="stable")
        yield from np.split(order, 1 + np.flatnonzero(np.diff(keys[order])))

    def around(self, centres: Integers) -> tuple[Integers, Integers, Integers]:
        """Return the voxels that some centres need, and where among those each lies.

        That is a row for each centre, and one for each of its `OFFSETS`, which is -1
        if that neighbour is outside the mask.
        """
        index = np.array(np.unravel_index(self.positions[centres], self.shape)).T
        index, grids = np.divmod(index, self.steps)
        # One box holds a whole block. Scattered centres get one each.
        one_grid = len(index) and (grids == grids[0]).all()
        compact = one_grid and np.ptp(index, axis=0).max() < _BLOCK
        side = 2 + (_BLOCK if compact else 1)
        corners = (index.min(axis=0, keepdims=True) if compact else index) - 1
        cells = corners[:, None] + np.indices(3 * [side]).reshape(3, -1).T
        boxes = self._numbers(cells * self.steps + grids[: len(corners), None])

        strides = side ** np.arange(3)[::-1]
        places = (index - corners) @ strides + side**3 * np.arange(len(corners))
        wanted = places[:, None] + OFFSETS @ strides
        used = np.zeros(boxes.size, dtype=bool)
        used[wanted] = used[places] = True
        used &= boxes.ravel() >= 0
        rows = np.full(boxes.size, -1)
        needed, rows[used] = np.unique(boxes.ravel()[used], return_inverse=True)
        return needed, rows[places], rows[wanted]

    def _numbers(self, index: Integers) -> Integers:
        """Return the number of the voxel at each (..., 3) index, or -1."""
        wanted = np.ravel_multi_index(
            tuple(np.moveaxis(index, -1, 0)), self.shape, "clip"
        )
        found = np.searchsorted(self.positions, wanted).clip(
            max=len(self.positions) - 1
        )
        inside = ((index >= 0) & (index < self.shape)).all(axis=-1)
        return np.where(inside & (self.positions[found] == wanted), found, -1)
