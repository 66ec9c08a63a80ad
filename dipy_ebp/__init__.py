"""Elastic basis pursuit for diffusion MRI."""

from dipy_ebp._fit import EBPFit, Kernels
from dipy_ebp._model import EBPModel, SolutionPath
from dipy_ebp._prior import Prior
from dipy_ebp._status import Status

__all__ = ["EBPFit", "EBPModel", "Kernels", "Prior", "SolutionPath", "Status"]
__version__ = "0.1.0"
