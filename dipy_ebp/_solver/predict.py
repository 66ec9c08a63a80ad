"""The signal of finished fits."""

import numpy as np

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import EntryPoint
from dipy_ebp._solver.kernel import evaluate, first_parameter
from dipy_ebp._solver.layout import Floats, Results, Workspace
from dipy_ebp._solver.noise import rician_mean
from dipy_ebp._solver.simd import WIDTH, load, store


@EntryPoint
def predict_voxels(
    scheme: Floats,
    unit: float,
    floored: np.ndarray,
    work: Workspace,
    results: Results,
    out: Floats,
) -> None:
    """Write each voxel's expected signal, over its S0, to a row of `out`.

    `floored` says which measurements have a noise floor.
    """
    values, frames = work.best
    voxels, ledger, bundles = results
    for v in range(len(voxels)):
        for p in range(at.N_SHARED):
            values[p] = voxels[v, p]
        for k in range(ledger[v, at.N_KERNELS]):
            row, kernel = first_parameter(k), bundles[ledger[v, at.KERNELS] + k]
            values[row + at.WEIGHT] = kernel[at.FRACTION]
            values[row + at.EXCESS] = (kernel[at.AXIAL_D] - kernel[at.RADIAL_D]) / unit
            values[row + at.RADIAL] = kernel[at.RADIAL_D] / unit
            values[row + at.SPREAD] = 0.5 * (kernel[at.WIDE] + kernel[at.NARROW])
            values[row + at.FAN_PLUS] = 0.5 * (kernel[at.WIDE] - kernel[at.NARROW])
            values[row + at.FAN_CROSS] = 0.0
            for d in range(3):
                e, f = (d + 1) % 3, (d + 2) % 3
                frames[k, 0, d] = kernel[at.AXIS + d]
                frames[k, 1, d] = kernel[at.FAN_AXIS + d]
                frames[k, 2, d] = (
                    kernel[at.AXIS + e] * kernel[at.FAN_AXIS + f]
                    - kernel[at.AXIS + f] * kernel[at.FAN_AXIS + e]
                )
        evaluate(
            scheme, work.best, ledger[v, at.N_KERNELS], work.signals, work.jacobian
        )
        sigma = voxels[v, at.NOISE] / voxels[v, at.S0] if voxels[v, at.S0] else 0.0
        for i in range(0, scheme.shape[1], WIDTH):
            mean = rician_mean(load(work.signals, at.CLEAN, i), sigma)[0]
            store(work.signals, at.MEASURED, i, mean)
        for i in range(out.shape[1]):
            out[v, i] = work.signals[at.MEASURED if floored[i] else at.CLEAN, i]
