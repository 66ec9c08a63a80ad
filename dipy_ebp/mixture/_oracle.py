"""The search for the kernel most correlated with a residual."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ._checks import check_count
from ._problem import Mixture, Problem

UserOracle = Callable[[np.ndarray], ArrayLike]
Oracle = Callable[[Mixture, float], tuple[np.ndarray, float]]

_DRAWS_PER_RESTART = 10
_SECOND_SEARCH_FACTOR = 10
_MAX_NEWTON_STEPS = 30
_MAX_HALVINGS = 12
_RELATIVE_GAIN = 1e-6
# As fractions of each parameter's range.
_HESSIAN_STEP = 1e-4
_LONGEST_STEP = 0.25


def make_oracle(
    problem: Problem,
    user_oracle: UserOracle | None,
    n_restarts: int,
    seed: int | np.random.Generator,
) -> Oracle:
    """Return a function from a mixture to a new kernel and its correlation.

    The function's second argument is the correlation that would end the path.
    """
    check_count(n_restarts, "n_restarts", 1)
    rng = np.random.default_rng(seed)

    def best_of(params: np.ndarray, mixture: Mixture) -> tuple[np.ndarray, float]:
        values = _correlations(problem, mixture.residual, params)
        return params[values.argmax()], float(values.max())

    def search(mixture: Mixture, n_starts: int) -> tuple[np.ndarray, float]:
        starts = _starts(problem, mixture, n_starts, rng)
        return best_of(_climb(problem, mixture.residual, starts), mixture)

    def oracle(mixture: Mixture, negligible: float) -> tuple[np.ndarray, float]:
        if user_oracle is not None:
            theta = np.atleast_1d(user_oracle(mixture.residual.copy()))
            params = problem.family._check_params(theta[None], "the oracle's answer")
            return best_of(params, mixture)
        found = search(mixture, n_restarts)
        if found[1] > negligible:
            return found
        # A miss costs little mid-path, but here it would claim a false optimum.
        again = search(mixture, _SECOND_SEARCH_FACTOR * n_restarts)
        return again if again[1] > found[1] else found

    return oracle


def _starts(
    problem: Problem, mixture: Mixture, n_restarts: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the best of many random kernels, and the active ones.

    Near the optimum the correlation is positive only in slivers beside the
    active kernels, which random starts alone would miss.
    """
    draws = problem.family._sample(_DRAWS_PER_RESTART * n_restarts, rng)
    order = np.argsort(-_correlations(problem, mixture.residual, draws))
    return np.vstack([draws[order[:n_restarts]], mixture.params])


def _climb(problem: Problem, residual: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Run Newton's method with a backtracking search from every start at once."""
    params = starts.copy()
    values = _correlations(problem, residual, params)
    climbing = np.arange(len(params))
    for _ in range(_MAX_NEWTON_STEPS):
        steps, gains = _newton_steps(problem, residual, params[climbing])
        worthwhile = gains > _RELATIVE_GAIN * np.abs(values).max()
        climbing, steps = climbing[worthwhile], steps[worthwhile]
        searching = climbing
        for _ in range(_MAX_HALVINGS):
            if not searching.size:
                break
            trials = problem.family._project(params[searching] + steps)
            trial_values = _correlations(problem, residual, trials)
            better = trial_values > values[searching]
            params[searching[better]] = trials[better]
            values[searching[better]] = trial_values[better]
            searching, steps = searching[~better], steps[~better] / 2
        climbing = np.setdiff1d(climbing, searching)
        if not climbing.size:
            break
    return params


def _newton_steps(
    problem: Problem, residual: np.ndarray, params: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each start's uphill step and the gain that its slope predicts."""
    family = problem.family
    gradients = _gradients(problem, residual, params)
    hessians = np.zeros((*params.shape, params.shape[1]))
    for axis in np.flatnonzero(family._span):
        # Differencing towards the middle of the range stays within the bounds.
        inward = np.where(params[:, axis] > family.bounds[axis].mean(), -1, 1)
        shifted = params.copy()
        shifted[:, axis] += inward * _HESSIAN_STEP * family._span[axis]
        change = _gradients(problem, residual, shifted) - gradients
        hessians[:, axis] = change / (inward * _HESSIAN_STEP)[:, None]

    free = ~family._blocked(params, gradients)
    gradients = gradients * free
    hessians = (hessians + hessians.swapaxes(1, 2)) / 2
    curvatures, axes = np.linalg.eigh(hessians * free[:, None] * free[..., None])
    slopes = np.einsum("kde,kd->ke", axes, gradients)
    # Absolute curvatures keep the step uphill at saddles and in valleys.
    curvatures = np.maximum(np.abs(curvatures), np.abs(slopes) / _LONGEST_STEP)
    curvatures += 1e-8 * curvatures.max(axis=1, keepdims=True)
    lengths = np.divide(
        slopes, curvatures, out=np.zeros_like(slopes), where=curvatures > 0
    )
    steps = np.einsum("kde,ke->kd", axes, lengths) * free
    return steps * family._span, np.sum(slopes * lengths, axis=1)


def _correlations(
    problem: Problem, residual: np.ndarray, params: np.ndarray
) -> np.ndarray:
    kernels = problem.kernels(params)
    return kernels @ residual / _norms(kernels)


def _gradients(
    problem: Problem, residual: np.ndarray, params: np.ndarray
) -> np.ndarray:
    """Return the correlation's gradients, per unit of each parameter's range."""
    kernels = problem.kernels(params)
    norms = _norms(kernels)[:, None]
    units = kernels / norms
    unexplained = residual - (units @ residual)[:, None] * units
    slopes = (unexplained[:, None] @ problem.derivatives(params))[:, 0]
    return slopes / norms * problem.family._span


def _norms(kernels: np.ndarray) -> np.ndarray:
    """Return row norms, infinite for a zero row so that its correlation is 0."""
    norms = np.linalg.norm(kernels, axis=1)
    return np.where(norms > 0, norms, np.inf)
