"""Taking one voxel's signal into the workspace, and its solution out."""

import math

from dipy_ebp._core.acquisition import MIN_DIRECTIONS
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.status import Status
from dipy_ebp._solver import layout as at
from dipy_ebp._solver import output as out
from dipy_ebp._solver.fascicles import Limits, describe_kernels, group
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Measurements, Workspace
from dipy_ebp._solver.output import Output


@compiled
def load_signal(
    table: Measurements, signal: Floats, work: Workspace
) -> tuple[int, float]:
    """Return the voxel's status, and its signal's divisor: 0 if it is unusable."""
    signals, n_b0 = work.signals, table.n_b0
    b0_sum = weighted_sum = typical_sum = 0.0
    b0_count = weighted_count = 0
    for i in range(len(signal)):
        sample = signal[table.order[i]]
        finite = math.isfinite(sample)
        signals[at.USED, i] = 1.0 if finite else 0.0
        if finite and i < n_b0:
            b0_sum, b0_count = b0_sum + sample, b0_count + 1
        elif finite:
            weighted_sum += abs(sample) if n_b0 else sample
            typical_sum += table.scheme[at.FIRST_ISOTROPIC + at.TISSUE_WATER, i]
            weighted_count += 1
    if not (b0_sum if n_b0 else weighted_sum) > 0.0:
        return Status.NO_SIGNAL.value, 0.0
    if weighted_count < MIN_DIRECTIONS:
        return Status.TOO_FEW_SAMPLES.value, 0.0

    if n_b0:
        scale = max(b0_sum / b0_count, weighted_sum / weighted_count)
    else:
        scale = weighted_sum / typical_sum
    if not 0.0 < scale < math.inf:
        return Status.FAILED.value, 0.0
    for i in range(len(signal)):
        signals[at.MEASURED, i] = (
            signal[table.order[i]] / scale if signals[at.USED, i] else 0.0
        )
    work.noise[at.N_USED] = weighted_count + min(b0_count, 1)
    whole = b0_count + weighted_count == len(signal)
    return (Status.OK.value if whole else Status.MISSING_SAMPLES.value), scale


@compiled
def report(
    table: Measurements,
    work: Workspace,
    count: int,
    levels: tuple[float, float, float],
    units: tuple[float, float],
    limits: Limits,
    output: Output,
    v: int,
) -> None:
    """Write ``work.best`` to voxel `v`.

    `levels` are its S0, sigma and RMSE. `units` are the workspace's units of signal and
    of diffusivity.
    """
    (s0, sigma, rmse), (scale, unit) = levels, units
    voxel, ledger = output.voxels[v], output.ledger
    if not math.isfinite(s0 * scale + rmse):
        ledger[out.STATUS, v] = Status.FAILED.value
        return
    if s0 == 0.0:
        ledger[out.STATUS, v] = Status.NO_SIGNAL.value
        return
    for j in range(at.N_ISOTROPIC):
        voxel[j] = work.best.values[j] / s0
    has_effect = count or len(table.scheme) > at.STICK_LOSS
    voxel[out.RESTRICTION] = work.best.values[at.RESTRICTION] if has_effect else 0.0
    voxel[out.S0] = scale * s0
    voxel[out.NOISE] = scale * sigma
    voxel[out.RMSE] = scale * rmse

    for bundles in (output.kernels[v], output.fascicles[v]):
        describe_kernels(work.best, count, s0, unit, bundles)
    ledger[out.N_KERNELS, v] = count
    ledger[out.N_FASCICLES, v] = group(
        output.fascicles[v], count, limits, work.trial.frames
    )
