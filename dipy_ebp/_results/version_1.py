"""Reading format version 1, which packed all results into three arrays."""

from typing import Any

import numpy as np

_MOST_ROWS = 64  # of one voxel
_VOXEL: dict[str, Any] = {"isotropic_fractions": slice(3), "restriction": 3}
_VOXEL |= {"S0": 4, "sigma": 5, "rmse": 6}
_BUNDLE: dict[str, Any] = {"fractions": 0, "ad": 1, "rd": 2, "spreads": slice(3, 5)}
_BUNDLE |= {"dirs": slice(5, 8), "fan_dirs": slice(8, 11)}


def named_arrays(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the same values under the names that later versions give them."""
    voxels, ledger, bundles = arrays["voxels"], arrays["ledger"], arrays["bundles"]
    if (voxels.shape[1:], ledger.shape[1:], bundles.shape[1:]) != ((7,), (5,), (11,)):
        raise ValueError("its arrays do not match in shape")
    if (ledger < 0).any() or (ledger[:, [2, 4]] > _MOST_ROWS).any():
        raise ValueError("its ledger is out of range")
    named = {f"voxels.{name}": voxels[:, at] for name, at in _VOXEL.items()}
    for table, column in ("kernels", 1), ("fascicles", 3):
        starts, counts = ledger[:, column : column + 2].T
        shifts = np.repeat(starts - (counts.cumsum() - counts), counts)
        rows = bundles[np.arange(len(shifts)) + shifts]
        named |= {f"{table}.{name}": rows[:, at] for name, at in _BUNDLE.items()}
        named[f"voxels.n_{table}"] = counts
    return named | {"voxels.status": ledger[:, 0]}
