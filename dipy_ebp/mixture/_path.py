"""The boosting loop that elastic basis pursuit and L2Boost share."""

from collections.abc import Callable

import numpy as np

from ._checks import check_count, check_non_negative
from ._oracle import UserOracle, correlations, search
from ._problem import Mixture, Problem
from ._result import Iterate, MixtureResult


def follow_path(
    problem: Problem,
    mixture: Mixture,
    add_kernel: Callable[[Mixture, np.ndarray], Mixture],
    oracle: UserOracle | None,
    n_restarts: int,
    max_iter: int,
    patience: int | None,
    tol: float,
    seed: int | np.random.Generator,
) -> MixtureResult:
    """Add the oracle's kernels to `mixture` until a stopping rule holds."""
    check_count(n_restarts, "n_restarts", 1)
    check_count(max_iter, "max_iter", 0)
    most_idle = np.inf if patience is None else check_count(patience, "patience", 1)
    negligible = check_non_negative(tol, "tol") * float(np.linalg.norm(problem.target))

    path: list[Iterate] = []
    rng, selected, stop_reason = np.random.default_rng(seed), 0, "converged"
    for iteration in range(max_iter + 1):
        if oracle is None:
            found = search(problem, mixture, n_restarts, rng, negligible)
        else:
            answer = np.atleast_1d(oracle(mixture.residual.copy()))
            found = problem.family._check_params(answer[None], "the oracle's answer")
        values = correlations(problem, mixture, found)
        path.append(problem.describe(mixture, float(values.max())))
        # Without validation rows the errors are NaN, and the last entry is selected.
        if not path[-1].validation_error >= path[selected].validation_error:
            selected = iteration
        if values.max() <= negligible:
            break
        if (is_idle := iteration - selected >= most_idle) or iteration == max_iter:
            stop_reason = "validation" if is_idle else "max_iter"
            break
        mixture = add_kernel(mixture, found[values.argmax()])
        # Only rounding can keep a correlated kernel from helping.
        if mixture.objective >= path[-1].objective:
            break
    return MixtureResult(
        problem.family, tuple(path), selected, stop_reason, problem.n_evaluations
    )
