"""Searches of the parameter space: for the next kernel, and for better active ones."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from ._problem import Mixture, Problem, solve_nnls

UserOracle = Callable[[np.ndarray], ArrayLike]

_DRAWS_PER_RESTART = 10  # a draw costs one kernel, and a climb dozens
_SECOND_SEARCH_FACTOR = 10
# SciPy's own tolerances would miss the slight correlations near the optimum.
_OPTIONS = {"ftol": 1e-12, "gtol": 1e-7, "maxfun": 200}


def search(
    problem: Problem,
    mixture: Mixture,
    n_restarts: int,
    rng: np.random.Generator,
    negligible: float,
) -> np.ndarray:
    """Return peaks of the correlation with the residual; look harder if all are low."""
    scale = np.linalg.norm(mixture.residual) or 1.0

    def cost(params: np.ndarray) -> tuple[float, np.ndarray]:
        kernels = problem.kernels(params)
        norms = _norms(kernels)[:, None]
        values = kernels @ mixture.residual[:, None] / norms
        unexplained = (mixture.residual - values * kernels / norms) / norms
        return -values.sum() / scale, -unexplained / scale

    # A miss costs little mid-path, but at its end it would claim a false optimum.
    for count in n_restarts, _SECOND_SEARCH_FACTOR * n_restarts:
        draws = problem.family._sample(_DRAWS_PER_RESTART * count, rng)
        best = np.argsort(-correlations(problem, mixture, draws))[:count]
        # Near the optimum the correlation is positive only in slivers beside the
        # active kernels, which random starts alone would miss.
        starts = np.vstack([draws[best], mixture.params])
        peaks = np.vstack([_descend(problem, cost, starts), starts])
        if correlations(problem, mixture, peaks).max() > negligible:
            break
    return peaks


def refine_jointly(problem: Problem, mixture: Mixture) -> Mixture:
    """Move the active kernels downhill, with their weights refitted at every step.

    The residual thus stays orthogonal to the active set, which with the descent
    is all that the paper's proofs use.
    """

    def cost(params: np.ndarray) -> tuple[float, np.ndarray]:
        kernels = problem.kernels(params)
        weights = solve_nnls(kernels, problem.target)
        residual = problem.target - weights @ kernels
        pulls = -2 * np.outer(weights, residual)
        return residual @ residual / mixture.objective, pulls / mixture.objective

    if not (mixture.objective and len(mixture.params)):
        return mixture
    moved = problem.refit(_descend(problem, cost, mixture.params))
    return moved if moved.objective < mixture.objective else mixture


def correlations(problem: Problem, mixture: Mixture, params: np.ndarray) -> np.ndarray:
    """Return ``<r, f> / |f|`` for the mixture's residual and each of some kernels."""
    kernels = problem.kernels(params)
    return kernels @ mixture.residual / _norms(kernels)


def _descend(problem: Problem, cost: Callable, starts: np.ndarray) -> np.ndarray:
    """Move all kernels to lower a cost, which gives its gradient by their signals."""
    family = problem.family
    low, span = family.bounds[:, 0], family._span

    def members(shares: np.ndarray) -> np.ndarray:
        return family._project(low + span * shares.reshape(starts.shape))

    def with_gradient(shares: np.ndarray) -> tuple[float, np.ndarray]:
        value, pulls = cost(params := members(shares))
        return value, (pulls[:, None] @ problem.derivatives(params) * span).ravel()

    first = ((starts - low) / np.where(span, span, 1)).ravel()
    bounds = [(0, 1)] * len(first)  # with which SciPy chooses L-BFGS-B
    found = minimize(with_gradient, first, jac=True, bounds=bounds, options=_OPTIONS)
    return members(found.x)


def _norms(kernels: np.ndarray) -> np.ndarray:
    """Return row norms, infinite for a zero row so that its correlation is 0."""
    norms = np.linalg.norm(kernels, axis=1)
    return np.where(norms > 0, norms, np.inf)
