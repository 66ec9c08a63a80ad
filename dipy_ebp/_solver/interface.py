"""What the rest of the package may ask of an algorithm."""

from typing import NamedTuple, Protocol

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables


class SignalModel(NamedTuple):
    """How an algorithm's kernels become a signal."""

    diffusivity_unit: float  # mm²/s; the isotropic kernels scale with it
    noise_floor: bool
    fits_b0: bool  # if not, the weights do not sum to 1, and a b0 is predicted as S0
    tissue_water_ratio: float = Prior.tissue_water_ratio


class Path(NamedTuple):
    """One voxel's solution after each iteration."""

    solutions: Tables
    selected: int
    held_out: np.ndarray | None = None  # the measurements that only stop the search
    total: float | None = None  # to which a penalty draws the weights, in signal units


class Solver(Protocol):
    """An algorithm that is set up for one gradient table.

    It pickles as its arguments, since its tables are padded for this computer's CPU.
    Many threads may call it at once, and a voxel's result does not depend on its batch.
    `sigmas` is None, or each voxel's known noise level, 0 if unknown. `deviations` is
    None, or each voxel's gradient non-linearity.
    """

    samples_per_task: int  # which take some tens of milliseconds to fit
    signal_model: SignalModel

    def fit(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Tables:
        """Fit each row of `data`."""

    def path(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Path:
        """Fit the one row of `data`, and keep every iteration."""

    def check_takes(self, name: str) -> None:
        """Raise a ValueError if the map called "sigma" or "grad_dev" is of no use."""
