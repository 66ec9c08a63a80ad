"""Elastic basis pursuit with joint refinement, for one voxel."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import residual_variance
from dipy_ebp._solver.refined import oracle
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.evidence import weigh
from dipy_ebp._solver.refined.refine import NO_RIVAL, TOLERANCE, Fitted, refine
from dipy_ebp._solver.refined.search import Search, cheapest, clear, recorded
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.refined.weights import drop, prune, refit_weights, weakest

EXACT = 1e-10  # a sum of squares that leaves nothing to explain


@inlined
def _apply(setup: Setup, work: Workspace, count: int, move: oracle.Move) -> int:
    """Apply a move to ``work.candidate``, and count its kernels."""
    candidate, (kind, which) = work.candidate, move
    if kind == oracle.SPLIT:
        oracle.split(setup, candidate, count, which)
        return count + 1

    if count == 0:
        # So far all anisotropy has passed for noise, and raised the floor.
        work.noise[at.SIGMA] = 0.0
    if kind == oracle.DROP:
        count = drop(candidate, count, weakest(candidate, count))
    elif kind == oracle.ATOM:
        count = oracle.append_kernel(setup, candidate, count, setup.atom_axes[which])
    else:
        for k in range(3 * which, 3 * which + 3):
            count = oracle.append_kernel(setup, candidate, count, setup.triad_axes[k])
    refit_weights(setup, work, candidate, count)
    return prune(candidate, count)


@compiled
def rival_of_smaller(setup: Setup, larger: Fitted) -> Fitted:
    """Return what a mixture must overtake, if it has one kernel fewer than a fit."""
    # Dropping a kernel spares at most about twice the reach.
    return larger[0], larger[1] + 3.0 * setup.constants.REACH


@compiled
def _try(
    setup: Setup, work: Workspace, search: Search, count: int, move: oracle.Move
) -> int:
    """Make a move from the mixture of `count` kernels, then refine and weigh it.

    Returns its size, or 0 if that size has had a better mixture.
    """
    scores, candidate = search.scores[count], work.candidate
    copy_mixture(recorded(search, count), candidate, count)
    work.noise[at.SIGMA] = scores[row.SIGMA]
    size = _apply(setup, work, count, move)
    if size == 0:
        return 0
    rival = scores[row.SQUARES], scores[row.PRIOR_COST]
    if move[0] == oracle.DROP:
        rival = rival_of_smaller(setup, rival)
    fitted = refine(setup, work, candidate, size, rival, TOLERANCE)
    return size * weigh(setup, work, search, size, fitted, setup.count_costs[size])


@inlined
def _grow(setup: Setup, work: Workspace, search: Search, count: int) -> int:
    """Try moves on the mixture of `count` kernels, until one is the most probable yet.

    Returns the size of the mixture to go on from, or -1.
    """
    least = search.costs[cheapest(search.costs)] - TOLERANCE
    variance = residual_variance(search.scores[count, row.SQUARES], work.noise, count)
    for move in oracle.plan(setup, search, count, math.sqrt(variance)):
        if move[0] == oracle.NONE:
            continue
        size = _try(setup, work, search, count, move)
        if (count, size) == (0, 1):
            # One kernel explains little of a crossing, so the first need not lead.
            price = max(setup.count_costs[1] - setup.count_costs[0], 0.0)
            if search.costs[1] < least + price + setup.constants.REACH:
                return 1
        elif size and search.costs[size] < least:
            return size
    return -1


@compiled
def pursue(setup: Setup, work: Workspace, search: Search) -> None:
    """Add kernels while the mixture grows more probable, then drop them likewise."""
    clear(search)
    for p in range(at.N_SHARED):
        work.candidate.values[p] = setup.priors[0, at.MEAN, p]
    refit_weights(setup, work, work.candidate, 0)
    fitted = refine(setup, work, work.candidate, 0, NO_RIVAL, TOLERANCE)
    excused = max(fitted[1] - setup.constants.NOT_TISSUE, 0.0)
    weigh(setup, work, search, 0, fitted, setup.count_costs[0] - excused)
    count = 0
    for _ in range(2 * setup.max_kernels):
        if count == setup.max_kernels or search.scores[count, row.SQUARES] < EXACT:
            break
        count = _grow(setup, work, search, count)
        if count < 0:
            break
    # A pair can come to rest with one kernel between two bundles and the other across
    # them. A third kernel frees it, and is then not needed.
    for count in range(setup.max_kernels, 2, -1):
        if count == cheapest(search.costs):
            _try(setup, work, search, count, (oracle.DROP, 0))
