"""The two methods that elastic basis pursuit descends from."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._family import KernelFamily
from ._oracle import UserOracle
from ._path import follow_path
from ._problem import Mixture, Problem
from ._result import MixtureResult


def grid_nnls(
    family: KernelFamily,
    signal: ArrayLike,
    grid: ArrayLike,
    *,
    penalty: float = 0.0,
    total: float = 0.0,
    train: ArrayLike | None = None,
    validation: ArrayLike | None = None,
) -> MixtureResult:
    """Fit a mixture of the kernels on a grid by Lawson-Hanson NNLS.

    Parameters
    ----------
    family : KernelFamily
    signal : array_like, shape (N,)
    grid : array_like, shape (P, D)
        The candidate kernels.
    penalty, total : float, optional
        As in `elastic_basis_pursuit`.
    train, validation : array_like, optional
        Rows to fit, and rows on which to report an error.

    Returns
    -------
    MixtureResult
        With a path of one entry.
    """
    problem = Problem(family, signal, penalty, total, train, validation)
    return problem.result(problem.fit_grid(grid))


def l2boost(
    family: KernelFamily,
    signal: ArrayLike,
    *,
    penalty: float = 0.0,
    total: float = 0.0,
    train: ArrayLike | None = None,
    validation: ArrayLike | None = None,
    oracle: UserOracle | None = None,
    n_restarts: int = 10,
    max_iter: int = 100,
    patience: int | None = 5,
    tol: float = 1e-7,
    seed: int | np.random.Generator = 0,
) -> MixtureResult:
    """Fit each new kernel to the residual, and never revise a weight.

    Weights are positive, so a kernel that overshoots cannot be corrected and
    the path in general ends above the optimum.

    Parameters
    ----------
    family : KernelFamily
    signal : array_like, shape (N,)
    penalty, total, train, validation, oracle, n_restarts, max_iter, patience, \
tol, seed
        As in `elastic_basis_pursuit`.

    Returns
    -------
    MixtureResult
        With a path that starts from the empty mixture.
    """
    problem = Problem(family, signal, penalty, total, train, validation)

    def add_kernel(mixture: Mixture, theta: np.ndarray) -> Mixture:
        kernel = problem.kernels(theta[None])[0]
        weight = kernel @ mixture.residual / (kernel @ kernel)
        params = np.vstack([mixture.params, theta])
        return problem.mixture(params, np.r_[mixture.weights, weight])

    options = oracle, n_restarts, max_iter, patience, tol, seed
    return follow_path(problem, problem.empty_mixture(), add_kernel, *options)
