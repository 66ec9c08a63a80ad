"""How many kernels the data support. All prices are in chi-squared units."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.linalg import solve
from dipy_ebp._solver.noise import chi2_gain, telling_variance
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import dot

# The evidence that a voxel needs to have any fascicle. Noise alone reaches the strict
# threshold in about 1 voxel of 1000. In tissue so noisy that white matter itself would
# struggle to, a share of the evidence of a whole, typical fascicle will do.
_STRICT_THRESHOLD, _LEAST_THRESHOLD, _TYPICAL_SHARE = 22.0, 7.0, 0.07

# One kernel explains little of a crossing, so the first is admitted cheaply, and
# `is_anisotropic` judges them all together at the end.
_FIRST_PRICE = 5.0
_CHANCE_GAIN = 3.0  # of each further kernel
_PRICE_PER_KERNEL = 2.0
_PRICE_PER_INFORMATION, _AMPLE_INFORMATION = 1.8, 1000.0
_GREY_MATTER_PRICE = 30.0
_WHITE_MATTER_WATER = 0.35  # the isotropic share of tissue that costs nothing
_CLEAR_TISSUE = 1.5  # weighted signal, in sigmas
_MOST_UNCERTAINTY = math.radians(15)
_LEAST_SNR = 5.0  # the background of a multi-coil image has about 3


@compiled
def price(setup: Setup, values: Floats, count: int, sigma: float) -> float:
    """Return what one more kernel must gain to be kept.

    As in the Bayesian information criterion, the price grows with the logarithm of the
    information: data that can resolve crossings need not settle for weak evidence.
    """
    if count == 0:
        return _FIRST_PRICE
    resolution = setup.crossing_contrast * total_weight(values, count) / sigma
    information = math.log1p(min(resolution * resolution, _AMPLE_INFORMATION))
    growth = _PRICE_PER_INFORMATION * information + _PRICE_PER_KERNEL * (count - 1)
    return setup.crossing_threshold + growth


@compiled
def grey_matter_price(values: Floats, count: int) -> float:
    """Return the surcharge on a crossing in tissue that is largely isotropic.

    In grey matter, faint crossings seldom repeat when the measurements are halved.
    """
    water = values[at.TISSUE_WATER]
    share = water / (water + total_weight(values, count)) if count else 0.0
    return _GREY_MATTER_PRICE * max(share - _WHITE_MATTER_WATER, 0.0)


@compiled
def angular_squares(setup: Setup, signals: Floats) -> float:
    """Return the kept residual's sum of squares, less what depends on b alone.

    Mending the mean of a shell is no evidence of a direction.
    """
    squares = dot(signals, at.KEPT, signals, at.KEPT)
    for j in range(len(setup.isotropic_basis)):
        squares -= dot(setup.isotropic_basis, j, signals, at.KEPT) ** 2
    return max(squares, 0.0)


@compiled
def _has_tissue(setup: Setup, isotropic: Floats, sigma: float) -> bool:
    decay = 0.0
    for i in range(setup.table.n_b0, len(setup.table.order)):
        decay += setup.table.scheme[at.FIRST_ISOTROPIC + at.TISSUE_WATER, i]
    decay /= len(setup.table.order) - setup.table.n_b0
    tissue = isotropic[at.STATIONARY] + decay * isotropic[at.TISSUE_WATER]
    return tissue > _CLEAR_TISSUE * sigma and _LEAST_SNR * sigma < 1.0


@compiled
def is_anisotropic(
    setup: Setup, work: Workspace, count: int, squares: float, sigma: float
) -> bool:
    """Return whether the kernels beat the isotropic fit, which has these figures."""
    threshold = _STRICT_THRESHOLD
    if _has_tissue(setup, work.isotropic.values, sigma):
        typical = (setup.fascicle_contrast / sigma) ** 2
        threshold = min(max(_TYPICAL_SHARE * typical, _LEAST_THRESHOLD), threshold)
    gain = chi2_gain(squares, angular_squares(setup, work.signals), work.noise, count)
    return gain > threshold + _CHANCE_GAIN * (count - 1)


@inlined
def is_located(work: Workspace, values: Floats, count: int) -> bool:
    """Return whether the data fix the direction of a crossing's weakest kernel.

    It reads the normal matrix that refinement left. At low b, a voxel can show that it
    holds more than one direction without showing where the others lie.
    """
    if count < 2:
        return True
    weakest, size = first_parameter(0), first_parameter(count)
    for row in range(weakest, size, at.PER_KERNEL):
        weakest = row if values[row] < values[weakest] else weakest
    variance = 0.0
    for tilt in (weakest + at.TILT_U, weakest + at.TILT_V):
        for p in range(size):
            work.normal[size, p] = 1.0 if p == tilt else 0.0
            work.pinned[p], work.ridge[p] = math.nan, 1e-12 * work.normal[p, p]
        if not solve(work, size):
            return False
        variance += work.step[tilt]
    return variance * telling_variance(work.noise) < _MOST_UNCERTAINTY**2
