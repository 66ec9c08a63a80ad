"""A `Prior` in the solver's units and layout."""

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import MAX_SPREAD, Prior
from dipy_ebp._solver import layout as at

_MAX_FAN = 0.15  # like MAX_SPREAD, it keeps a kernel's axis its main direction
_MAX_SIGMA_DOF = 100.0

# These two stay wide: any voxel of a scan may hold grey matter or CSF.
_TISSUE_WATER = (0.0, 0.4)
_FREE_WATER = (0.05, 0.15)


def diffusivity_unit(prior: Prior) -> float:
    """Return the solver's unit of diffusivity, in mm²/s."""
    return prior.free_diffusivity / at.ISOTROPIC_DIFFUSIVITIES[at.FREE_WATER]


def noise_belief(prior: Prior) -> tuple[float, float]:
    """Return the expected sigma, 0 if unknown, and its worth in measurements."""
    if prior.sigma is None:
        return 0.0, 0.0
    centre, width = prior.sigma
    return centre, min(0.5 * (centre / width) ** 2, _MAX_SIGMA_DOF)


def prior_table(prior: Prior, max_kernels: int) -> Floats:
    """Return each solver parameter's mean, precision and bounds."""
    unit, inf = diffusivity_unit(prior), np.inf
    excess = np.divide(prior.excess_diffusivity, unit)
    spread, spread_width = np.radians(prior.dispersion)
    shared = [
        (*prior.stationary_fraction, 0, inf),
        (*_TISSUE_WATER, 0, inf),
        (*_FREE_WATER, 0, inf),
        (*prior.restriction, 0, 5),
    ]
    kernel = [
        (0, inf, 0, inf),
        (*excess, 0.2 * excess[0], 3.5),
        (*np.divide(prior.radial_diffusivity, unit), 0, 3),
        (np.sin(spread), spread_width, 0, MAX_SPREAD),
        *2 * [(0, np.radians(prior.fanning), -_MAX_FAN, _MAX_FAN)],
        *2 * [(0, inf, -1, 1)],
    ]
    table = np.array(shared + max_kernels * kernel, dtype=float).T.copy()
    table[at.PRECISION] **= -2
    return table
