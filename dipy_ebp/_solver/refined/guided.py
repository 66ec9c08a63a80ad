"""Fitting a voxel again, with the mixtures of its neighbours' mean as its prior."""

import math
from typing import NamedTuple

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import EntryPoint, compiled, inlined
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.predict import restore
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.batch import Batch
from dipy_ebp._solver.refined.decision import choose, conclude
from dipy_ebp._solver.refined.evidence import TOLERANCE, weigh
from dipy_ebp._solver.refined.noise_prior import set_noise_prior
from dipy_ebp._solver.refined.outliers import leave_out
from dipy_ebp._solver.refined.pooling import Patch
from dipy_ebp._solver.refined.posterior import (
    ALONE,
    CONTINUING,
    Posterior,
    enter,
    normalise,
)
from dipy_ebp._solver.refined.prior import expected_weight
from dipy_ebp._solver.refined.pursuit import pursue, rival_of_smaller, start
from dipy_ebp._solver.refined.refine import DAMPING, NO_RIVAL, refine
from dipy_ebp._solver.refined.search import (
    Search,
    cheapest,
    first_direction,
    recorded,
)
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.refined.weights import drop_weakest, prune, refit_weights
from dipy_ebp._solver.voxel import load_signal


class Setups(NamedTuple):
    """The three priors that the fit of one voxel uses."""

    alone: Setup
    of_mean: Setup
    continuing: Setup


class Guide(NamedTuple):
    """What the neighbours say to each voxel of a batch."""

    signals: Floats  # their mean
    sigmas: Floats  # the noise in that
    discount: float  # on the odds of each kernel of the mean after its first
    jitters: Floats  # variances of each tilt from their fascicles, in radians squared
    log_odds: float  # that a voxel continues them, before its own signal is seen
    patch: Patch
    centres: Integers  # each voxel's row in the patch
    search: Search  # scratch: the mixtures of the mean
    chances: Floats  # scratch: a row for those, and one for the voxel's
    support: Floats  # comes out as the log Bayes factor for continuing, by jitter


@inlined
def _propose(
    setup: Setup, guide: Guide, jitter: float, size: int, mixture: Solution
) -> float:
    """Make `mixture` that of `size` kernels in the mean, each its own prior's centre.

    Returns the chance that the voxel holds none of them.
    """
    copy_mixture(recorded(guide.search, size), mixture, size)
    (values, frames), constants, none = mixture, setup.constants, 1.0
    for k in range(size):
        p, direction = (
            first_parameter(k),
            guide.search.directions[first_direction(size) + k],
        )
        variance = 0.5 * (direction[row.MAJOR] + direction[row.MINOR]) + jitter
        for d in range(3):
            frames[k, at.ANCHOR, d] = frames[k, 0, d] / math.sqrt(variance)
            q = p + at.SPREAD + d
            frames[k, at.SHAPE, d] = values[q] - setup.prior[at.MEAN, q]
        held = constants.MOST_HELD * -math.expm1(-values[p] / constants.HELD_WEIGHT)
        frames[k, at.HINT, at.HINTED_WEIGHT] = values[p]
        frames[k, at.HINT, at.HINTED_ODDS] = held / (1.0 - held)
        none *= 1.0 - held
    return none


@compiled
def _share_out(mixture: Solution, count: int) -> None:
    """Move the weights halfway to the proposed shares, so that each gets a hearing."""
    mean = total_weight(mixture.values, count) / max(count, 1)
    for k in range(count):
        proposed = mean * expected_weight(mixture.frames, count, k)
        p = first_parameter(k)
        mixture.values[p] = 0.5 * (mixture.values[p] + proposed)


@inlined
def _follow(
    setup: Setup, work: Workspace, search: Search, count: int, none: float, sigma: float
) -> None:
    """Weigh ``work.candidate``, and then less and less of it while that pays.

    `none` is the prior chance of this proposal with none of its kernels.
    """
    candidate, larger, reach = work.candidate, NO_RIVAL, setup.constants.REACH
    while count:
        work.noise[at.SIGMA] = sigma
        refit_weights(setup, work, candidate, count)
        _share_out(candidate, count)
        count = prune(candidate, count)
        if not count:
            break
        fitted = refine(setup, work, candidate, count, DAMPING, TOLERANCE, larger)
        larger = rival_of_smaller(setup, fitted)
        chance = none
        for k in range(count):
            chance *= candidate.frames[k, at.HINT, at.HINTED_ODDS]
        cost = setup.count_costs[count] - 2.0 * math.log(chance)
        weigh(setup, work, search, count, fitted, cost)
        if search.costs[count] > search.costs[cheapest(search.costs)] + reach:
            break
        count = drop_weakest(candidate, count)


@inlined
def _fit_mean(setup: Setup, work: Workspace, guide: Guide, v: int) -> bool:
    """Fit the mean of a voxel's neighbours. Returns False if it has none."""
    scale, chances = (
        load_signal(setup.table, guide.signals[v], work)[1],
        guide.chances[0],
    )
    if scale == 0.0:
        for size in range(len(chances)):
            chances[size] = size == 0
        return False
    set_noise_prior(setup, work, guide.sigmas[v] / scale, 0.0)
    pursue(setup, work, guide.search)
    normalise(setup, guide.search, chances)
    # The discount moves chance to smaller mixtures, but none to the empty one.
    before = after = 0.0
    for size in range(1, len(chances)):
        before += chances[size]
        chances[size] *= guide.discount ** (size - 1)
        after += chances[size]
    for size in range(1, len(chances) if after else 0):
        chances[size] *= before / after
    return True


@inlined
def _continue(
    setup: Setup,
    work: Workspace,
    search: Search,
    guide: Guide,
    jitter: float,
    sigma: float,
) -> None:
    """Fill `search` with the voxel's mixtures, if it continues its neighbours."""
    start(setup, work, search, 0.0)
    chances = guide.chances[0]
    empty = chances[0]
    for size in range(1, len(chances)):
        if chances[size] > 0.0:
            none = chances[size] * _propose(setup, guide, jitter, size, work.candidate)
            empty += none
            if chances[size] > setup.constants.LEAST_CHANCE:
                _follow(setup, work, search, size, none, sigma)
    search.costs[0] -= 2.0 * math.log(empty)


@EntryPoint
def guide_batch(
    setups: Setups,
    work: Workspace,
    search: Search,
    posterior: Posterior,
    guide: Guide,
    batch: Batch,
    output: Output,
) -> None:
    """Fit each row of a batch again, given what `fit_batch` left there.

    Every jitter is weighed, and the results are those under the last.
    """
    setup, patch = setups.continuing, guide.patch
    for v, own in enumerate(guide.centres):
        # The neighbours' tables lie evenly about the voxel's, so it serves their mean.
        apply_deviations(setup.table.nominal, batch.deviations, v, setup.table.scheme)
        has_neighbours = _fit_mean(setups.of_mean, work, guide, v)
        status, scale = load_signal(setup.table, batch.data[v], work)
        output.ledger[STATUS, v] = status
        if scale == 0.0:
            continue
        scale *= leave_out(setup, work, batch.outliers[v])
        known, usual = batch.known_sigmas[v], batch.usual_sigmas[v]
        for j, jitter in enumerate(guide.jitters):
            set_noise_prior(setup, work, known / scale, usual / scale)
            _continue(setup, work, search, guide, jitter, patch.sigmas[own] / scale)
            cost = normalise(setup, search, guide.chances[1])
            guide.support[v, j] = (
                0.5 * (batch.costs[v] - cost) if has_neighbours else -math.inf
            )

        chance = 1.0 / (1.0 + math.exp(-guide.log_odds - guide.support[v, -1]))
        enter(posterior, CONTINUING, chance, guide.chances[1], search.directions)
        enter(posterior, ALONE, 1.0 - chance, batch.chances[v], batch.directions[v])

        count, merit = choose(setup, posterior, CONTINUING)
        copy_mixture(recorded(search, count), work.best, count)
        work.noise[at.SIGMA], chosen = search.scores[count, row.SIGMA], setup
        if choose(setup, posterior, ALONE)[1] > merit:
            s0, unit = patch.s0[own] / scale, setup.diffusivity_unit
            restore(patch.shared, patch.kernels, own, unit, s0, work.best)
            count, chosen = patch.kernels.counts[own], setups.alone
            work.noise[at.SIGMA] = patch.sigmas[own] / scale
        conclude(chosen, work, posterior, count, scale, output, v)
