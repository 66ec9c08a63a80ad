"""Learning a prior from a scan."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dipy_ebp._calibration.empirical_bayes import improved_prior
from dipy_ebp._calibration.sampling import anisotropic_voxels
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.inputs import read_voxels
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.refined.prior_table import diffusivity_unit
from dipy_ebp._solver.refined.solver import RefinedSolver

_DEFAULT = Prior()
_LEAST_SAMPLE = 10
_N_ROUNDS = 10

_LIVING_MD = 0.7e-3  # of white matter, in mm²/s
_LEAST_LIVING_SCALE = 0.6
_LEAST_LIVING_EXCESS = 2.0  # over the radial diffusivity

# Crossings too narrow to resolve pass for wide fans, so dispersion seems to vary more
# than it does. This share of the apparent variation is kept.
_TRUE_VARIATION = 0.75

_LEAST_SIGMA_VARIATION = 0.08


def learn_prior(
    acquisition: Acquisition,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    rician: bool,
) -> Prior:
    """Return the prior under which a sample of the scan is most probable."""
    positions = np.flatnonzero(mask)
    chosen = anisotropic_voxels(acquisition, data, positions)
    if len(chosen) < _LEAST_SAMPLE:
        warnings.warn(
            f"Only {len(chosen)} of {len(positions)} voxels are clearly anisotropic, "
            "too few to learn from. The default prior is kept.",
            stacklevel=3,
        )
        return _DEFAULT
    sample = read_voxels(data, positions[chosen])
    sigmas = None if sigmas is None else sigmas[chosen]

    def fit_one_kernel(prior: Prior) -> Tables:
        return RefinedSolver(acquisition, prior, rician, max_kernels=1).fit(
            sample, sigmas
        )

    start = _DEFAULT
    if acquisition.shows_decay:
        start = _first_guess(fit_one_kernel, _rough_scale(acquisition, sample))
    prior = start
    for _ in range(_N_ROUNDS):
        solver = RefinedSolver(acquisition, prior, rician)
        results, values, precisions = solver.with_posteriors(sample, sigmas)
        prior = improved_prior(prior, start, results, values, precisions)

    noise = results.voxels["sigma"][results.voxels["sigma"] > 0]
    return replace(
        prior,
        dispersion=(prior.dispersion[0], _TRUE_VARIATION * prior.dispersion[1]),
        fanning=_TRUE_VARIATION * prior.fanning,
        sigma=_noise_level(noise, acquisition) if sigmas is None else None,
    )


def _rough_scale(acquisition: Acquisition, sample: Floats) -> float:
    """Return how fast the tissue diffuses relative to a living brain, at most 1."""
    # Water of many mobilities, and the noise floor, make the decay slower than
    # exponential, so it is matched with a typical voxel's and not with a line.
    scales = np.geomspace(0.05, 1, 100)
    typical = (1 + np.outer(scales * _LIVING_MD, acquisition.bvals) / 3) ** -3.0
    observed = np.median(sample / np.abs(sample).mean(axis=1, keepdims=True), axis=0)
    match = typical @ observed / np.linalg.norm(typical, axis=1)
    return float(scales[match.argmax()])


def _scaled(scale: float, excess: float, radial: float) -> Prior:
    """Return the default prior with other diffusivities, and widths in proportion."""
    centre, width = _DEFAULT.excess_diffusivity
    return Prior(
        free_diffusivity=scale * _DEFAULT.free_diffusivity,
        excess_diffusivity=(excess, excess * width / centre),
        radial_diffusivity=(radial, scale * _DEFAULT.radial_diffusivity[1]),
    )


def _first_guess(fit_one_kernel: Callable[[Prior], Tables], scale: float) -> Prior:
    """Return where learning starts: the default, unless the tissue is far from it."""
    if scale > _LEAST_LIVING_SCALE:
        scale = 1.0
    unit = scale * diffusivity_unit(_DEFAULT)
    vague = Prior(
        free_diffusivity=scale * _DEFAULT.free_diffusivity,
        excess_diffusivity=(0.5 * unit, 2 * unit),
        radial_diffusivity=(0.3 * unit, unit),
        dispersion=(_DEFAULT.dispersion[0], 1.0),
    )
    kernels = fit_one_kernel(vague).kernels
    if len(kernels["rd"]) >= _LEAST_SAMPLE:
        radials = kernels["rd"]
        excesses = kernels["ad"] - radials
        strength = kernels["fractions"] * excesses
        purest = strength >= np.quantile(strength, 0.75)
        excess, radial = (float(np.median(d[purest])) for d in (excesses, radials))
        if excess < _LEAST_LIVING_EXCESS * radial:
            return _scaled(scale, excess, radial)
    excess, radial = _DEFAULT.excess_diffusivity[0], _DEFAULT.radial_diffusivity[0]
    return _scaled(scale, scale * excess, scale * radial)


def _noise_level(estimates: Floats, acquisition: Acquisition) -> tuple[float, float]:
    """Return the typical sigma, and how much it truly varies between voxels."""
    low, middle, high = np.log(np.quantile(estimates, [0.16, 0.5, 0.84]))
    sampling_variance = 0.5 / max(np.sum(~acquisition.is_b0) - 10, 1)
    variance = (
        max(((high - low) / 2) ** 2 - sampling_variance, 0) + _LEAST_SIGMA_VARIATION**2
    )
    return float(np.exp(middle)), float(np.exp(middle) * np.sqrt(variance))
