"""Where learning starts: the default prior, unless the tissue is far from it."""

from dataclasses import replace

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Columns
from dipy_ebp._solver.kernel import tissue_signal
from dipy_ebp._solver.refined.prior_table import diffusivity_unit
from dipy_ebp._solver.refined.solver import RefinedSolver

LEAST_SAMPLE = 10
LEAST_LIVING_SCALE = 0.6

_DEFAULT = Prior()
_LEAST_LIVING_EXCESS = 2.5  # over the radial diffusivity
_PUREST = 0.05  # the share of the sample that shows what a whole bundle is like
_FEW = 100  # voxels, which suffice to show a plain gain
_PLAIN_GAIN = 0.95  # a ratio of residuals

# In weakly anisotropic tissue, as a newborn's is, few crossings are placed well enough
# to be chosen on their evidence alone. Learning starts from higher odds of them.
_WEAK_COUNTS = (0.22, 0.12, 0.53, 0.13)


def rough_scale(acquisition: Acquisition, sample: Floats) -> float:
    """Return how fast the tissue diffuses relative to a living brain, at most 1."""
    scales = np.geomspace(0.05, 1, 100)
    typical = tissue_signal(
        np.outer(scales * diffusivity_unit(_DEFAULT), acquisition.bvals)
    )
    sample = sample / acquisition.gains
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


def _purest(kernels: Columns) -> tuple[float, float]:
    """Return the excess and radial diffusivity of the most anisotropic kernels.

    Ranked by their excess, those mixed with CSF can come first. Ranked by their excess
    over their axial diffusivity, slow grey matter can. The sharper result is kept.
    """
    radials, excesses = kernels["rd"], kernels["ad"] - kernels["rd"]
    strength, candidates = kernels["fractions"] * excesses, []
    for ranking in strength, strength / kernels["ad"]:
        purest = np.argsort(ranking)[-max(int(_PUREST * len(ranking)), LEAST_SAMPLE) :]
        candidates.append([float(np.median(d[purest])) for d in (excesses, radials)])
    excess, radial = min(candidates, key=lambda pair: pair[1] / pair[0])
    return excess, radial


def _with_tissue_water(
    prior: Prior,
    acquisition: Acquisition,
    sample: Floats,
    deviations: Floats | None,
    rician: bool,
) -> Prior:
    """Speed the tissue water up if the sample holds water that it cannot match.

    The bath about a specimen is such water, and round kernels would stand in for it.
    The gain must be plain, since the sample lacks the grey matter that would lose.
    """
    ratios = prior.tissue_water_ratio * 1.2 ** np.arange(4)
    priors = [replace(prior, tissue_water_ratio=ratio) for ratio in ratios]
    solvers = (RefinedSolver(acquisition, each, rician) for each in priors)
    errors = np.array(
        [np.median(s.fit(sample, None, deviations).voxels["rmse"]) for s in solvers]
    )
    return priors[errors.argmin()] if errors.min() < _PLAIN_GAIN * errors[0] else prior


def first_guess(
    acquisition: Acquisition, sample: Floats, deviations: Floats | None, rician: bool
) -> Prior:
    """Return the default prior, scaled or moved for tissue unlike a living adult's."""
    if not acquisition.shows_decay:
        return _DEFAULT
    scale = rough_scale(acquisition, sample)
    if scale > LEAST_LIVING_SCALE:
        scale = 1.0
    unit = scale * diffusivity_unit(_DEFAULT)
    vague = Prior(
        free_diffusivity=scale * _DEFAULT.free_diffusivity,
        excess_diffusivity=(0.5 * unit, 2 * unit),
        radial_diffusivity=(0.3 * unit, unit),
        dispersion=(_DEFAULT.dispersion[0], 1.0),
    )
    solver = RefinedSolver(acquisition, vague, rician, 1)
    kernels = solver.fit(sample, None, deviations).kernels
    excess, radial = _DEFAULT.excess_diffusivity[0], _DEFAULT.radial_diffusivity[0]
    prior = _scaled(scale, scale * excess, scale * radial)
    if len(kernels["rd"]) >= LEAST_SAMPLE:
        excess, radial = _purest(kernels)
        if excess < _LEAST_LIVING_EXCESS * radial:
            prior = replace(
                _scaled(scale, excess, radial), fascicle_counts=_WEAK_COUNTS
            )
    if not acquisition.spans_b_values:
        return prior
    few = slice(_FEW)
    bent = None if deviations is None else deviations[few]
    return _with_tissue_water(prior, acquisition, sample[few], bent, rician)
