"""Elastic basis pursuit with joint refinement, for one voxel."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import residual_variance
from dipy_ebp._solver.refined import oracle
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.evidence import TOLERANCE, weigh
from dipy_ebp._solver.refined.refine import DAMPING, NO_RIVAL, refine
from dipy_ebp._solver.refined.search import Search, cheapest, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.refined.weights import drop_weakest, prune, refit_weights

EXACT = 1e-10  # a sum of squares that leaves nothing to explain


@inlined
def _apply(
    setup: Setup, work: Workspace, count: int, move: int, atom: int, triad: int
) -> int:
    """Apply a move to ``work.candidate``, and count its kernels."""
    candidate = work.candidate
    if move == oracle.SPLIT:
        oracle.split(setup, candidate, count, oracle.most_fanned(candidate, count))
        return count + 1

    axes = setup.atom_axes[atom : atom + 1]
    if move == oracle.TRIAD:
        axes = setup.triad_axes[3 * triad : 3 * triad + 3]
    for k in range(len(axes)):
        oracle.append_kernel(setup, candidate, count + k, axes[k])
    if count == 0:
        # So far all anisotropy has passed for noise, and raised the floor.
        work.noise[at.SIGMA] = 0.0
    refit_weights(setup, work, candidate, count + len(axes))
    return prune(candidate, count + len(axes))


@inlined
def _improve(setup: Setup, work: Workspace, search: Search, count: int) -> int:
    """Try moves on the mixture of `count` kernels, until one makes it more probable.

    Returns the size of the mixture to go on from, or -1.
    """
    scores, candidate = search.scores[count], work.candidate
    standing = search.costs[count] - TOLERANCE
    sigma = math.sqrt(residual_variance(scores[row.SQUARES], work.noise, count))
    moves, atom, triad = oracle.plan(setup, search, count, sigma)
    for move in moves:
        if move == oracle.NONE:
            continue
        copy_mixture(recorded(search, count), candidate, count)
        work.noise[at.SIGMA] = scores[row.SIGMA]
        grown = _apply(setup, work, count, move, atom, triad)
        if grown == 0:
            continue
        # One kernel explains little of a crossing, so the first may fall short.
        price = setup.constants.LEAST_GAIN * (grown - count) if count else 0.0
        rival = scores[row.SQUARES], scores[row.PRIOR_COST] - price
        fitted = refine(setup, work, candidate, grown, DAMPING, TOLERANCE, rival)
        if weigh(setup, work, search, grown, fitted, setup.count_costs[grown]):
            slack = 0.0
            if (count, grown) == (0, 1):
                slack = max(setup.count_costs[1] - setup.count_costs[0], 0.0)
                slack += setup.constants.REACH
            if search.costs[grown] < standing + slack:
                return grown
    return -1


@compiled
def rival_of_smaller(setup: Setup, squares: float, cost: float) -> tuple[float, float]:
    """Return what a mixture must overtake, if it has one kernel fewer than a fit."""
    # Dropping a kernel spares at most about twice the reach.
    return squares, cost + 3.0 * setup.constants.REACH


@inlined
def _step_back(setup: Setup, work: Workspace, search: Search, count: int) -> None:
    """Weigh the mixture of `count` kernels without its weakest.

    A pair can come to rest with one kernel between two bundles and the other across
    them. A third kernel frees it, and is then not needed.
    """
    scores, candidate = search.scores[count], work.candidate
    rival = rival_of_smaller(setup, scores[row.SQUARES], scores[row.PRIOR_COST])
    copy_mixture(recorded(search, count), candidate, count)
    work.noise[at.SIGMA] = scores[row.SIGMA]
    count = drop_weakest(candidate, count)
    refit_weights(setup, work, candidate, count)
    count = prune(candidate, count)
    if count:
        fitted = refine(setup, work, candidate, count, DAMPING, TOLERANCE, rival)
        weigh(setup, work, search, count, fitted, setup.count_costs[count])


@compiled
def start(setup: Setup, work: Workspace, search: Search, cost: float) -> None:
    """Clear the record, and enter the mixture of no kernels, whose prior has `cost`."""
    for count in range(len(search.costs)):
        search.costs[count] = math.inf
    for p in range(at.N_SHARED):
        work.candidate.values[p] = setup.prior[at.MEAN, p]
    refit_weights(setup, work, work.candidate, 0)
    fitted = refine(setup, work, work.candidate, 0, DAMPING, TOLERANCE, NO_RIVAL)
    weigh(setup, work, search, 0, fitted, cost)


@compiled
def pursue(setup: Setup, work: Workspace, search: Search) -> None:
    """Add kernels while the mixture grows more probable, then drop them likewise."""
    start(setup, work, search, setup.count_costs[0])
    count = 0
    for _ in range(2 * setup.max_kernels):
        if count == setup.max_kernels or search.scores[count, row.SQUARES] < EXACT:
            break
        count = _improve(setup, work, search, count)
        if count < 0:
            break
    for count in range(setup.max_kernels, 2, -1):
        if count == cheapest(search.costs):
            _step_back(setup, work, search, count)
