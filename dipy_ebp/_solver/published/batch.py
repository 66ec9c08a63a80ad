"""Elastic basis pursuit as the paper has it, over a batch of voxels.

Every kernel is 1 at b=0, so one b0 row with the value ``c`` is exactly the paper's
penalty ``(c - sum(weights))**2``. It follows the measurements. The measured b0s only
set the scale.
"""

import math
from typing import NamedTuple

from dipy_ebp._core.acquisition import MIN_DIRECTIONS
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.status import Status
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.output import STATUS, Output
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.published.active_set import grid_nnls, grow, set_tensor
from dipy_ebp._solver.published.newton import climb, correlation
from dipy_ebp._solver.published.setup import (
    MAX_KERNELS,
    N_FOLDS,
    UNIT,
    VALIDATION,
    Setup,
)
from dipy_ebp._solver.voxel import load_signal, report

_NO_FOLD = -1
_PATIENCE = 5
_N_RESTARTS = 10
_TOLERANCE = 1e-7
_LIMITS = 20.0, 0.05, 0.2  # on fascicles, as `Limits` describes

# The totals that are tried, relative to that of unpenalised NNLS.
_TOTALS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)


class Scratch(NamedTuple):
    """One thread's further scratch arrays."""

    columns: Floats  # the active kernels' signals
    finite: Floats  # 1 for each sample that is finite, else 0
    newton: Floats
    scores: Floats  # of the candidate totals, then of each iteration's draws


@compiled
def _load(
    setup: Setup,
    work: Workspace,
    finite: Floats,
    signal: Floats,
) -> tuple[int, float]:
    """Do as `load_signal` does, but require enough samples in each half."""
    status, scale = load_signal(setup.table, signal, work)
    n_train = n_validation = 0.0
    for i in range(len(finite)):
        finite[i] = work.signals[at.USED, i]
        n_train += finite[i] * (setup.roles[i] < N_FOLDS)
        n_validation += finite[i] * (setup.roles[i] == VALIDATION)
    if scale > 0.0 and min(n_train, n_validation) < MIN_DIRECTIONS // 2:
        return Status.TOO_FEW_SAMPLES.value, 0.0
    return status, scale


@compiled
def _train_on(setup: Setup, work: Workspace, finite: Floats, but: int) -> None:
    """Use every training fold `but` one."""
    for i in range(len(finite)):
        role = setup.roles[i]
        work.signals[at.USED, i] = finite[i] if role < N_FOLDS and role != but else 0.0


@compiled
def _squared_errors(
    setup: Setup, work: Workspace, finite: Floats, first: int, last: int
) -> tuple[float, float]:
    """Return the sum of squared errors over a range of roles, and the sample count."""
    squares = count = 0.0
    for i in range(len(finite)):
        if first <= setup.roles[i] <= last:
            squares += finite[i] * work.signals[at.ERROR, i] ** 2
            count += finite[i]
    return squares, count


@compiled
def _rmse(setup: Setup, work: Workspace, finite: Floats, first: int) -> float:
    """Return the error on the validation half, and on the folds from `first` on."""
    squares, count = _squared_errors(setup, work, finite, first, VALIDATION)
    return math.sqrt(squares / count)


@compiled
def _start(setup: Setup, work: Workspace, scratch: Scratch) -> int:
    """Choose the total by cross-validation, and solve NNLS on the grid with it."""
    columns, finite, _, errors = scratch
    signals, penalty = work.signals, len(finite)
    _train_on(setup, work, finite, _NO_FOLD)
    signals[at.USED, penalty] = signals[at.MEASURED, penalty] = 0.0
    count = grid_nnls(setup, work, columns, 0)
    unpenalised = total_weight(work.best.values, count)

    signals[at.USED, penalty] = 1.0
    for j in range(len(_TOTALS)):
        errors[j] = 0.0
    for fold in range(N_FOLDS):
        _train_on(setup, work, finite, fold)
        for j in range(len(_TOTALS)):
            signals[at.MEASURED, penalty] = _TOTALS[j] * unpenalised
            count = grid_nnls(setup, work, columns, count)
            errors[j] += _squared_errors(setup, work, finite, fold, fold)[0]
    chosen = 0
    for j in range(len(_TOTALS)):
        chosen = j if errors[j] < errors[chosen] else chosen

    _train_on(setup, work, finite, _NO_FOLD)
    signals[at.MEASURED, penalty] = _TOTALS[chosen] * unpenalised
    return grid_nnls(setup, work, columns, count)


@compiled
def _oracle(
    setup: Setup,
    work: Workspace,
    scratch: Scratch,
    draws: Floats,
    count: int,
) -> float:
    """Place the best kernel found after the active ones, and return its correlation.

    Newton's method starts from the best draws, and from each active kernel: late in
    the path the peaks are narrow, and lie beside those.
    """
    scores, highest = scratch.scores, -math.inf
    for j in range(len(draws)):
        set_tensor(work.candidate, 0, draws[j])
        scores[j] = correlation(setup, work, scratch.newton)
    for restart in range(count + _N_RESTARTS):
        if restart < count:
            copy_kernel(work.best, restart, work.candidate, 0)
            work.candidate.values[at.N_SHARED + at.WEIGHT] = 1.0
        else:
            start = 0
            for j in range(len(draws)):
                start = j if scores[j] > scores[start] else start
            scores[start] = -math.inf
            set_tensor(work.candidate, 0, draws[start])
        height = climb(setup, work, setup.bounds, scratch.newton)
        if height > highest:
            highest = height
            copy_kernel(work.candidate, 0, work.best, count)
    return highest


@compiled
def _iterate(
    setup: Setup,
    work: Workspace,
    scratch: Scratch,
    iteration: int,
    count: int,
) -> tuple[int, bool]:
    """Add the oracle's kernel, refit and prune.

    Returns the number of kernels, and False if no kernel could be added.
    """
    if iteration == len(setup.draws) or count == MAX_KERNELS:
        return count, False
    signals = work.signals
    negligible = _TOLERANCE * math.sqrt(dot(signals, at.MEASURED, signals, at.MEASURED))
    draws = setup.draws[iteration]
    if _oracle(setup, work, scratch, draws, count) <= negligible:
        return count, False
    return grow(setup, work, scratch.columns, count), True


@EntryPoint
def fit_published_batch(
    setup: Setup,
    work: Workspace,
    scratch: Scratch,
    data: Floats,
    whole_path: bool,
    output: Output,
) -> tuple[int, int, float]:
    """Fit each row of `data`.

    With `whole_path` there is one voxel, a result an iteration, and the path runs on
    past the early stop. Returns the last voxel's last and selected iterations, and
    its total in the data's units.
    """
    finite = scratch.finite
    iteration, selected, total = 0, 0, 0.0
    for v in range(len(data)):
        status, scale = _load(setup, work, finite, data[v])
        output.ledger[STATUS, v] = status
        if scale == 0.0:
            continue

        count = _start(setup, work, scratch)
        total = scale * work.signals[at.MEASURED, len(finite)]
        least, selected = math.inf, 0
        for iteration in range(len(setup.draws) + 1):
            error = _rmse(setup, work, finite, VALIDATION)
            if error < least and iteration - selected <= _PATIENCE:
                least, selected = error, iteration
            if whole_path or selected == iteration:
                slot = iteration if whole_path else v
                output.ledger[STATUS, slot] = status
                levels = 1.0, error, _rmse(setup, work, finite, 0)
                units = scale, UNIT
                report(setup.table, work, count, levels, units, _LIMITS, output, slot)
            if iteration - selected >= _PATIENCE and not whole_path:
                break
            count, moved = _iterate(setup, work, scratch, iteration, count)
            if not moved:
                break
    return iteration, selected, total
