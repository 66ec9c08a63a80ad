"""A `Prior` in the solver's units and layout."""

import numpy as np
from scipy.special import gammaln

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import MAX_SPREAD, Prior
from dipy_ebp._solver import layout as at


def diffusivity_unit(prior: Prior) -> float:
    """Return the solver's unit of diffusivity, in mm²/s."""
    return prior.free_diffusivity / at.FREE_DIFFUSIVITY


def count_costs(prior: Prior, max_kernels: int) -> Floats:
    """Return the cost of each number of kernels, in any order."""
    counts, last = np.arange(max_kernels + 1), len(prior.fascicle_counts) - 1
    chances = np.array(prior.fascicle_counts)[np.minimum(counts, last)]
    # Each fascicle beyond three is as rare again as three are.
    chances *= chances[-1] ** np.maximum(counts - last, 0)
    strictness = prior.crossing_threshold - Prior.crossing_threshold
    costs = strictness * np.maximum(counts - 1, 0)
    return costs - 2 * (np.log(chances) + gammaln(counts + 1))


def denoising_costs(prior: Prior, max_kernels: int) -> Floats:
    """Return what each number of kernels costs more in a voxel of a denoised scan."""
    inflation = prior.noise_inflation if prior.sigma else 1.0
    return constants.SMOOTH_NOISE * np.log(inflation) * (np.arange(max_kernels + 1) > 0)


def prior_tables(prior: Prior, max_kernels: int, pooled: bool = False) -> Floats:
    """Return each parameter's mean, precision and bounds, by the number of kernels.

    They are for one voxel, or for the `pooled` signal of its neighbours.
    """
    weight_width = constants.POOLED_WEIGHT_WIDTH if pooled else constants.WEIGHT_WIDTH
    unit, inf = diffusivity_unit(prior), np.inf
    excess = np.divide(prior.excess_diffusivity, unit)
    spread, spread_width = np.radians(prior.dispersion)
    shared = [
        (*prior.stationary_fraction, 0, inf),
        (0, constants.TISSUE_WATER_WIDTH, 0, inf),
        (0.05, constants.FREE_WATER_WIDTH, 0, inf),
        (*prior.restriction, 0, 5),
    ]
    kernel = [
        (constants.WEIGHT, weight_width, 0, inf),
        (*excess, 0.2 * excess[0], 3.5),
        (*np.divide(prior.radial_diffusivity, unit), 0, 3),
        (np.sin(spread), spread_width, 0, MAX_SPREAD),
        *2 * [(0, np.radians(prior.fanning), -MAX_SPREAD / 2, MAX_SPREAD / 2)],
        *2 * [(0, at.ANY_DIRECTION**-0.5, -1, 1)],
    ]
    table = np.array(shared + max_kernels * kernel, dtype=float).T
    tables = np.ascontiguousarray((max_kernels + 1) * [table])
    counts = np.arange(1, max_kernels + 1)[:, None, None]
    tables[1:, : at.LOWER, at.N_SHARED :: at.PER_KERNEL] /= counts
    tables[:, at.PRECISION] **= -2
    return tables
