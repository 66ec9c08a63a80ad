"""One voxel's way to its solution."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._fit import FitOutputs
from dipy_ebp._solver.interface import Path


class _Fields(NamedTuple):
    fits: FitOutputs
    train_rmse: Floats
    validation_rmse: Floats | None
    selected: int


class SolutionPath(_Fields):
    """One voxel's solution after each iteration.

    It unpacks as a tuple of the first four attributes.

    Attributes
    ----------
    fits : EBPFit
        Of shape ``(iterations,)``. The first is the start.
    train_rmse : ndarray
        Error on the weighted measurements that were fitted, in the data's units.
    validation_rmse : ndarray or None
        Error on the measurements held out, where the algorithm holds any out.
    selected : int
        The iteration that `EBPModel.fit` returns.
    held_out : ndarray of bool, shape (N,), or None
        The measurements held out, where the algorithm holds any out.
    c : float or None
        The total that the published algorithm chose for its weights, in the data's
        units: its penalty is ``(c - sum(weights))**2``.
    """

    held_out: np.ndarray | None = None
    c: float | None = None


def describe_path(path: Path, fits: FitOutputs, signal: Floats) -> SolutionPath:
    """Score each of a path's `fits` against the voxel's signal."""
    if not fits.S0.all():
        raise ValueError("The voxel has no usable signal, and so no solution path.")
    errors = fits.predict() - signal
    train, validation = np.isfinite(signal) & ~fits.model.gtab.b0s_mask, None

    if hasattr(fits, "outliers"):
        train &= ~fits.outliers[path.selected]

    def rmse(samples: np.ndarray) -> Floats:
        return np.sqrt(np.mean(errors[:, samples] ** 2, axis=1))

    if path.held_out is not None:
        train, validation = train & ~path.held_out, rmse(train & path.held_out)
    described = SolutionPath(fits, rmse(train), validation, path.selected)
    described.held_out, described.c = path.held_out, path.total
    return described
