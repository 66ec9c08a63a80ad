"""How probable a mixture is, with its parameters and the noise level integrated out.

All costs are minus twice a log probability, so they are on the scale of chi-squared.
The integrals are Laplace's: the posterior is taken to be Gaussian about its peak.
"""

import math

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.linalg import INVERSE, PINNED, RIDGE, factorise, inverse_block
from dipy_ebp._solver.noise import misfit_cost, residual_variance
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.prior import anchor_precision, crowding_cost
from dipy_ebp._solver.refined.search import Search, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, store

TOLERANCE = 0.2  # costs that differ by less are the same


@compiled
def _angular_squares(setup: Setup, signals: Table) -> float:
    """Return the kept residual's sum of squares, less what depends on b alone."""
    squares = dot(signals, at.KEPT, signals, at.KEPT)
    for j in range(len(setup.isotropic_basis)):
        squares -= dot(setup.isotropic_basis, j, signals, at.KEPT) ** 2
    return max(squares, 0.0)


@compiled
def _occam_cost(setup: Setup, work: Workspace, count: int, variance: float) -> float:
    """Return the cost of how far the data narrowed the prior: Occam's factor.

    It factorises the normal matrix that refinement left.
    """
    size, precisions = first_parameter(count), setup.prior[at.WHOLE_PRECISION]
    vectors = work.system.vectors
    for p in range(size):
        vectors[PINNED, p] = math.nan
        vectors[RIDGE, p] = variance * (precisions[p] - setup.prior[at.PRECISION, p])
    if not factorise(work.system, size):
        return math.inf
    cost = 0.0
    for p in range(0, size, 4):
        kept = 1.0
        for q in range(p, p + 4):
            kept *= vectors[INVERSE, q] * variance * precisions[q]
        cost -= math.log(kept)
    for k in range(count):
        cost -= 2.0 * math.log1p(anchor_precision(work.candidate.frames, k))
    return cost


@compiled
def weigh(
    setup: Setup,
    work: Workspace,
    search: Search,
    count: int,
    fitted: tuple[float, float],
    count_cost: float,
    rival: Floats,
) -> bool:
    """Record the refined ``work.candidate`` if it is the best of its size so far.

    `fitted` is what `refine` returned, and `count_cost` the prior's cost of having
    these kernels. The cost is reckoned from that in `rival`, a row of scores. If that
    is infinite, this mixture sets the zero.
    """
    (squares, strain), noise, candidate = fitted, work.noise, work.candidate
    variance = residual_variance(squares, noise, count) * noise[at.INFLATION]
    penalty = count_cost + strain + _occam_cost(setup, work, count, variance)
    if count > 1:
        # The Dirichlet prior is on shares; this makes it a density of weights.
        penalty += 2.0 * (count - 1) * math.log(total_weight(candidate.values, count))
        penalty += crowding_cost(candidate, count, noise)

    angular, cost = _angular_squares(setup, work.signals), 0.0
    if rival[row.COST] < math.inf:
        # Mending the mean of a shell is no evidence of a direction.
        fall = min(rival[row.SQUARES] - squares, rival[row.ANGULAR] - angular)
        gain = misfit_cost(max(squares + fall, 0.0), noise, int(rival[row.SIZE]))
        gain = (gain - misfit_cost(squares, noise, count)) / noise[at.INFLATION]
        cost = rival[row.COST] - gain + penalty - rival[row.PENALTY]
        if not cost < search.scores[count, row.COST] - TOLERANCE:
            return False

    scores = search.scores[count]
    scores[row.COST], scores[row.PENALTY], scores[row.STRAIN] = cost, penalty, strain
    scores[row.SQUARES], scores[row.ANGULAR], scores[row.SIZE] = squares, angular, count
    scores[row.SIGMA], scores[row.INFLATION] = noise[at.SIGMA], noise[at.INFLATION]
    copy_mixture(candidate, recorded(search, count), count)
    for i in range(0, work.signals.shape[1], WIDTH):
        store(search.residuals, count, i, load(work.signals, at.KEPT, i))
    for k in range(count):
        tilts = first_parameter(k) + at.TILT_U
        block = inverse_block(work.system, first_parameter(count), tilts)
        for j in range(3):
            search.covariances[count, k, j] = variance * block[j]
    return True
