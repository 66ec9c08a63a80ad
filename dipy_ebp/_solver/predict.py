"""The signal of finished fits."""

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import Bundles
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import evaluate, first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.noise import rician_mean
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.simd import WIDTH, load, store


@compiled
def _restore_kernel(
    kernels: Bundles, j: int, unit: float, into: Solution, k: int
) -> None:
    """Make row `j` of the kernels kernel `k` of a solution."""
    (values, frames), row = into, first_parameter(k)
    wide, narrow = kernels.spreads[j, 0], kernels.spreads[j, 1]
    values[row + at.WEIGHT] = kernels.fractions[j]
    values[row + at.EXCESS] = (kernels.ad[j] - kernels.rd[j]) / unit
    values[row + at.RADIAL] = kernels.rd[j] / unit
    values[row + at.SPREAD] = 0.5 * (wide + narrow)
    values[row + at.FAN_PLUS] = 0.5 * (wide - narrow)
    for kind in range(at.FAN_CROSS, at.PER_KERNEL):
        values[row + kind] = 0.0
    axis, fan_axis = kernels.dirs[j], kernels.fan_dirs[j]
    for d in range(3):
        e, f = (d + 1) % 3, (d + 2) % 3
        frames[k, 0, d], frames[k, 1, d] = axis[d], fan_axis[d]
        frames[k, 2, d] = axis[e] * fan_axis[f] - axis[f] * fan_axis[e]


@compiled
def restore(
    shared: Floats, kernels: Bundles, v: int, unit: float, into: Solution
) -> None:
    """Make a solution of finished voxel `v`."""
    for p in range(at.N_SHARED):
        into.values[p] = shared[v, p]
    for k in range(kernels.counts[v]):
        _restore_kernel(kernels, kernels.starts[v] + k, unit, into, k)


@EntryPoint
def predict_voxels(
    nominal: Floats,
    deviations: Floats,
    scheme: Floats,
    unit: float,
    floored: np.ndarray,
    work: Workspace,
    shared: Floats,
    sigmas: Floats,
    kernels: Bundles,
    out: Floats,
) -> None:
    """Write each voxel's expected signal, over its S0, to a row of `out`.

    `floored` says which measurements have a noise floor. `shared` holds the parameters
    that belong to no kernel, and `sigmas` the noise levels over S0. `scheme` is a
    copy of `nominal`, to be bent by any `deviations`.
    """
    for v in range(len(out)):
        apply_deviations(nominal, deviations, v, scheme)
        restore(shared, kernels, v, unit, work.best)
        evaluate(scheme, work.best, kernels.counts[v], work.signals, work.jacobian)
        for i in range(0, scheme.shape[1], WIDTH):
            mean = rician_mean(load(work.signals, at.CLEAN, i), sigmas[v])[0]
            store(work.signals, at.MEASURED, i, mean)
        for i in range(out.shape[1]):
            out[v, i] = work.signals[at.MEASURED if floored[i] else at.CLEAN, i]
