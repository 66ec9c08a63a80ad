"""Taking one voxel's signal into the workspace, and its solution out."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.fascicles import describe_kernels, group
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Floats, Problem, Results, Workspace
from dipy_ebp._status import Status


@compiled
def load_signal(problem: Problem, signal: Floats, work: Workspace) -> tuple[int, float]:
    """Return the voxel's status, and its signal's divisor: 0 if it is unusable."""
    signals, n_b0 = work.signals, problem.n_b0
    b0_sum = weighted_sum = typical_sum = 0.0
    b0_count = weighted_count = 0
    for i in range(len(signal)):
        sample = signal[problem.order[i]]
        finite = math.isfinite(sample)
        signals[at.MEASURED, i] = sample if finite else 0.0
        signals[at.USED, i] = 1.0 if finite else 0.0
        if finite and i < n_b0:
            b0_sum, b0_count = b0_sum + sample, b0_count + 1
        elif finite:
            weighted_sum += abs(sample) if n_b0 else sample
            typical_sum += problem.scheme[at.FIRST_ISOTROPIC + at.TISSUE_WATER, i]
            weighted_count += 1
    if not (b0_sum if n_b0 else weighted_sum) > 0.0:
        return Status.NO_SIGNAL.value, 0.0
    if weighted_count < at.MIN_DIRECTIONS:
        return Status.TOO_FEW_SAMPLES.value, 0.0

    if n_b0:
        scale = max(b0_sum / b0_count, weighted_sum / weighted_count)
    else:
        scale = weighted_sum / typical_sum
    if not 0.0 < scale < math.inf:
        return Status.FAILED.value, 0.0
    for i in range(len(signal)):
        signals[at.MEASURED, i] /= scale
    work.noise[at.N_USED] = weighted_count + min(b0_count, 1)
    whole = b0_count + weighted_count == len(signal)
    return (Status.OK.value if whole else Status.MISSING_SAMPLES.value), scale


@compiled
def report(
    problem: Problem,
    work: Workspace,
    count: int,
    s0: float,
    rmse: float,
    scale: float,
    results: Results,
    v: int,
    first_row: int,
) -> int:
    """Write ``work.best`` to voxel `v`, and return the next free row of the bundles.

    `s0` and `rmse` are in the workspace's units, which `scale` undoes.
    """
    voxels, ledger, bundles = results
    if not math.isfinite(s0 * scale + rmse):
        ledger[v, at.STATUS] = Status.FAILED.value
        return first_row
    if s0 == 0.0:
        ledger[v, at.STATUS] = Status.NO_SIGNAL.value
        return first_row
    for j in range(at.N_ISOTROPIC):
        voxels[v, j] = work.best.values[j] / s0
    voxels[v, at.RESTRICTION] = work.best.values[at.RESTRICTION] if count else 0.0
    voxels[v, at.S0] = scale * s0
    voxels[v, at.NOISE] = scale * work.noise[at.SIGMA]
    voxels[v, at.RMSE] = scale * rmse

    after = first_row + count
    for start in (first_row, after):
        describe_kernels(
            work.best, count, s0, problem.diffusivity_unit, bundles[start:]
        )
    n_fascicles, merged = group(bundles[after:], count, work.trial.frames)
    ledger[v, at.KERNELS], ledger[v, at.N_KERNELS] = first_row, count
    ledger[v, at.FASCICLES] = after if merged else first_row
    ledger[v, at.N_FASCICLES] = n_fascicles
    return after + n_fascicles if merged else after
