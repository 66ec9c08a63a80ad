"""Learning a prior from a scan."""

import warnings
from dataclasses import replace

import numpy as np

from dipy_ebp._calibration.empirical_bayes import improved_prior
from dipy_ebp._calibration.first_guess import LEAST_SAMPLE, first_guess
from dipy_ebp._calibration.hidden_noise import AMPLE_SAMPLE, noise_inflation
from dipy_ebp._calibration.sampling import anisotropic_voxels
from dipy_ebp._calibration.spoiled import sound_volumes
from dipy_ebp._core import constants
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.batches import map_batches
from dipy_ebp._core.inputs import read_voxels, rows_of, shuffled
from dipy_ebp._core.notes import TERMS
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables, concatenate
from dipy_ebp._core.upsampling import upsampling_factors
from dipy_ebp._results.predict import residuals
from dipy_ebp._solver.refined.batch import Batch
from dipy_ebp._solver.refined.solver import RefinedSolver

_BATCH = 100  # voxels
_LEAST_SIGMA_VARIATION = 0.08


def learn_prior(
    acquisition: Acquisition,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    deviations: Floats | None,
    rician: bool,
    n_threads: int = 1,
) -> Prior:
    """Return the prior under which a sample of the scan is most probable."""
    positions = np.flatnonzero(mask)
    order = positions[shuffled(data, positions)]
    sound = sound_volumes(acquisition, data, order, rician)
    acquisition = Acquisition(*(column[sound] for column in acquisition))
    gains = acquisition.gains
    acquisition = acquisition._replace(gains=np.ones_like(gains))

    def read(where: Integers) -> Floats:
        return read_voxels(data, where).compress(sound, axis=1) / gains

    def bent(where: Integers) -> Floats | None:
        return rows_of(deviations, np.searchsorted(positions, where))

    chosen = anisotropic_voxels(acquisition, read, order)
    if len(chosen) < AMPLE_SAMPLE:
        terms, is_enough = TERMS.get(), len(chosen) >= LEAST_SAMPLE
        outcome = terms.little_learned if is_enough else terms.nothing_learned
        warnings.warn(
            f"Only {len(chosen)} of {len(positions)} voxels are clearly anisotropic, "
            f"{outcome}",
            stacklevel=3,
        )
    if len(chosen) < LEAST_SAMPLE:
        return Prior()
    sample = read(chosen)
    prior = start = first_guess(acquisition, sample, bent(chosen), rician)
    if sigmas is None:
        solver = RefinedSolver(acquisition, start, rician)

        def errors(where: Integers) -> Floats:
            voxels = read(where)
            batch = solver.new_batch(voxels, None, bent(where))
            tables = _fit(solver, batch, n_threads)
            return residuals(solver.signal_model, acquisition, tables, voxels)

        batch = solver.new_batch(sample, None, bent(chosen))
        levels = _fit(solver, batch, n_threads).voxels["sigma"]
        factors = upsampling_factors(data, chosen)
        inflation = noise_inflation(acquisition, read, mask, factors, chosen, errors)
        prior = replace(
            prior,
            sigma=_noise_level(levels[levels > 0], acquisition),
            noise_inflation=inflation,
        )

    for _ in range(constants.N_ROUNDS):
        solver = RefinedSolver(acquisition, prior, rician)
        known = None if sigmas is None else sigmas[np.searchsorted(positions, chosen)]
        batch = solver.new_batch(sample, known, bent(chosen), curvatures=True)
        counts = _fit(solver, batch, n_threads).counts("kernels")
        prior = improved_prior(prior, start, counts, batch)
        # Until tissue water has decayed, nothing tells it from water that never does.
        # What was learned of that would follow the sample, and shift every density.
        if acquisition.outer_b * prior.free_diffusivity * prior.tissue_water_ratio < 1:
            prior = replace(prior, stationary_fraction=start.stationary_fraction)
    return prior


def _fit(solver: RefinedSolver, batch: Batch, n_threads: int) -> Tables:
    """Do as ``solver.run(batch)`` does, with the voxels shared between threads."""
    if not len(batch.data):
        return solver.run(batch)

    def run(rows: slice) -> Tables:
        return solver.run(Batch(*(array[rows] for array in batch)))

    return concatenate(map_batches(run, len(batch.data), _BATCH, n_threads))


def _noise_level(estimates: Floats, acquisition: Acquisition) -> tuple[float, float]:
    """Return the typical sigma, and how much it truly varies between voxels."""
    low, middle, high = np.log(np.quantile(estimates, [0.16, 0.5, 0.84]))
    sampling_variance = 0.5 / max(np.sum(~acquisition.is_b0) - 10, 1)
    variance = (
        max(((high - low) / 2) ** 2 - sampling_variance, 0) + _LEAST_SIGMA_VARIATION**2
    )
    return float(np.exp(middle)), float(np.exp(middle) * np.sqrt(variance))
