"""The prior's share of the score: minus twice its log density, and the derivatives.

Every parameter has a centre and a width in one table. Neighbours change only that.
"""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.refined.setup import Setup


@compiled
def _product(frames: Floats, j: int, row: int, k: int) -> float:
    """Return the inner product of a row of kernel `j`'s frame with the axis of `k`."""
    product = 0.0
    for d in range(3):
        product += frames[j, row, d] * frames[k, 0, d]
    return product


@compiled
def _is_paired(p: int) -> bool:
    """Tell whether a parameter is one of the two components of a fan or a tilt."""
    return p >= at.N_SHARED and (p - at.N_SHARED) % at.PER_KERNEL >= at.FAN_PLUS


@compiled
def _surprise(setup: Setup, prior: Floats, values: Floats, p: int) -> float:
    """Return the base of Student's t. A pair shares one, so no side is favoured."""
    squared, dof = (values[p] - prior[at.MEAN, p]) ** 2, setup.constants.TAIL_DOF
    if _is_paired(p):
        squared += (values[p ^ 1] - prior[at.MEAN, p ^ 1]) ** 2
        dof = setup.pair_dof
    return 1.0 + squared * prior[at.PRECISION, p] / dof


@compiled
def prior_cost(setup: Setup, mixture: Solution, count: int, n_used: float) -> float:
    """Return the cost of straying from the prior's centre."""
    (values, frames), prior = mixture, setup.priors[count]
    singles, pairs, closeness = 1.0, 1.0, 0.0
    for p in range(first_parameter(count)):
        if not _is_paired(p):
            singles *= _surprise(setup, prior, values, p)
        elif p % 2:
            pairs *= _surprise(setup, prior, values, p)
    for k in range(count):
        for j in range(k):
            closeness += _product(frames, j, 0, k) ** 4
    cost = setup.constants.TAIL_DOF * math.log(singles)
    cost += setup.pair_dof * math.log(pairs)
    return cost + setup.constants.CROWDING * n_used * closeness


@compiled
def add_prior(
    setup: Setup,
    mixture: Solution,
    count: int,
    n_used: float,
    variance: float,
    normal: Floats,
) -> None:
    """Add the prior's slope and a positive curvature, times `variance`, to `normal`."""
    (values, frames), prior, size = mixture, setup.priors[count], first_parameter(count)
    for p in range(size):
        stiffness = variance * prior[at.PRECISION, p]
        stiffness /= _surprise(setup, prior, values, p)
        normal[p, p] += stiffness
        normal[size, p] -= stiffness * (values[p] - prior[at.MEAN, p])
    crowding = 2.0 * variance * setup.constants.CROWDING * n_used
    for j in range(count):
        for k in range(count):
            push = crowding * _product(frames, j, 0, k) ** 3
            for tangent in range(2):
                p = first_parameter(j) + at.TILT_U + tangent
                normal[size, p] -= push * _product(frames, j, 1 + tangent, k)
