"""Elastic basis pursuit as the paper has it, over a batch of voxels.

Every kernel is 1 at b=0, so one b0 row with the value ``c`` is exactly the paper's
penalty ``(c - sum(weights))**2``. It follows the measurements. The measured b0s only
set the scale.
"""

import math
from typing import NamedTuple

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.active_set import grid_nnls, grow, set_tensor
from dipy_ebp._solver.geometry import copy_kernel
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.layout import Floats, Integers, Problem, Results, Workspace
from dipy_ebp._solver.newton import climb, correlation
from dipy_ebp._solver.prior import total_weight
from dipy_ebp._solver.simd import dot
from dipy_ebp._solver.voxel import load_signal, report
from dipy_ebp._status import Status

N_FOLDS = 5
VALIDATION, UNUSED = N_FOLDS, N_FOLDS + 1  # roles, after those of the training folds

_NO_FOLD = -1
_PATIENCE = 5
_N_RESTARTS = 10
_TOLERANCE = 1e-7

# The totals that are tried, relative to that of unpenalised NNLS.
_TOTALS = (0.0, 0.25, 0.5, 0.75, 0.9, 1.0, 1.1, 1.25, 1.5, 2.0)


class Protocol(NamedTuple):
    """What the published algorithm needs beyond the problem."""

    roles: Integers  # of each column of the scheme: its training fold, or as above
    bounds: Floats  # of the axial and the radial diffusivity
    draws: Floats  # (iterations, draws, 5) random tensors for the oracle's restarts


class Scratch(NamedTuple):
    """One thread's further scratch arrays."""

    columns: Floats  # the active kernels' signals
    finite: Floats  # 1 for each sample that is finite, else 0
    newton: Floats
    scores: Floats  # of the candidate totals, then of each iteration's draws


@compiled
def _load(
    problem: Problem,
    protocol: Protocol,
    work: Workspace,
    finite: Floats,
    signal: Floats,
) -> tuple[int, float]:
    """Do as `load_signal` does, but require enough samples in each half."""
    status, scale = load_signal(problem, signal, work)
    n_train = n_validation = 0.0
    for i in range(len(finite)):
        finite[i] = work.signals[at.USED, i]
        n_train += finite[i] * (protocol.roles[i] < N_FOLDS)
        n_validation += finite[i] * (protocol.roles[i] == VALIDATION)
    if scale > 0.0 and min(n_train, n_validation) < at.MIN_DIRECTIONS // 2:
        return Status.TOO_FEW_SAMPLES.value, 0.0
    return status, scale


@compiled
def _train_on(protocol: Protocol, work: Workspace, finite: Floats, but: int) -> None:
    """Use every training fold `but` one."""
    for i in range(len(finite)):
        role = protocol.roles[i]
        work.signals[at.USED, i] = finite[i] if role < N_FOLDS and role != but else 0.0


@compiled
def _squared_errors(
    protocol: Protocol, work: Workspace, finite: Floats, first: int, last: int
) -> tuple[float, float]:
    """Return the sum of squared errors over a range of roles, and the sample count."""
    squares = count = 0.0
    for i in range(len(finite)):
        if first <= protocol.roles[i] <= last:
            squares += finite[i] * work.signals[at.ERROR, i] ** 2
            count += finite[i]
    return squares, count


@compiled
def _rmse(protocol: Protocol, work: Workspace, finite: Floats, first: int) -> float:
    """Return the error on the validation half, and on the folds from `first` on."""
    squares, count = _squared_errors(protocol, work, finite, first, VALIDATION)
    return math.sqrt(squares / count)


@compiled
def _start(
    problem: Problem, protocol: Protocol, work: Workspace, scratch: Scratch
) -> int:
    """Choose the total by cross-validation, and solve NNLS on the grid with it."""
    columns, finite, _, errors = scratch
    signals, penalty = work.signals, len(finite)
    _train_on(protocol, work, finite, _NO_FOLD)
    signals[at.USED, penalty] = signals[at.MEASURED, penalty] = 0.0
    count = grid_nnls(problem, work, columns, 0)
    unpenalised = total_weight(work.best.values, count)

    signals[at.USED, penalty] = 1.0
    for j in range(len(_TOTALS)):
        errors[j] = 0.0
    for fold in range(N_FOLDS):
        _train_on(protocol, work, finite, fold)
        for j in range(len(_TOTALS)):
            signals[at.MEASURED, penalty] = _TOTALS[j] * unpenalised
            count = grid_nnls(problem, work, columns, count)
            errors[j] += _squared_errors(protocol, work, finite, fold, fold)[0]
    chosen = 0
    for j in range(len(_TOTALS)):
        chosen = j if errors[j] < errors[chosen] else chosen

    _train_on(protocol, work, finite, _NO_FOLD)
    signals[at.MEASURED, penalty] = _TOTALS[chosen] * unpenalised
    return grid_nnls(problem, work, columns, count)


@compiled
def _oracle(
    problem: Problem,
    protocol: Protocol,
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
        scores[j] = correlation(problem, work, scratch.newton)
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
        height = climb(problem, work, protocol.bounds, scratch.newton)
        if height > highest:
            highest = height
            copy_kernel(work.candidate, 0, work.best, count)
    return highest


@compiled
def _iterate(
    problem: Problem,
    protocol: Protocol,
    work: Workspace,
    scratch: Scratch,
    iteration: int,
    count: int,
) -> tuple[int, bool]:
    """Add the oracle's kernel, refit and prune.

    Returns the number of kernels, and False if no kernel could be added.
    """
    if iteration == len(protocol.draws) or count == problem.max_kernels:
        return count, False
    signals = work.signals
    negligible = _TOLERANCE * math.sqrt(dot(signals, at.MEASURED, signals, at.MEASURED))
    draws = protocol.draws[iteration]
    if _oracle(problem, protocol, work, scratch, draws, count) <= negligible:
        return count, False
    return grow(problem, work, scratch.columns, count), True


@EntryPoint
def fit_published_batch(
    problem: Problem,
    protocol: Protocol,
    work: Workspace,
    scratch: Scratch,
    data: Floats,
    whole_path: bool,
    results: Results,
) -> tuple[int, int, int]:
    """Fit each row of `data`.

    With `whole_path` there is one voxel, a result an iteration, and the path runs on
    past the early stop. Returns the rows of bundles used, and the last voxel's last and
    selected iterations.
    """
    finite = scratch.finite
    rows = iteration = selected = 0
    for v in range(len(data)):
        status, scale = _load(problem, protocol, work, finite, data[v])
        results.ledger[v, at.STATUS] = status
        if scale == 0.0:
            continue

        count = _start(problem, protocol, work, scratch)
        first_row, least, selected = rows, math.inf, 0
        for iteration in range(len(protocol.draws) + 1):
            error = _rmse(protocol, work, finite, VALIDATION)
            if error < least and iteration - selected <= _PATIENCE:
                least, selected = error, iteration
            if whole_path or selected == iteration:
                slot, row = (iteration, rows) if whole_path else (v, first_row)
                results.ledger[slot, at.STATUS] = status
                work.noise[at.SIGMA], rmse = error, _rmse(protocol, work, finite, 0)
                rows = report(
                    problem, work, count, 1.0, rmse, scale, results, slot, row
                )
            if iteration - selected >= _PATIENCE and not whole_path:
                break
            count, moved = _iterate(problem, protocol, work, scratch, iteration, count)
            if not moved:
                break
    return rows, iteration, selected
