"""Checking that a fit is of a volume, and that an affine can place it in space."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.placement import check_affine
from dipy_ebp._model import EBPFit


def volume_mask(fit: EBPFit) -> np.ndarray:
    """Return the mask that was fitted, if it is 3-D."""
    if not isinstance(fit, EBPFit):
        raise TypeError(f"fit must be an EBPFit, got {type(fit).__name__}.")
    if len(fit.shape) != 3:
        raise ValueError(f"The fit must be of a 3-D volume, but has shape {fit.shape}.")
    return fit._mask


def check_volume(fit: EBPFit, affine: ArrayLike | None) -> Floats:
    """Return the affine that places this fit in space: the given one, or its own."""
    volume_mask(fit)
    if affine is None and (affine := fit.affine) is None:
        raise ValueError("This fit holds no affine. Give one here, or to EBPModel.fit.")
    return check_affine(affine)
