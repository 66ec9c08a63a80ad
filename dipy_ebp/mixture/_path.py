"""The boosting loop that elastic basis pursuit and L2Boost share."""

from collections.abc import Callable

import numpy as np

from ._checks import check_count, check_non_negative
from ._oracle import Oracle
from ._problem import Mixture, Problem
from ._result import Iterate, MixtureResult


def follow_path(
    problem: Problem,
    mixture: Mixture,
    oracle: Oracle,
    add_kernel: Callable[[Mixture, np.ndarray], Mixture],
    *,
    max_iter: int,
    patience: int | None,
    tol: float,
) -> MixtureResult:
    """Add the oracle's kernels to `mixture` until a stopping rule holds."""
    check_count(max_iter, "max_iter", 0)
    if patience is not None:
        check_count(patience, "patience", 1)
    negligible = check_non_negative(tol, "tol") * float(np.linalg.norm(problem.target))

    path: list[Iterate] = []
    selected = 0
    stop_reason = "max_iter"
    for iteration in range(max_iter + 1):
        theta, correlation = oracle(mixture, negligible)
        path.append(problem.describe(mixture, correlation))
        if (
            not problem.validation.size
            or path[-1].validation_error < path[selected].validation_error
        ):
            selected = iteration

        if correlation <= negligible:
            stop_reason = "converged"
            break
        if patience is not None and iteration - selected >= patience:
            stop_reason = "validation"
            break
        if iteration < max_iter:
            larger = add_kernel(mixture, theta)
            # Only rounding can keep a correlated kernel from helping.
            if larger.objective >= mixture.objective:
                stop_reason = "converged"
                break
            mixture = larger
    return MixtureResult(
        problem.family, tuple(path), selected, stop_reason, problem.n_evaluations
    )


def single_step(problem: Problem, mixture: Mixture) -> MixtureResult:
    """Return the result of a method that solves one convex problem."""
    path = (problem.describe(mixture),)
    return MixtureResult(problem.family, path, 0, "converged", problem.n_evaluations)
