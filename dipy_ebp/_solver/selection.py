"""How many kernels the data support. All prices are in chi-squared units."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Floats, Problem, Workspace
from dipy_ebp._solver.noise import chi2_gain
from dipy_ebp._solver.prior import total_weight
from dipy_ebp._solver.simd import dot

STRICT_THRESHOLD = 22.0  # noise alone gains this much in about 1 voxel of 1000

# One kernel explains little of a crossing, so the first is admitted cheaply, and
# `is_anisotropic` judges them all together at the end.
_FIRST_PRICE = 5.0
_CHANCE_GAIN = 3.0  # of each further kernel
_PRICE_PER_KERNEL = 2.0
_PRICE_PER_INFORMATION, _AMPLE_INFORMATION = 1.8, 1000.0
_GREY_MATTER_PRICE = 30.0
_WHITE_MATTER_WATER = 0.35  # the isotropic share of tissue that costs nothing
_CLEAR_TISSUE = 1.5  # in sigmas


@compiled
def price(problem: Problem, values: Floats, count: int, sigma: float) -> float:
    """Return what one more kernel must gain to be kept.

    As in the Bayesian information criterion, the price grows with the logarithm of the
    information: data that can resolve crossings need not settle for weak evidence.
    """
    if count == 0:
        return _FIRST_PRICE
    resolution = problem.crossing_contrast * total_weight(values, count) / sigma
    information = math.log1p(min(resolution * resolution, _AMPLE_INFORMATION))
    growth = _PRICE_PER_INFORMATION * information + _PRICE_PER_KERNEL * (count - 1)
    return problem.crossing_threshold + growth


@compiled
def grey_matter_price(values: Floats, count: int) -> float:
    """Return the surcharge on a crossing in tissue that is largely isotropic.

    In grey matter, faint crossings seldom repeat when the measurements are halved.
    """
    water = values[at.TISSUE_WATER]
    share = water / (water + total_weight(values, count)) if count else 0.0
    return _GREY_MATTER_PRICE * max(share - _WHITE_MATTER_WATER, 0.0)


@compiled
def angular_squares(problem: Problem, signals: Floats) -> float:
    """Return the kept residual's sum of squares, less what depends on b alone.

    Mending the mean of a shell is no evidence of a direction.
    """
    squares = dot(signals, at.KEPT, signals, at.KEPT)
    for j in range(len(problem.shell_basis)):
        squares -= dot(problem.shell_basis, j, signals, at.KEPT) ** 2
    return max(squares, 0.0)


@compiled
def _has_tissue(problem: Problem, isotropic: Floats, sigma: float) -> bool:
    decay = 0.0
    for i in range(problem.n_b0, len(problem.order)):
        decay += problem.scheme[at.FIRST_ISOTROPIC + at.TISSUE_WATER, i]
    decay /= len(problem.order) - problem.n_b0
    tissue = isotropic[at.STATIONARY] + decay * isotropic[at.TISSUE_WATER]
    return tissue > _CLEAR_TISSUE * sigma


@compiled
def is_anisotropic(
    problem: Problem, work: Workspace, count: int, squares: float, sigma: float
) -> bool:
    """Return whether the kernels beat the isotropic fit, which has these figures."""
    threshold = problem.anisotropy_threshold
    if not _has_tissue(problem, work.isotropic.values, sigma):
        threshold = max(threshold, STRICT_THRESHOLD)
    gain = chi2_gain(squares, angular_squares(problem, work.signals), work.noise, count)
    return gain > threshold + _CHANCE_GAIN * (count - 1)
