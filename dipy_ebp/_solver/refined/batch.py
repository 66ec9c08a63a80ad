"""The refined pursuit over a batch of voxels, each on its own."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.jit import EntryPoint, inlined
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import residual_variance
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.decision import conclude
from dipy_ebp._solver.refined.noise_prior import set_noise_prior
from dipy_ebp._solver.refined.outliers import flag_exchange, flag_faults, leave_out
from dipy_ebp._solver.refined.posterior import normalise
from dipy_ebp._solver.refined.pursuit import pursue
from dipy_ebp._solver.refined.refine import NO_RIVAL, refine
from dipy_ebp._solver.refined.search import Search, cheapest
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.voxel import load_signal

_MOST_ATTEMPTS = 4
# A fit that stops short of its peak leans towards the prior that it started from. That
# is nothing to one voxel, but it does not average out when a prior is learned.
_FINE_TOLERANCE = 1e-3


class Batch(NamedTuple):
    """What goes in and out beside the results. Each array has a row a voxel."""

    data: Floats
    deviations: Floats  # of the gradients, in the solver's axes; or empty
    known_sigmas: Floats  # 0 where it is not known
    usual_sigmas: Floats  # the scan's level; it comes out as 0 where that does not hold
    outliers: np.ndarray
    costs: Floats  # of all the voxel's mixtures together
    chances: Floats  # of each number of kernels
    curvatures: Floats  # the posterior's precision matrix, then its peak; or empty


@inlined
def _search(
    setup: Setup, work: Workspace, search: Search, batch: Batch, v: int, scale: float
) -> float:
    """Pursue, and start again whenever the result changes what is believed.

    Returns the signal's divisor, which is `scale` unless its b0 proved faulty.
    """
    usual, flags = batch.usual_sigmas[v], batch.outliers[v]
    if flag_exchange(setup, work, flags):
        scale *= leave_out(setup, work, flags)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        set_noise_prior(setup, work, batch.known_sigmas[v] / scale, usual / scale)
        batch.usual_sigmas[v] = usual
        pursue(setup, work, search)
        if attempt < _MOST_ATTEMPTS and flag_faults(setup, work, search, flags):
            scale *= leave_out(setup, work, flags)
            continue
        # A learned level that the voxel far exceeds does not hold there.
        found = scale * search.scores[cheapest(search.costs), row.SIGMA]
        if not 0.0 < 2.0 * usual * setup.noise_inflation < found:
            break
        usual = 0.0
    return scale


@inlined
def _write_curvature(setup: Setup, work: Workspace, count: int, out: Floats) -> None:
    squares, _ = refine(setup, work, work.best, count, NO_RIVAL, _FINE_TOLERANCE)
    variance = residual_variance(squares, work.noise, count)
    for p in range(first_parameter(count)):
        out[-1, p] = work.best.values[p]
        for q in range(p, first_parameter(count)):
            out[p, q] = out[q, p] = work.system.normal[p, q] / variance


@EntryPoint
def fit_batch(
    setup: Setup,
    work: Workspace,
    search: Search,
    batch: Batch,
    output: Output,
) -> None:
    """Fit each row of the batch's data."""
    for v in range(len(batch.data)):
        apply_deviations(setup.table.nominal, batch.deviations, v, setup.table.scheme)
        status, scale = load_signal(setup.table, batch.data[v], work)
        output.ledger[STATUS, v] = status
        if scale == 0.0:
            continue
        scale = _search(setup, work, search, batch, v, scale)
        batch.costs[v] = normalise(setup, search)
        for count, chance in enumerate(search.chances):
            batch.chances[v, count] = chance
        count = conclude(setup, work, search, scale, output, v)
        if len(batch.curvatures):
            _write_curvature(setup, work, count, batch.curvatures[v])
