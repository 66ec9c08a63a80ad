"""Elastic basis pursuit and its baselines for any family of kernels.

Every solver here fits a non-negative mixture, ``signal ~ sum_k w_k f(theta_k)``,
with an unknown number of kernels, by minimising::

    ||signal - sum_k w_k f(theta_k)||**2 + penalty * (total - sum_k w_k)**2

This is the readable statement of the algorithm, in plain NumPy and SciPy.
"""

from ._baselines import grid_nnls, l2boost
from ._cbp import continuous_basis_pursuit
from ._cross_validation import cross_validate_total
from ._family import KernelFamily
from ._gaussian import GaussianFamily
from ._pursuit import elastic_basis_pursuit
from ._result import Iterate, MixtureResult
from ._tensor import TensorFamily

__all__ = [
    "GaussianFamily",
    "Iterate",
    "KernelFamily",
    "MixtureResult",
    "TensorFamily",
    "continuous_basis_pursuit",
    "cross_validate_total",
    "elastic_basis_pursuit",
    "grid_nnls",
    "l2boost",
]
