"""The results of a list of voxels, as named arrays.

All arrays are treated alike, so a new output needs no change in this file.
"""

import dataclasses
from functools import cached_property
from typing import Literal

import numpy as np

from dipy_ebp._core.arrays import Integers

MAX_FASCICLES = 5

Columns = dict[str, np.ndarray]
Ragged = Literal["kernels", "fascicles"]
RAGGED: tuple[Ragged, ...] = ("kernels", "fascicles")
TABLES = ("voxels", *RAGGED)


@dataclasses.dataclass(frozen=True)
class Tables:
    """Arrays with one row a voxel, a kernel or a fascicle.

    The kernels and fascicles of each voxel follow those of the one before, largest
    first. ``voxels["n_kernels"]`` and ``voxels["n_fascicles"]`` count them.
    """

    voxels: Columns
    kernels: Columns
    fascicles: Columns

    def __len__(self) -> int:
        return len(self.voxels["status"])

    def counts(self, table: Ragged) -> Integers:
        """Return how many rows of a table each voxel has."""
        return self.voxels[f"n_{table}"]

    @cached_property
    def starts(self) -> dict[Ragged, Integers]:
        """Each voxel's first row in each table."""
        return {name: _starts(self.counts(name)) for name in RAGGED}

    def totals(self, table: Ragged, values: np.ndarray) -> np.ndarray:
        """Return each voxel's sum of `values`, one for each row of a table."""
        owners = np.repeat(np.arange(len(self)), self.counts(table))
        return np.bincount(owners, values, len(self))

    def outliers(self, n_measurements: int) -> np.ndarray:
        """Return which samples of each voxel were set aside. They are kept as bits."""
        return np.unpackbits(self.voxels["outliers"], 1, n_measurements).view(bool)

    def select(self, voxels: Integers, *, consume: bool = False) -> "Tables":
        """Return a copy of some voxels' results. To spare memory, `consume` these."""
        rows = {"voxels": voxels}
        for table in RAGGED:
            counts = self.counts(table)[voxels]
            shifts = np.repeat(self.starts[table][voxels] - _starts(counts), counts)
            rows[table] = np.arange(len(shifts)) + shifts
        return Tables(*(_rows(getattr(self, t), rows[t], consume) for t in TABLES))

    def padded(
        self, table: Ragged, name: str, mask: np.ndarray, slots: int
    ) -> np.ndarray:
        """Return a column as a volume with `slots` for each voxel, zero if unused."""
        values, counts = getattr(self, table)[name], self.counts(table)
        out = np.zeros((mask.size * slots, *values.shape[1:]), values.dtype)
        shifts = mask.ravel().nonzero()[0] * slots - self.starts[table]
        out[np.arange(len(values)) + shifts.repeat(counts)] = values
        return out.reshape(*mask.shape, slots, *values.shape[1:])


def concatenate(parts: list[Tables]) -> Tables:
    """Join the results of consecutive batches, emptying them to spare memory."""
    joined = []
    for table in TABLES:
        columns = [getattr(part, table) for part in parts]
        joined.append(
            {
                name: np.concatenate([each.pop(name) for each in columns])
                for name in list(columns[0])
            }
        )
    return Tables(*joined)


def _starts(counts: Integers) -> Integers:
    return counts.cumsum() - counts


def _rows(columns: Columns, rows: Integers, consume: bool) -> Columns:
    read = columns.pop if consume else columns.__getitem__
    return {name: read(name).take(rows, axis=0) for name in list(columns)}
