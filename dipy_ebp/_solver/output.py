"""The arrays that the compiled code writes its results to, and their names."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import Columns, Tables
from dipy_ebp._solver.layout import N_ISOTROPIC

# Columns of Output.voxels. The isotropic fractions come first.
# The doubtful fascicle is the largest that is not shown; its axis takes three.
RESTRICTION, S0, NOISE, RMSE = range(N_ISOTROPIC, N_ISOTROPIC + 4)
STOPPING, DOUBTFUL_WEIGHT, DOUBTFUL_AXIS = range(RMSE + 1, RMSE + 4)
N_VOXEL_COLUMNS = DOUBTFUL_AXIS + 3

# Rows of Output.ledger.
STATUS, N_KERNELS, N_FASCICLES = range(3)

# Columns of a bundle, which is a kernel or a fascicle. AXIS and FAN_AXIS take three
# each. WIDE and NARROW are the root mean square sines of the dispersion, along and
# across FAN_AXIS.
FRACTION, AXIAL_D, RADIAL_D, WIDE, NARROW, AXIS = range(6)
FAN_AXIS = AXIS + 3
PROBABILITY, CONE, DENSITY, N_BUNDLE_COLUMNS = range(FAN_AXIS + 3, FAN_AXIS + 7)

Names = dict[str, int | slice]

VOXEL_NAMES: Names = {
    "isotropic_fractions": slice(N_ISOTROPIC),
    "restriction": RESTRICTION,
    "S0": S0,
    "sigma": NOISE,
    "rmse": RMSE,
}
BUNDLE_NAMES: Names = {
    "fractions": FRACTION,
    "ad": AXIAL_D,
    "rd": RADIAL_D,
    "spreads": slice(WIDE, NARROW + 1),
    "dirs": slice(AXIS, AXIS + 3),
    "fan_dirs": slice(FAN_AXIS, FAN_AXIS + 3),
}

# An algorithm that weighs evidence fills these too.
ASSESSED_VOXEL_NAMES: Names = {
    **VOXEL_NAMES,
    "stopping_map": STOPPING,
    "doubtful_weight": DOUBTFUL_WEIGHT,
    "doubtful_dir": slice(DOUBTFUL_AXIS, DOUBTFUL_AXIS + 3),
}
ASSESSED_FASCICLE_NAMES: Names = {
    **BUNDLE_NAMES,
    "probabilities": PROBABILITY,
    "cone_angles": CONE,
    "densities": DENSITY,
}


class Output(NamedTuple):
    """The solutions of one batch of voxels."""

    voxels: Floats
    ledger: np.ndarray
    kernels: Floats  # (voxels, slots, columns)
    fascicles: Floats


def new_output(n_voxels: int, max_kernels: int) -> Output:
    """Allocate room for a batch."""
    bundles = (n_voxels, max_kernels, N_BUNDLE_COLUMNS)
    return Output(
        voxels=np.zeros((n_voxels, N_VOXEL_COLUMNS)),
        ledger=np.zeros((N_FASCICLES + 1, n_voxels), dtype=np.int64),
        kernels=np.empty(bundles),
        fascicles=np.empty(bundles),
    )


def as_tables(output: Output, *, with_confidence: bool = False) -> Tables:
    """Name a batch's columns, which are strided, and leave out its unused slots."""
    ledger = output.ledger
    voxel_names, fascicle_names = VOXEL_NAMES, BUNDLE_NAMES
    if with_confidence:
        voxel_names, fascicle_names = ASSESSED_VOXEL_NAMES, ASSESSED_FASCICLE_NAMES
    used = np.arange(output.kernels.shape[1]) < ledger[:, :, None]
    return Tables(
        voxels={
            "status": ledger[STATUS].astype(np.uint8),
            "n_kernels": ledger[N_KERNELS],
            "n_fascicles": ledger[N_FASCICLES],
            **_named(output.voxels, voxel_names),
        },
        kernels=_named(output.kernels[used[N_KERNELS]], BUNDLE_NAMES),
        fascicles=_named(output.fascicles[used[N_FASCICLES]], fascicle_names),
    )


def _named(rows: Floats, names: Names) -> Columns:
    return {name: rows[:, columns] for name, columns in names.items()}
