"""Finished kernels or fascicles, as the compiled code reads them."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.tables import Ragged, Tables


class Bundles(NamedTuple):
    """Where some voxels' rows lie in a table, and that table's columns."""

    starts: Integers
    counts: Integers
    fractions: Floats
    ad: Floats
    rd: Floats
    spreads: Floats
    dirs: Floats
    fan_dirs: Floats


def bundles_of(tables: Tables, table: Ragged, voxels: slice) -> Bundles:
    """Return the kernels or the fascicles of a run of voxels."""
    columns = getattr(tables, table)
    return Bundles(
        tables.starts[table][voxels],
        tables.counts(table)[voxels],
        *(np.ascontiguousarray(columns[name]) for name in Bundles._fields[2:]),
    )


def shared_parameters(tables: Tables) -> Floats:
    """Return the start of each voxel's parameter vector, which is no kernel's."""
    voxels = tables.voxels
    return np.column_stack([voxels["isotropic_fractions"], voxels["restriction"]])
