"""Elastic basis pursuit for diffusion MRI."""

from dipy_ebp._core.prior import Prior
from dipy_ebp._core.status import Status
from dipy_ebp._fit import EBPFit, Kernels
from dipy_ebp._model import EBPModel
from dipy_ebp._path import SolutionPath

__all__ = ["EBPFit", "EBPModel", "Kernels", "Prior", "SolutionPath", "Status"]
__version__ = "0.1.0"
