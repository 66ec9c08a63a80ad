"""The choice of the total weight ``c`` by cross-validated NNLS."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ._checks import check_count, check_finite
from ._family import KernelFamily
from ._problem import Problem, solve_nnls

# Multiples of the total weight of an unpenalised fit.
_DEFAULT_CANDIDATES = np.linspace(0, 2, 21)


def cross_validate_total(
    family: KernelFamily,
    signal: ArrayLike,
    grid: ArrayLike,
    *,
    penalty: float = 1.0,
    candidates: ArrayLike | None = None,
    train: ArrayLike | None = None,
    n_folds: int = 5,
    seed: int | np.random.Generator = 0,
) -> float:
    """Choose `total` in ``penalty * (total - sum(weights))**2`` by grid NNLS.

    Parameters
    ----------
    family : KernelFamily
    signal : array_like, shape (N,)
    grid : array_like, shape (P, D)
        The candidate kernels.
    penalty : float, optional
        The paper's lambda, which must be positive. Give the solver the same.
    candidates : array_like, optional
        The values to try. By default 21, from 0 to twice the total weight of
        an unpenalised fit.
    train : array_like, optional
        Indices or mask of the only rows to use; by default all.
    n_folds : int, optional
        The number of folds, at most the number of rows.
    seed : int or numpy.random.Generator, optional
        Seeds the assignment of rows to folds.

    Returns
    -------
    float
        The candidate with the least held-out squared error.
    """
    problem = Problem(family, signal, penalty, 0.0, train, None)
    if not penalty:
        raise ValueError("penalty must be positive, or total has no effect")
    n_rows = len(problem.train)
    if check_count(n_folds, "n_folds", 2) > n_rows:
        raise ValueError(f"n_folds is {n_folds}, but there are only {n_rows} rows")
    kernels = problem.kernels(problem.check_grid(grid))
    measured = problem.target[:-1]

    if candidates is None:
        totals = _DEFAULT_CANDIDATES * solve_nnls(kernels[:, :-1], measured).sum()
    else:
        totals = check_finite(candidates, "candidates")
        if totals.ndim != 1 or not totals.size or totals.min() < 0:
            raise ValueError("candidates must be a non-empty list of numbers >= 0")

    folds = np.random.default_rng(seed).permutation(n_rows) % n_folds
    errors = np.zeros(len(totals))
    for fold in range(n_folds):
        held_out = folds == fold
        fitted_kernels = kernels[:, np.r_[~held_out, True]]
        held_out_kernels = kernels[:, np.r_[held_out, False]]
        for index, total in enumerate(totals):
            target = np.r_[measured[~held_out], np.sqrt(penalty) * total]
            prediction = solve_nnls(fitted_kernels, target) @ held_out_kernels
            errors[index] += np.sum((prediction - measured[held_out]) ** 2)
    return float(totals[errors.argmin()])
