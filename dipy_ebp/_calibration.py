"""Learning a prior from a scan."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dipy_ebp._acquisition import Acquisition
from dipy_ebp._empirical_bayes import improved_prior
from dipy_ebp._fitter import RefinedFitter
from dipy_ebp._inputs import read_voxels
from dipy_ebp._prior import Prior, diffusivity_unit
from dipy_ebp._sampling import anisotropic_voxels
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Floats, Results

_DEFAULT = Prior()
_LEAST_SAMPLE = 10
_N_ROUNDS = 5  # between reviews of the crossing threshold

_LIVING_MD = 0.7e-3  # of white matter, in mm²/s
_LEAST_LIVING_SCALE = 0.6
_LEAST_LIVING_EXCESS = 2.0  # over the radial diffusivity

# In a scan whose clearest voxels are faint, this share of their evidence will do.
_FAINT_SHARE, _LEAST_THRESHOLD = 0.12, 7.0

# A threshold this much higher removes most crossings made of noise, and few real ones.
# The two shares of survivors mark all real, and all noise.
_PROBE, _SURVIVORS, _CROSSING_THRESHOLDS = 4.0, (0.7, 0.3), (1.0, 9.0)

# Crossings too narrow to resolve pass for wide fans, so dispersion seems to vary more
# than it does. This share of the apparent variation is kept.
_TRUE_VARIATION = 0.75

_LEAST_SIGMA_VARIATION = 0.08

_Fit = Callable[..., Results]


def learn_prior(
    acquisition: Acquisition,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    rician: bool,
) -> Prior:
    """Return the prior under which a sample of the scan is most probable."""
    positions = np.flatnonzero(mask)
    chosen, anisotropy = anisotropic_voxels(acquisition, data, positions)
    if len(chosen) < _LEAST_SAMPLE:
        warnings.warn(
            f"Only {len(chosen)} of {len(positions)} voxels are clearly anisotropic, "
            "too few to learn from. The default prior is kept.",
            stacklevel=3,
        )
        return _DEFAULT
    sample = read_voxels(data, positions[chosen])
    sigmas = None if sigmas is None else sigmas[chosen]

    def fit(prior: Prior, max_kernels: int = at.MAX_FASCICLES) -> Results:
        return RefinedFitter(acquisition, prior, rician, max_kernels)(sample, sigmas)

    start = _DEFAULT
    if acquisition.is_b0.any() or not acquisition.is_single_shell:
        start = _first_guess(fit, _rough_scale(acquisition, sample))
    prior = start
    for _ in range(2):
        for _ in range(_N_ROUNDS):
            fitter = RefinedFitter(acquisition, prior, rician)
            results, values, precisions = fitter.with_posteriors(sample, sigmas)
            prior = improved_prior(prior, start, results, values, precisions)
        prior = replace(prior, crossing_threshold=_crossing_threshold(fit, prior))

    fitted = results.voxels[:, at.NOISE] > 0
    noise = results.voxels[fitted, at.NOISE]
    evidence = np.median((anisotropy[fitted] / noise) ** 2)
    threshold = min(_FAINT_SHARE * evidence, _DEFAULT.anisotropy_threshold)
    return replace(
        prior,
        dispersion=(prior.dispersion[0], _TRUE_VARIATION * prior.dispersion[1]),
        fanning=_TRUE_VARIATION * prior.fanning,
        anisotropy_threshold=max(threshold, _LEAST_THRESHOLD),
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


def _first_guess(fit: _Fit, scale: float) -> Prior:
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
    kernels = fit(vague, 1).bundles
    if len(kernels) >= _LEAST_SAMPLE:
        radials = kernels[:, at.RADIAL_D]
        excesses = kernels[:, at.AXIAL_D] - radials
        strength = kernels[:, at.FRACTION] * excesses
        purest = strength >= np.quantile(strength, 0.75)
        excess, radial = (float(np.median(d[purest])) for d in (excesses, radials))
        if excess < _LEAST_LIVING_EXCESS * radial:
            return _scaled(scale, excess, radial)
    excess, radial = _DEFAULT.excess_diffusivity[0], _DEFAULT.radial_diffusivity[0]
    return _scaled(scale, scale * excess, scale * radial)


def _crossing_threshold(fit: _Fit, prior: Prior) -> float:
    """Return a threshold that is the higher, the more crossings look like noise."""
    least, most = _CROSSING_THRESHOLDS
    offered, surviving = (
        np.sum(fit(replace(prior, crossing_threshold=t), 2).ledger[:, at.N_KERNELS] > 1)
        for t in (least, least + _PROBE)
    )
    # The added counts keep a small sample from deciding.
    share = (surviving + _SURVIVORS[0] * _LEAST_SAMPLE) / (offered + _LEAST_SAMPLE)
    return float(np.interp(share, _SURVIVORS[::-1], (most, least)))


def _noise_level(estimates: Floats, acquisition: Acquisition) -> tuple[float, float]:
    """Return the typical sigma, and how much it truly varies between voxels."""
    low, middle, high = np.log(np.quantile(estimates, [0.16, 0.5, 0.84]))
    sampling_variance = 0.5 / max(np.sum(~acquisition.is_b0) - 10, 1)
    variance = (
        max(((high - low) / 2) ** 2 - sampling_variance, 0) + _LEAST_SIGMA_VARIATION**2
    )
    return float(np.exp(middle)), float(np.exp(middle) * np.sqrt(variance))
