"""Joint refinement of all active kernels."""

import numpy as np

from ._problem import Mixture, Problem

_MAX_STEPS = 50
_RELATIVE_GAIN = 1e-9
_FIRST_DAMPING = 1e-3
_DAMPING_RANGE = (1e-12, 1e4)


def refine_jointly(problem: Problem, mixture: Mixture) -> Mixture:
    """Move the active kernels downhill by Levenberg-Marquardt.

    Each trial is refitted by NNLS and kept only if it lowers the objective.
    The residual thus stays orthogonal to the active set, which with the descent
    is all that the paper's proofs use.
    """
    damping = _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        if not len(mixture.params):
            break
        jacobian = _reduced_jacobian(problem, mixture)
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        if not singular[0]:
            break
        pull = singular * (mixture.residual @ left)
        while True:
            step = (pull / (singular**2 + damping * singular[0] ** 2)) @ right
            step = step.reshape(mixture.params.shape) * problem.family._span
            trial = problem.refit(problem.family._project(mixture.params + step))
            if trial.objective < mixture.objective:
                break
            damping *= 10
            if damping > _DAMPING_RANGE[1]:
                return mixture
        if trial.objective > (1 - _RELATIVE_GAIN) * mixture.objective:
            return trial
        mixture = trial
        damping = max(damping / 10, _DAMPING_RANGE[0])
    return mixture


def _reduced_jacobian(problem: Problem, mixture: Mixture) -> np.ndarray:
    """Return the fit's derivatives, less what a change of weights can absorb."""
    family = problem.family
    slopes = problem.derivatives(mixture.params) * family._span
    slopes *= mixture.weights[:, None, None]
    slopes *= ~family._blocked(mixture.params, mixture.residual @ slopes)[:, None]
    jacobian = np.hstack(list(slopes))
    basis = np.linalg.qr(problem.kernels(mixture.params).T)[0]
    return jacobian - basis @ (basis.T @ jacobian)
