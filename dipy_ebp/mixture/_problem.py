"""The penalised problem, rewritten as plain least squares."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from ._checks import check_finite, check_non_negative, check_rows
from ._family import KernelFamily
from ._result import Iterate, MixtureResult


class Mixture(NamedTuple):
    """Active kernels, their weights, and their residual with its penalty row."""

    params: np.ndarray
    weights: np.ndarray
    residual: np.ndarray

    @property
    def objective(self) -> float:
        return float(self.residual @ self.residual)


class Problem:
    """A signal's training rows, followed by the paper's penalty row.

    With ``sqrt(penalty)`` appended to each kernel and ``sqrt(penalty) * total``
    to the signal, the last squared residual is ``penalty * (total - sum(w))**2``.
    """

    def __init__(
        self,
        family: KernelFamily,
        signal: ArrayLike,
        penalty: float,
        total: float,
        train: ArrayLike | None,
        validation: ArrayLike | None,
    ) -> None:
        self.family = family
        self.signal = check_finite(signal, "signal")
        n_rows = family.n_measurements
        if self.signal.shape != (n_rows,):
            raise ValueError(
                f"signal has shape {self.signal.shape}, but the kernel returns "
                f"shape ({n_rows},)"
            )
        self.penalty = check_non_negative(penalty, "penalty")
        self.total = check_non_negative(total, "total")
        if self.total and not self.penalty:
            raise ValueError("total has no effect unless penalty is positive")

        self.validation = np.empty(0, dtype=int)
        if validation is not None:
            self.validation = check_rows(validation, n_rows, "validation")
        if train is None:
            train = np.setdiff1d(np.arange(n_rows), self.validation)
        self.train = check_rows(train, n_rows, "train")
        if np.intersect1d(self.train, self.validation).size:
            raise ValueError("the train and validation sets must not share rows")

        self.target = np.r_[self.signal[self.train], np.sqrt(penalty) * self.total]
        self.n_evaluations = 0
        self._saw_negative_kernel = False
        self._largest_norm = 0.0

    def check_grid(self, grid: ArrayLike) -> np.ndarray:
        """Return `grid` as a non-empty (P, D) array within the bounds."""
        params = self.family._check_params(grid, "grid")
        if not len(params):
            raise ValueError("grid is empty")
        return params

    def kernels(self, params: np.ndarray) -> np.ndarray:
        """Return augmented kernels, shape (K, n_train + 1)."""
        self.n_evaluations += len(params)
        kernels = self.family._values(params)[:, self.train]
        kernels = np.insert(kernels, len(self.train), np.sqrt(self.penalty), axis=1)
        # gap_bound needs to know these two things about the family.
        self._saw_negative_kernel |= bool(kernels.min(initial=0) < 0)
        norms = np.linalg.norm(kernels, axis=1)
        self._largest_norm = norms.max(initial=self._largest_norm)
        return kernels

    def derivatives(self, params: np.ndarray) -> np.ndarray:
        """Return the augmented kernels' Jacobians, shape (K, n_train + 1, D)."""
        family = self.family
        cost = 2 if family._jacobian is None else 1
        self.n_evaluations += cost * len(params) * int(np.count_nonzero(family._span))
        derivatives = family._derivatives(params)[:, self.train]
        return np.insert(derivatives, len(self.train), 0, axis=1)

    def mixture(self, params: np.ndarray, weights: np.ndarray) -> Mixture:
        """Return the mixture with the given weights."""
        return Mixture(params, weights, self.target - weights @ self.kernels(params))

    def empty_mixture(self) -> Mixture:
        """Return the mixture of no kernels."""
        return self.mixture(np.empty((0, len(self.family.bounds))), np.empty(0))

    def refit(self, params: np.ndarray) -> Mixture:
        """Fit all weights by NNLS, and prune the kernels that get none."""
        kernels = self.kernels(params)
        weights = solve_nnls(kernels, self.target)
        active = weights > 0
        residual = self.target - weights[active] @ kernels[active]
        return Mixture(params[active], weights[active], residual)

    def fit_grid(self, grid: ArrayLike) -> Mixture:
        """Return the NNLS fit of the kernels on a grid."""
        return self.refit(self.check_grid(grid))

    def result(self, mixture: Mixture) -> MixtureResult:
        """Return the result of a method that solves one convex problem."""
        path = (self.describe(mixture),)
        return MixtureResult(self.family, path, 0, "converged", self.n_evaluations)

    def describe(self, mixture: Mixture, correlation: float = np.nan) -> Iterate:
        """Return the path entry for `mixture`."""
        validation_error = np.nan
        if self.validation.size:
            self.n_evaluations += len(mixture.params)
            prediction = mixture.weights @ self.family._values(mixture.params)
            validation_error = np.mean((self.signal - prediction)[self.validation] ** 2)
        return Iterate(
            params=mixture.params,
            weights=mixture.weights,
            objective=mixture.objective,
            train_error=float(np.mean(mixture.residual[:-1] ** 2)),
            validation_error=float(validation_error),
            correlation=correlation,
            gap_bound=self.gap_bound(mixture, correlation),
        )

    def gap_bound(self, mixture: Mixture, correlation: float) -> float:
        """Return Proposition 2's bound, with the unknown ``B*`` bounded above.

        By convexity the gap is at most ``2 <r, optimal fit - fit>``, and
        ``<r, optimal fit> <= correlation * mass`` for ``mass = sum w*_k |f*_k|``.
        """
        if np.isnan(correlation):
            return mixture.objective
        if not self._saw_negative_kernel:
            # Nothing cancels, so mass <= |optimal fit|_1; and that fit is a
            # projection of the target, hence no longer than it.
            mass = np.sqrt(len(self.target)) * np.linalg.norm(self.target)
        elif self.penalty:
            # The optimum's penalty term cannot exceed the present objective.
            weight_sum = self.total + np.sqrt(mixture.objective / self.penalty)
            mass = weight_sum * self._largest_norm
        else:
            return mixture.objective
        # Zero after NNLS; L2Boost leaves it negative.
        overlap = mixture.residual @ (self.target - mixture.residual)
        bound = 2 * (mass * max(correlation, 0) + max(-overlap, 0))
        return float(min(bound, mixture.objective))


def solve_nnls(kernels: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the non-negative weights of the rows of `kernels` nearest `target`."""
    # Nearly collinear kernels take more exchanges than SciPy allows by default.
    return nnls(kernels.T, target, maxiter=30 * max(kernels.shape))[0]
