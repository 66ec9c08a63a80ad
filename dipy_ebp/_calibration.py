"""Learning a prior from a scan, by empirical Bayes."""

import dataclasses
import warnings

import numpy as np

from dipy_ebp._acquisition import Acquisition
from dipy_ebp._fitter import RefinedFitter
from dipy_ebp._inputs import read_voxels
from dipy_ebp._prior import MAX_SPREAD, Prior, diffusivity_unit, prior_table
from dipy_ebp._sampling import anisotropic_voxels
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Floats, Results
from dipy_ebp._solver.prior import TAIL_DOF

_LEAST_SAMPLE = 10
_N_ROUNDS = 10
_TYPICAL_MD = 0.7e-3  # of living white matter, in mm²/s
_LIVING_RANGE = (0.6, 1.5)  # of MD over that, within which free water is taken as known

_ANCHOR = 0.05  # pull of a parameter's default on its centre, as a share of the sample
_LEAST_WIDTH = 0.3  # of the default; the sample is purer than the scan
_WIDTH_INERTIA = 5  # in voxels

# Each learned parameter's place in the solver's vector, for the first kernel.
_EXCESS, _RADIAL, _SPREAD, _FAN = (
    at.N_SHARED + offset for offset in (at.EXCESS, at.RADIAL, at.SPREAD, at.FAN_PLUS)
)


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
        return Prior()
    sample = read_voxels(data, positions[chosen])
    sigmas = None if sigmas is None else sigmas[chosen]

    prior = start = _scaled_default(_diffusivity_scale(acquisition, sample))
    for _ in range(_N_ROUNDS):
        fitter = RefinedFitter(acquisition, prior, rician)
        results, values, precisions = fitter.with_posteriors(sample, sigmas)
        prior = _updated(prior, start, results, values, precisions)
    if sigmas is None:
        noise = _noise_level(results, int((~acquisition.is_b0).sum()))
        prior = dataclasses.replace(prior, sigma=noise)
    return prior


def _diffusivity_scale(acquisition: Acquisition, sample: Floats) -> float:
    """Return how fast the tissue diffuses, relative to a living brain."""
    if acquisition.is_single_shell and not acquisition.is_b0.any():
        return 1.0
    # Water of many mobilities, and the noise floor, make the decay slower than
    # exponential, so it is matched with a typical voxel's and not with a line.
    scales = np.geomspace(0.05, 8, 200)
    exponent = np.outer(scales * _TYPICAL_MD, acquisition.bvals)
    typical = (1 + exponent / 2) ** -2.0
    observed = np.median(sample / np.abs(sample).mean(axis=1, keepdims=True), axis=0)
    match = typical @ observed / np.linalg.norm(typical, axis=1)
    scale = float(scales[match.argmax()])
    return 1.0 if _LIVING_RANGE[0] < scale < _LIVING_RANGE[1] else scale


def _scaled_default(scale: float) -> Prior:
    default = Prior()
    return Prior(
        free_diffusivity=scale * default.free_diffusivity,
        excess_diffusivity=tuple(scale * np.array(default.excess_diffusivity)),
        radial_diffusivity=tuple(scale * np.array(default.radial_diffusivity)),
    )


def _updated(
    prior: Prior, start: Prior, results: Results, values: Floats, precisions: Floats
) -> Prior:
    """Take one step towards the greatest marginal likelihood, by MacKay's updates."""
    index = np.arange(values.shape[1])
    sizes = at.N_SHARED + at.PER_KERNEL * results.ledger[:, at.N_KERNELS, None]
    present = (index < sizes) & (sizes > at.N_SHARED)
    precisions[:, index, index] = precisions[:, index, index] * (1 + 1e-9) + ~present
    variances = np.linalg.inv(precisions)[:, index, index]
    table, start_table = prior_table(prior, 1), prior_table(start, 1)

    def learn(column: int, anchor: float, most: float) -> Floats:
        like = index == column
        if column >= at.N_SHARED:
            like = (index >= column) & ((index - column) % at.PER_KERNEL == 0)
        if column == _FAN:
            like |= np.roll(like, at.FAN_CROSS - at.FAN_PLUS)
        centre, precision = table[[at.MEAN, at.PRECISION], column]
        offsets = values[present & like] - centre
        weights = 1 / (1 + offsets**2 * precision / TAIL_DOF)
        # 1 for a value that the data fixed, 0 for one that the prior did.
        known = np.clip(1 - weights * variances[present & like] * precision, 0, 1)

        pull = anchor * len(offsets)
        slope = weights @ offsets + pull * (start_table[at.MEAN, column] - centre)
        step = slope / (weights @ known + pull + _ANCHOR * len(offsets) + 1)
        scatter = weights @ offsets**2 + _WIDTH_INERTIA / precision
        width = np.sqrt(scatter / (known.sum() + _WIDTH_INERTIA))
        least = _LEAST_WIDTH * start_table[at.PRECISION, column] ** -0.5
        return np.array([np.clip(centre + step, centre / 3, most), max(width, least)])

    unit = diffusivity_unit(prior)
    spread, spread_width = learn(_SPREAD, _ANCHOR, MAX_SPREAD)
    return dataclasses.replace(
        prior,
        excess_diffusivity=tuple(unit * learn(_EXCESS, _ANCHOR, 3.5)),
        radial_diffusivity=tuple(unit * learn(_RADIAL, _ANCHOR, 3.0)),
        dispersion=tuple(np.degrees([np.arcsin(spread), spread_width])),
        fanning=np.degrees(learn(_FAN, _ANCHOR, 0.0)[1]),
        restriction=tuple(learn(at.RESTRICTION, _ANCHOR, 5.0)),
        stationary_fraction=tuple(learn(at.STATIONARY, _ANCHOR, 1.0)),
    )


def _noise_level(results: Results, n_weighted: int) -> tuple[float, float] | None:
    """Return the typical sigma, and how much it truly varies between voxels."""
    estimates = results.voxels[:, at.NOISE]
    if not estimates.any():
        return None
    low, middle, high = np.log(np.quantile(estimates[estimates > 0], [0.16, 0.5, 0.84]))
    sampling_variance = 0.5 / max(n_weighted - 10, 1)
    variation = np.sqrt(max(((high - low) / 2) ** 2 - sampling_variance, 0) + 0.08**2)
    return float(np.exp(middle)), float(np.exp(middle) * variation)
