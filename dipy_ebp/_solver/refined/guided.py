"""Fitting the fascicles that a voxel's neighbours propose, to its own signal."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.evidence import TOLERANCE, weigh
from dipy_ebp._solver.refined.oracle import append_kernel
from dipy_ebp._solver.refined.prior import anchor_precision, expected_weight
from dipy_ebp._solver.refined.pursuit import REACH, start
from dipy_ebp._solver.refined.refine import DAMPING, NO_RIVAL, refine
from dipy_ebp._solver.refined.search import Search, cheapest
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.refined.weights import prune, refit_weights

# Columns of a proposal. AXIS and FAN_AXIS take three each. VARIANCE is that of each
# tilt from the axis, and CHANCE that the voxel holds it, which is zero if it is unused.
# FAN and SPREAD are zero if they are not known.
AXIS, FAN_AXIS = 0, 3
VARIANCE, CHANCE, WEIGHT, FAN, SPREAD, N_PROPOSAL_COLUMNS = range(6, 12)

_DEAREST_KERNEL = 15.0  # the most that dropping a proposal spares; it only saves time


@compiled
def _adopt(setup: Setup, proposal: Floats, mixture: Solution, k: int) -> None:
    """Make a proposal kernel `k` of a mixture, with its fan along the tangent u."""
    append_kernel(setup, mixture, k, proposal)
    frame, fan_axis = mixture.frames[k], proposal[FAN_AXIS:]
    mixture.values[first_parameter(k) + at.FAN_PLUS] = proposal[FAN]
    frame[at.HINT, at.HINTED_FAN] = proposal[FAN]
    if proposal[SPREAD]:
        frame[at.HINT, at.HINTED_SPREAD] = proposal[SPREAD]
        mixture.values[first_parameter(k) + at.SPREAD] = proposal[SPREAD]
    frame[at.HINT, at.HINTED_WEIGHT] = proposal[WEIGHT]
    for d in range(3):
        frame[at.ANCHOR, d] = proposal[d] / math.sqrt(proposal[VARIANCE])
        if proposal[FAN]:
            e, f = (d + 1) % 3, (d + 2) % 3
            frame[1, d] = fan_axis[d]
            frame[2, d] = proposal[e] * fan_axis[f] - proposal[f] * fan_axis[e]


@compiled
def _share_out(mixture: Solution, count: int) -> None:
    """Move the weights halfway to the proposed shares, so that each gets a hearing."""
    mean = total_weight(mixture.values, count) / max(count, 1)
    for k in range(count):
        proposed = mean * expected_weight(mixture.frames, count, k)
        p = first_parameter(k)
        mixture.values[p] = 0.5 * (mixture.values[p] + proposed)


@compiled
def _choice_cost(proposals: Floats, mixture: Solution, count: int) -> float:
    """Return the prior's cost of holding just these of the proposed fascicles."""
    chance = 1.0
    for j in range(len(proposals)):
        held = False
        for k in range(count):
            along = 0.0
            for d in range(3):
                along += mixture.frames[k, at.ANCHOR, d] * proposals[j, d]
            held |= along * along > 0.999 * anchor_precision(mixture.frames, k)
        chance *= proposals[j, CHANCE] if held else 1.0 - proposals[j, CHANCE]
    return -2.0 * math.log(chance)


@inlined
def follow(
    setup: Setup, work: Workspace, search: Search, proposals: Floats, rival: Floats
) -> None:
    """Fill `search` with all the proposals, and then with fewer while that pays.

    Costs are reckoned from `rival`, the scores of the voxel's fit on its own.
    """
    start(setup, work, search)
    candidate, count = work.candidate, 0
    while count < min(len(proposals), setup.max_kernels) and proposals[count, CHANCE]:
        _adopt(setup, proposals[count], candidate, count)
        count += 1

    larger = NO_RIVAL
    while True:
        work.noise[at.SIGMA] = rival[row.SIGMA]
        refit_weights(setup, work, candidate, count)
        _share_out(candidate, count)
        count = prune(candidate, count)
        fitted = refine(setup, work, candidate, count, DAMPING, TOLERANCE, larger)
        larger = fitted[0], fitted[1] + REACH + _DEAREST_KERNEL
        cost = setup.share_costs[count] + _choice_cost(proposals, candidate, count)
        weigh(setup, work, search, count, fitted, cost, rival)
        least = search.scores[cheapest(search, 0), row.COST]
        if count == 0 or search.scores[count, row.COST] > least + REACH:
            break
        weakest = 0
        for k in range(count):
            weight = candidate.values[first_parameter(k)]
            if weight < candidate.values[first_parameter(weakest)]:
                weakest = k
        count -= 1
        copy_kernel(candidate, count, candidate, weakest)
