"""Fitting a voxel again, with the mixtures of its neighbours' mean as its prior."""

import math
from typing import NamedTuple

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import EntryPoint, compiled, inlined
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import residual_variance
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.batch import Batch
from dipy_ebp._solver.refined.decision import conclude
from dipy_ebp._solver.refined.evidence import weigh
from dipy_ebp._solver.refined.noise_prior import set_noise_prior
from dipy_ebp._solver.refined.outliers import leave_out
from dipy_ebp._solver.refined.pooling import Patch, Pool, average, prepare, variation
from dipy_ebp._solver.refined.posterior import normalise
from dipy_ebp._solver.refined.pursuit import pursue, rival_of_smaller
from dipy_ebp._solver.refined.refine import NO_RIVAL, TOLERANCE, refine
from dipy_ebp._solver.refined.search import Search, cheapest, clear, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.refined.weights import (
    drop,
    weakest,
    weight_equations,
    weight_gauge,
    weight_index,
)
from dipy_ebp._solver.voxel import load_signal

Scales = tuple[float, float]  # the divisors of the voxel's signal, and of the mean

_PROBIT = 1.7  # the logistic curve of this slope is nearest to the normal one


class Guide(NamedTuple):
    """The neighbours of each voxel of a batch."""

    setup: Setup  # for their mean
    search: Search  # the mixtures of that
    patch: Patch
    pool: Pool
    centres: Integers  # each voxel's row in the patch
    neighbours: Integers  # (centres, offsets), or -1


@inlined
def _fit_mean(work: Workspace, guide: Guide, sigma: float) -> None:
    """Weigh the mixtures of the loaded mean, whose noise alone would be `sigma`."""
    setup, search = guide.setup, guide.search
    set_noise_prior(setup, work, sigma, 0.0)
    pursue(setup, work, search)
    costs, best = search.costs, cheapest(search.costs)
    variance = residual_variance(search.scores[best, row.SQUARES], work.noise, best)
    shared = max(1.0 - sigma**2 / variance, 0.0)
    before, after = costs[best], math.inf
    for count in range(1, len(costs)):
        costs[count] += setup.constants.SHARED_ERROR * shared**2 * (count - 1)
        after = min(after, costs[count])
        for k in range(count):
            search.directions[count, k, row.MAJOR] *= (1.0 + shared) ** 2
            search.directions[count, k, row.MINOR] *= (1.0 + shared) ** 2
    if best:  # doubt of a crossing is no doubt of there being a fascicle
        costs[0] += after - before
    normalise(setup, search)


@inlined
def _propose(
    setup: Setup, work: Workspace, guide: Guide, v: int, size: int, scales: Scales
) -> None:
    """Make the mean's mixture of `size` kernels the candidate, and its own prior."""
    values, prior = work.candidate.values, setup.priors[size]
    constants, (scale, mean_scale) = setup.constants, scales
    copy_mixture(recorded(guide.search, size), work.candidate, size)
    for p in range(first_parameter(size)):
        usual = guide.setup.priors[size, at.PRECISION, p]
        prior[at.PRECISION, p] = usual / constants.SHAPE_WIDTH**2
    patch, pool, around = guide.patch, guide.pool, guide.neighbours[v]
    weight_equations(guide.setup, work, work.candidate, size)
    for j in range(at.N_ISOTROPIC + size):
        p = weight_index(j)
        values[p] *= mean_scale / scale
        weight_gauge(work, size, j)
        variance = variation(patch, pool, around, work.signals, scale)
        least = (constants.RELATIVE_WIDTH * values[p]) ** 2 + constants.LEAST_WIDTH**2
        prior[at.PRECISION, p] = 1.0 / (constants.SCATTER * variance + least)
    for k in range(size):
        direction = guide.search.directions[size, k]
        variance = 0.5 * (direction[row.MAJOR] + direction[row.MINOR])
        variance += math.radians(constants.JITTER) ** 2
        for p in range(first_parameter(k) + at.TILT_U, first_parameter(k + 1)):
            prior[at.PRECISION, p] = 1.0 / variance
    for p in range(first_parameter(size)):
        prior[at.MEAN, p] = values[p]


@compiled
def _log_odds(setup: Setup, count: int, k: int) -> float:
    """Return the log odds that the voxel holds kernel `k` of the mean.

    They are even at a weight of one width. Fainter kernels mostly belong next door.
    """
    prior, p = setup.priors[count], first_parameter(k)
    widths = prior[at.MEAN, p] * math.sqrt(prior[at.PRECISION, p])
    return _PROBIT * (widths - 1.0)


@inlined
def _drop_prior(priors: Floats, count: int, k: int) -> None:
    """Do to the prior of `count` kernels what `drop` does to the mixture."""
    for p in range(first_parameter(count - 1)):
        is_replaced = first_parameter(k) <= p < first_parameter(k + 1)
        source = p + is_replaced * at.PER_KERNEL * (count - 1 - k)
        for entry in at.MEAN, at.PRECISION:
            priors[count - 1, entry, p] = priors[count, entry, source]


@inlined
def _follow(
    setup: Setup, work: Workspace, search: Search, count: int, cost: float
) -> None:
    """Weigh ``work.candidate``, and then less and less of it while that pays."""
    candidate, rival = work.candidate, NO_RIVAL
    for k in range(count):
        cost += 2.0 * math.log1p(math.exp(-_log_odds(setup, count, k)))
    while True:
        fitted = refine(setup, work, candidate, count, rival, TOLERANCE)
        weigh(setup, work, search, count, fitted, cost + setup.count_costs[count])
        least = search.costs[cheapest(search.costs)]
        if not count or search.costs[count] > least + setup.constants.REACH:
            return
        k, rival = weakest(candidate, count), rival_of_smaller(setup, fitted)
        cost += 2.0 * _log_odds(setup, count, k)
        _drop_prior(setup.priors, count, k)
        count = drop(candidate, count, k)


@EntryPoint
def guide_batch(
    setup: Setup,
    work: Workspace,
    search: Search,
    guide: Guide,
    batch: Batch,
    output: Output,
) -> None:
    """Fit each row of a batch, writing to ``setup.priors``.

    A voxel that has no neighbours keeps an infinite cost.
    """
    patch = guide.patch
    prepare(setup, work, patch, guide.pool)
    for v, own in enumerate(guide.centres):
        # The neighbours' tables lie evenly about the voxel's, so it serves their mean.
        apply_deviations(setup.table.nominal, batch.deviations, v, setup.table.scheme)
        sigma = average(setup, patch, guide.pool, guide.neighbours[v])
        mean_scale = load_signal(setup.table, guide.pool.mean, work)[1]
        if mean_scale == 0.0 or patch.s0[own] == 0.0:
            continue
        _fit_mean(work, guide, sigma / mean_scale)

        output.ledger[STATUS, v], scale = load_signal(setup.table, batch.data[v], work)
        scale *= leave_out(setup, work, batch.outliers[v])
        known, usual = batch.known_sigmas[v], batch.usual_sigmas[v]
        set_noise_prior(setup, work, known / scale, usual / scale)
        clear(search)
        for size, chance in enumerate(guide.search.chances):
            cost = -2.0 * math.log(chance)
            if cost < setup.constants.REACH:
                work.noise[at.SIGMA] = patch.sigmas[own] / scale
                _propose(setup, work, guide, v, size, (scale, mean_scale))
                _follow(setup, work, search, size, cost)
        batch.costs[v] = normalise(setup, search)
        conclude(setup, work, search, scale, output, v)
