"""The refined pursuit over a batch of voxels."""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_mixture
from dipy_ebp._solver.jit import EntryPoint, inlined
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import residual_variance
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.belief import believe
from dipy_ebp._solver.refined.guided import follow
from dipy_ebp._solver.refined.outliers import flag_exchange, flag_faults, leave_out
from dipy_ebp._solver.refined.pursuit import pursue
from dipy_ebp._solver.refined.refine import NO_RIVAL, refine
from dipy_ebp._solver.refined.search import Search, cheapest, recorded
from dipy_ebp._solver.refined.selection import choose_size, show, weigh_sizes
from dipy_ebp._solver.refined.setup import ROUGH, Setup
from dipy_ebp._solver.voxel import load_signal, report

_FINAL_DAMPING, _FINAL_TOLERANCE = 1e-3, 0.02
_MOST_ATTEMPTS = 4

# After a voxel's scores in Batch.verdicts: the usual sigma that its fit believed.
USUAL_SIGMA = row.N_SCORES


class Batch(NamedTuple):
    """What goes in and out beside the results. Each array has a row a voxel.

    A verdict is the scores of a voxel's most probable mixture, with the COST of all its
    mixtures together. With `proposals`, the `outliers` and `verdicts` of a first fit go
    in, and each verdict's COST comes out relative to that fit's.
    """

    data: Floats
    known_sigmas: Floats  # 0 where it is not known
    usual_sigmas: Floats
    proposals: Floats  # (voxels, slots, columns), or empty
    outliers: np.ndarray
    verdicts: Floats
    chances: Floats  # of each number of kernels
    posteriors: Floats  # the precision matrix, then the parameters; or empty


@inlined
def _search_alone(
    setup: Setup, work: Workspace, search: Search, batch: Batch, v: int, scale: float
) -> float:
    """Pursue, and start again whenever the result changes what is believed.

    Returns the signal's divisor, which is `scale` unless its b0 proved faulty.
    """
    usual, flags = batch.usual_sigmas[v], batch.outliers[v]
    if flag_exchange(setup, work, flags):
        scale *= leave_out(setup, work, flags)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        believe(setup, work, batch.known_sigmas[v] / scale, usual / scale)
        batch.verdicts[v, USUAL_SIGMA] = usual
        pursue(setup, work, search)
        wary = attempt < _MOST_ATTEMPTS and setup.effort != ROUGH
        if wary and flag_faults(setup, work, search, flags):
            scale *= leave_out(setup, work, flags)
            continue
        # A learned level that the voxel far exceeds does not hold there.
        found = scale * search.scores[cheapest(search, 0), row.SIGMA]
        if not 0.0 < 2.0 * usual * setup.noise_inflation < found:
            break
        usual = 0.0
    return scale


@inlined
def _search_guided(
    setup: Setup, work: Workspace, search: Search, batch: Batch, v: int, scale: float
) -> float:
    """Take up the first fit's beliefs, and follow the proposals."""
    verdict = batch.verdicts[v]
    scale *= leave_out(setup, work, batch.outliers[v])
    believe(setup, work, batch.known_sigmas[v] / scale, verdict[USUAL_SIGMA] / scale)
    verdict[row.COST] = -2.0 * math.log(verdict[row.CHANCE])
    follow(setup, work, search, batch.proposals[v], verdict)
    return scale


@inlined
def _write_posterior(work: Workspace, count: int, squares: float, out: Floats) -> None:
    variance = residual_variance(squares, work.noise, count) * work.noise[at.INFLATION]
    for p in range(first_parameter(count)):
        out[-1, p] = work.best.values[p]
        for q in range(p, first_parameter(count)):
            out[p, q] = out[q, p] = work.system.normal[p, q] / variance


@EntryPoint
def fit_batch(
    setup: Setup, work: Workspace, search: Search, batch: Batch, output: Output
) -> None:
    """Fit each row of the batch's data."""
    for v in range(len(batch.data)):
        status, scale = load_signal(setup.table, batch.data[v], work)
        output.ledger[STATUS, v] = status
        if scale == 0.0:
            continue
        if len(batch.proposals):
            scale = _search_guided(setup, work, search, batch, v, scale)
        else:
            scale = _search_alone(setup, work, search, batch, v, scale)

        whole_cost, best = weigh_sizes(search), cheapest(search, 0)
        for j in range(row.N_SCORES):
            batch.verdicts[v, j] = search.scores[best, j]
        batch.verdicts[v, row.COST] = whole_cost
        for j in range(len(search.scores)):
            batch.chances[v, j] = search.scores[j, row.CHANCE]

        count, chosen = choose_size(search, setup.useful_angle), work.best
        copy_mixture(recorded(search, count), chosen, count)
        work.noise[at.SIGMA] = search.scores[count, row.SIGMA]
        squares = search.scores[count, row.SQUARES]
        if setup.effort != ROUGH:
            squares, _ = refine(
                setup, work, chosen, count, _FINAL_DAMPING, _FINAL_TOLERANCE, NO_RIVAL
            )
        copy_mixture(chosen, recorded(search, count), count)
        if len(batch.posteriors):
            _write_posterior(work, count, squares, batch.posteriors[v])

        s0 = total_weight(chosen.values, count)
        for j in range(at.N_ISOTROPIC):
            s0 += chosen.values[j]
        levels = s0, work.noise[at.SIGMA], math.sqrt(squares / work.noise[at.N_USED])
        report(
            work,
            count,
            levels,
            (scale, setup.diffusivity_unit),
            setup.least_share,
            output,
            v,
        )
        show(search, output, v)
