"""The signal of fitted voxels, at any measurements."""

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.deviations import NO_DEVIATIONS
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import bundles_of, shared_parameters
from dipy_ebp._solver.interface import SignalModel
from dipy_ebp._solver.predict import predict_voxels
from dipy_ebp._solver.simd import aligned

_BATCH = 2048


def predict_signal(
    model: SignalModel,
    acquisition: Acquisition,
    results: Tables,
    mask: np.ndarray,
    s0: Floats,
) -> Floats:
    """Return the volume of expected signals, given each masked voxel's S0."""
    n_measurements, unit = len(acquisition.bvals), model.diffusivity_unit
    ratio, voxels = model.tissue_water_ratio, results.voxels
    scheme = at.make_scheme(acquisition, unit, tissue_water_ratio=ratio)
    bent, deviations = aligned(scheme), voxels.get("grad_dev", NO_DEVIATIONS)
    floored = ~acquisition.is_b0 & model.noise_floor
    most_kernels = int(results.counts("kernels").max(initial=0))
    work = at.new_workspace(n_measurements, most_kernels)
    shared = shared_parameters(results)
    sigmas = voxels["sigma"] / np.where(voxels["S0"], voxels["S0"], np.inf)
    signal, positions = np.zeros((mask.size, n_measurements)), np.flatnonzero(mask)
    for start in range(0, len(positions), _BATCH):
        batch = slice(start, start + _BATCH)
        kernels = bundles_of(results, "kernels", batch)
        out = np.empty((len(kernels.counts), n_measurements))
        table = scheme, deviations[batch], bent
        predict_voxels(
            *table, unit, floored, work, shared[batch], sigmas[batch], kernels, out
        )
        if not model.fits_b0:
            out[:, acquisition.is_b0] = 1
        out *= acquisition.gains
        signal[positions[batch]] = out * s0[batch, None]
    return signal.reshape(*mask.shape, n_measurements)


def residuals(
    model: SignalModel, acquisition: Acquisition, results: Tables, data: Floats
) -> Floats:
    """Return the rows of `data` less their fit; NaN where a sample was set aside."""
    everywhere, s0 = np.ones(len(data), dtype=bool), results.voxels["S0"]
    errors = data - predict_signal(model, acquisition, results, everywhere, s0)
    errors[results.outliers(data.shape[1])] = np.nan
    return errors
