"""Joint refinement of all parameters, by Levenberg-Marquardt within bounds."""

import math

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture, tilt
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.kernel import differentiate, evaluate, first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.linalg import PINNED, RIDGE, STEP, solve
from dipy_ebp._solver.noise import (
    misfit_cost,
    noise_level,
    residual_variance,
    update_residual,
)
from dipy_ebp._solver.products import four_dots, gram
from dipy_ebp._solver.refined.prior import add_prior, prior_cost
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, splat, store, store_four

Fitted = tuple[float, float]  # a sum of squared residuals, and the prior's cost

TOLERANCE = 0.2  # costs that differ by less are the same
NO_RIVAL = (0.0, math.inf)

_MAX_STEPS, _MAX_SOLVES = 200, 3
_FIRST_DAMPING, _MAX_DAMPING = 0.005, 3e3
_PRIOR_DAMPING = 1e-4  # of the prior's precision, for each sample
_MAX_SHRINKAGE = 0.7  # of a weight or a spread in one step; zero is a trap for both
_RELEASE_GAIN = 0.3  # chi-squared units that it takes to leave a bound

# The cleaner the data, the longer and narrower the valley that leads to the optimum. So
# a small gain means convergence only under a damping below this times sigma**2.
_LIGHT_DAMPING = 10.0

# What the data leave open, the prior fixes, with a curvature of about sigma**2. Below
# this sigma, sums in single precision would lose that in their rounding.
_SINGLE_SIGMA = 3e-3


@compiled
def misfit(setup: Setup, work: Workspace, mixture: Solution, count: int) -> float:
    """Evaluate a mixture and return its sum of squared residuals."""
    evaluate(setup.table.scheme, mixture, count, work.signals, work.jacobian)
    return update_residual(setup.table, work.signals, work.noise, setup.rician)


@compiled
def score(fitted: Fitted, noise: Floats, count: int) -> float:
    """Return what refinement minimises."""
    return misfit_cost(fitted[0], noise, count) + fitted[1]


@compiled
def _keep_residual(signals: Table) -> None:
    for i in range(0, signals.shape[1], WIDTH):
        store(signals, at.KEPT, i, load(signals, at.RESIDUAL, i))


@inlined
def _normal_equations(
    setup: Setup, work: Workspace, values: Floats, count: int
) -> None:
    jacobian, normal, size = work.jacobian, work.system.normal, first_parameter(count)
    differentiate(setup.table.scheme, values, count, work.signals, jacobian)
    for p in range(0, size, 4):
        store_four(normal, size, p, four_dots(jacobian, p, work.signals, at.RESIDUAL))
    if work.noise[at.SIGMA] > _SINGLE_SIGMA:
        gram(jacobian, size, splat(1.0, jacobian), normal)
    else:
        gram(jacobian, size, splat(1.0, normal), normal)


@inlined
def _propose(
    setup: Setup, work: Workspace, mixture: Solution, count: int, damping: float
) -> float:
    """Put a damped Gauss-Newton step from `mixture` into ``work.trial``.

    Returns the fall in the sum of squares that it promises, or NaN if there is no step.
    """
    prior, values, size = setup.priors[count], mixture.values, first_parameter(count)
    (normal, _, vectors), trial = work.system, work.trial
    ridge, pinned, step = vectors[RIDGE], vectors[PINNED], vectors[STEP]
    release = _RELEASE_GAIN * work.noise[at.SIGMA] ** 2
    for p in range(size):
        inwards = (values[p] <= prior[at.LOWER, p]) - (values[p] >= prior[at.UPPER, p])
        pull = inwards * normal[size, p]
        held = inwards and pull * abs(pull) <= release * normal[p, p]
        pinned[p] = 0.0 if held else math.nan
        # Damping in proportion to the prior keeps parameters still where the data say
        # little, as they do of a spread near zero, and of fractions on one shell.
        by_prior = _PRIOR_DAMPING * work.noise[at.N_USED] * prior[at.PRECISION, p]
        ridge[p] = damping * (normal[p, p] + by_prior)

    # Parameters are strongly coupled, so when one meets a bound the others are
    # solved for again. Clipping it alone would spoil the step.
    copy_mixture(mixture, trial, count)
    for _ in range(_MAX_SOLVES):
        if not solve(work.system, size):
            return math.nan
        clipped = False
        for p in range(size):
            lower, kind = prior[at.LOWER, p], (p - at.N_SHARED) % at.PER_KERNEL
            if p >= at.N_SHARED and kind in (at.WEIGHT, at.SPREAD):
                lower = (1.0 - _MAX_SHRINKAGE) * values[p]
            wanted = values[p] + step[p]
            trial.values[p] = min(max(wanted, lower), prior[at.UPPER, p])
            if trial.values[p] != wanted and math.isnan(pinned[p]):
                pinned[p], clipped = trial.values[p] - values[p], True
        if not clipped:
            break

    for k in range(count):
        u, v = first_parameter(k) + at.TILT_U, first_parameter(k) + at.TILT_V
        tilt(trial.frames, k, trial.values[u] - values[u], trial.values[v] - values[v])
        if prior[at.PRECISION, u] == at.ANY_DIRECTION:  # else tilts add up
            trial.values[u] = trial.values[v] = 0.0
    promised = 0.0
    for p in range(size):
        promised += step[p] * normal[size, p]
    return promised


@compiled
def refine(
    setup: Setup,
    work: Workspace,
    mixture: Solution,
    count: int,
    rival: Fitted,
    tolerance: float,
) -> Fitted:
    """Lower the score of `mixture` in place, until less than `tolerance` is left.

    The search is dropped once it is too slow to overtake `rival`. It leaves the normal
    equations of its last step.
    """
    noise, constants = work.noise, setup.constants
    squares = misfit(setup, work, mixture, count)
    cost = prior_cost(setup, mixture, count, noise[at.N_USED])
    moved, is_last, damping = True, False, _FIRST_DAMPING
    for step in range(1, _MAX_STEPS + 1):
        if moved:
            noise[at.SIGMA] = noise_level(squares, noise, count)
            squares = update_residual(setup.table, work.signals, noise, setup.rician)
            _keep_residual(work.signals)
            if is_last:
                break
            _normal_equations(setup, work, mixture.values, count)
            variance = residual_variance(squares, noise, count)
            add_prior(
                setup, mixture, count, noise[at.N_USED], variance, work.system.normal
            )
            standing = score((squares, cost), noise, count)
            lead = score(rival, noise, count) - standing
        if step == _MAX_STEPS or damping > _MAX_DAMPING:
            break

        moved, light = False, _LIGHT_DAMPING * noise[at.SIGMA] ** 2
        hope = _propose(setup, work, mixture, count, damping) / variance
        if hope >= 0.0:
            steps = constants.PATIENCE / noise[at.SIGMA]
            patience = setup.care * math.sqrt(1.0 + steps * steps)
            enough = tolerance if damping < light else tolerance / 100
            if hope < enough or lead + patience * hope < 0.0:
                break
            new_squares = misfit(setup, work, work.trial, count)
            new_cost = prior_cost(setup, work.trial, count, noise[at.N_USED])
            moved = score((new_squares, new_cost), noise, count) < standing
        if moved:
            copy_mixture(work.trial, mixture, count)
            squares, cost = new_squares, new_cost
            is_last = hope * setup.care < constants.LAST_STEP * enough / TOLERANCE
        damping = max(damping / 4 if moved else damping * 6, light / 1000)
    return squares, cost
