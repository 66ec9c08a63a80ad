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


def sigma_dof(prior: Prior) -> float:
    """Return how many measurements the prior's noise level is worth."""
    if prior.sigma is None:
        return 0.0
    centre, width = prior.sigma
    return 0.5 * (centre / width) ** 2


def size_costs(prior: Prior, max_kernels: int) -> Floats:
    """Return the costs of each number of kernels, with or without neighbours."""
    k, balance = np.arange(1, max_kernels + 1), constants.BALANCE
    # The log of Dirichlet's density at even shares.
    even = gammaln((balance + 1) * k) - k * (gammaln(balance + 1) + balance * np.log(k))
    strictness = prior.crossing_threshold - Prior.crossing_threshold
    costs = strictness * (k - 1) - 2 * even
    if prior.sigma is not None:
        costs += constants.SMOOTH_NOISE * np.log(prior.noise_inflation)
    return np.r_[0, costs]


def count_costs(prior: Prior, max_kernels: int) -> Floats:
    """Return the cost of each number of kernels, in any order, for a voxel alone."""
    counts, last = np.arange(max_kernels + 1), len(prior.fascicle_counts) - 1
    chances = np.array(prior.fascicle_counts)[np.minimum(counts, last)]
    chances *= constants.EACH_FURTHER ** np.maximum(counts - last, 0)
    return size_costs(prior, max_kernels) - 2 * (np.log(chances) + gammaln(counts + 1))


def prior_table(prior: Prior, max_kernels: int) -> Floats:
    """Return each solver parameter's mean, precision and bounds."""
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
        (0, inf, 0, inf),
        (*excess, 0.2 * excess[0], 3.5),
        (*np.divide(prior.radial_diffusivity, unit), 0, 3),
        (np.sin(spread), spread_width, 0, MAX_SPREAD),
        *2 * [(0, np.radians(prior.fanning), -MAX_SPREAD / 2, MAX_SPREAD / 2)],
        *2 * [(0, inf, -1, 1)],
    ]
    table = np.array(shared + max_kernels * kernel, dtype=float).T.copy()
    table[at.PRECISION] **= -2
    # A Gaussian of these precisions is as high as a flat prior: on weights from 0 to 1,
    # and on the hemisphere.
    flat = np.zeros(at.PER_KERNEL)
    flat[[at.WEIGHT, at.TILT_U, at.TILT_V]] = 2 * np.pi, 1, 1
    whole = (
        table[at.PRECISION] + np.r_[np.zeros(at.N_SHARED), np.tile(flat, max_kernels)]
    )
    return np.vstack([table, whole])
