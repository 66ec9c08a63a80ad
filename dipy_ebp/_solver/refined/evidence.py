"""How probable a mixture is, with its parameters integrated out.

All costs are minus twice a log probability, so they are on the scale of chi-squared.
The integrals are Laplace's: the posterior is taken to be Gaussian about its peak.
"""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter, radial_signal
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.linalg import INVERSE, PINNED, RIDGE, factorise, inverse_block
from dipy_ebp._solver.noise import likelihood_cost, residual_variance
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.refine import TOLERANCE, Fitted
from dipy_ebp._solver.refined.search import Search, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, store


@compiled
def _occam_cost(setup: Setup, work: Workspace, count: int, variance: float) -> float:
    """Return the cost of how far the data narrowed the prior: Occam's factor.

    It factorises the normal matrix that refinement left.
    """
    size, precisions = first_parameter(count), setup.priors[count, at.PRECISION]
    vectors = work.system.vectors
    for p in range(size):
        vectors[PINNED, p], vectors[RIDGE, p] = math.nan, 0.0
    if not factorise(work.system, size):
        return math.inf
    cost = 0.0
    for p in range(0, size, 4):
        kept = 1.0
        for q in range(p, p + 4):
            kept *= vectors[INVERSE, q] * variance * precisions[q]
        cost -= math.log(kept)
    return cost


@compiled
def _faintness_cost(
    setup: Setup, work: Workspace, count: int, variance: float
) -> float:
    """Return the cost of the chance that each kernel is more than noise.

    It belongs to the evidence alone. In the score it would inflate faint fascicles.
    """
    faint = setup.constants.FAINT * math.sqrt(variance / work.noise[at.N_USED])
    chance = 1.0
    for k in range(count):
        ratio = work.candidate.values[first_parameter(k)] / faint
        chance *= -math.expm1(-(ratio**4))
    return -2.0 * math.log(chance)


@compiled
def _describe_direction(
    setup: Setup, work: Workspace, count: int, k: int, variance: float, out: Floats
) -> None:
    """After `_occam_cost`, write kernel `k`'s row of ``Search.directions``."""
    values, first = work.candidate.values, first_parameter(k)
    uu, uv, vv = inverse_block(work.system, first_parameter(count), first + at.TILT_U)
    mean, half_gap = 0.5 * (uu + vv), math.sqrt(0.25 * (uu - vv) ** 2 + uv * uv)
    out[row.MAJOR] = variance * (mean + half_gap)
    out[row.MINOR] = variance * (mean - half_gap)
    across = radial_signal(
        setup.outer_b * values[first + at.RADIAL], values[at.RESTRICTION]
    )
    out[row.DENSITY] = values[first + at.WEIGHT] * across
    for d in range(3):
        out[d] = work.candidate.frames[k, 0, d]


@compiled
def weigh(
    setup: Setup,
    work: Workspace,
    search: Search,
    count: int,
    fitted: Fitted,
    count_cost: float,
) -> bool:
    """Record the refined ``work.candidate`` if it is the best of its size so far.

    `count_cost` is the prior's cost of having these kernels.
    """
    (squares, prior_cost), noise, candidate = fitted, work.noise, work.candidate
    variance = residual_variance(squares, noise, count)
    cost = count_cost + likelihood_cost(squares, noise, count) + prior_cost
    cost += _occam_cost(setup, work, count, variance)
    cost += _faintness_cost(setup, work, count, variance)
    if count and not cost < search.costs[count] - TOLERANCE:
        return False

    search.costs[count], scores = cost, search.scores[count]
    scores[row.SQUARES], scores[row.PRIOR_COST] = squares, prior_cost
    scores[row.SIGMA] = noise[at.SIGMA]
    copy_mixture(candidate, recorded(search, count), count)
    for i in range(0, work.signals.shape[1], WIDTH):
        store(search.residuals, count, i, load(work.signals, at.KEPT, i))
    for k in range(count):
        direction = search.directions[count, k]
        _describe_direction(setup, work, count, k, variance, direction)
    return True
