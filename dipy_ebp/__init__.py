"""Elastic basis pursuit for diffusion MRI."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dipy_ebp._core.prior import Prior
    from dipy_ebp._core.status import Status
    from dipy_ebp._fit import Kernels
    from dipy_ebp._model import EBPFit, EBPModel
    from dipy_ebp._path import SolutionPath

__all__ = ["EBPFit", "EBPModel", "Kernels", "Prior", "SolutionPath", "Status"]
__version__ = "0.4.0"

# Each is imported when first used, so that the command starts without Numba and SciPy.
_MODULES = {
    "EBPFit": "_model",
    "EBPModel": "_model",
    "Kernels": "_fit",
    "Prior": "_core.prior",
    "SolutionPath": "_path",
    "Status": "_core.status",
}

if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_MODULES[name]}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
