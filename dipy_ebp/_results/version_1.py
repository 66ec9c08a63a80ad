"""Reading format version 1, which packed all results into three arrays."""

from collections.abc import Mapping

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.tables import Columns, Tables

_MOST_ROWS = 64  # of one voxel


def read_tables(arrays: Mapping[str, np.ndarray]) -> Tables:
    """Return the same values under their names."""
    voxels, ledger, bundles = arrays["voxels"], arrays["ledger"], arrays["bundles"]
    if (voxels.shape[1:], ledger.shape[1:], bundles.shape[1:]) != ((7,), (5,), (11,)):
        raise ValueError("its arrays do not match in shape")
    if (ledger < 0).any() or (ledger[:, [2, 4]] > _MOST_ROWS).any():
        raise ValueError("its ledger is out of range")
    status, first_kernel, n_kernels, first_fascicle, n_fascicles = ledger.T
    restriction, s0, sigma, rmse = voxels[:, 3:].T
    return Tables(
        voxels={
            "status": status,
            "n_kernels": n_kernels,
            "n_fascicles": n_fascicles,
            "isotropic_fractions": voxels[:, :3],
            "restriction": restriction,
            "S0": s0,
            "sigma": sigma,
            "rmse": rmse,
        },
        kernels=_columns(bundles, first_kernel, n_kernels),
        fascicles=_columns(bundles, first_fascicle, n_fascicles),
    )


def _columns(bundles: Floats, starts: Integers, counts: Integers) -> Columns:
    shifts = np.repeat(starts - (counts.cumsum() - counts), counts)
    rows = bundles[np.arange(len(shifts)) + shifts]
    return {
        "fractions": rows[:, 0],
        "ad": rows[:, 1],
        "rd": rows[:, 2],
        "spreads": rows[:, 3:5],
        "dirs": rows[:, 5:8],
        "fan_dirs": rows[:, 8:11],
    }
