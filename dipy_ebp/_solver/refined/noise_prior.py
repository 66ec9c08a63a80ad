"""The prior on a voxel's noise level."""

import math

import numpy as np

from dipy_ebp._core.arrays import Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.refined.setup import Setup

_TINY_SIGMA = 1e-6  # a little above the rounding of single precision
_USUAL_SIGMA = 1 / 30
_ENOUGH_FOR_SIGMA = 16  # measurements


@compiled
def _weighted_moments(setup: Setup, signals: Table) -> tuple[float, float]:
    """Return the mean and the mean square of the weighted samples."""
    count = first = second = 0.0
    for i in range(setup.table.n_b0, len(setup.table.order)):
        sample = np.float64(signals[at.MEASURED, i])
        count, first, second = (
            count + signals[at.USED, i],
            first + sample,
            second + sample**2,
        )
    return first / count, second / count


@compiled
def set_noise_prior(setup: Setup, work: Workspace, known: float, usual: float) -> None:
    """Start from a `known` level, or the scan's `usual` one. Either may be zero.

    A known level is only the least that the fit reckons with: misfit adds to it. So is
    the level in a denoised scan, whose residual shows only a part of it.
    """
    known = min(known, 1 / _TINY_SIGMA)  # or its square could overflow
    noise, least, dof = work.noise, known, setup.sigma_dof
    mean, power = _weighted_moments(setup, work.signals)
    # A level above the signal, or far above its scatter, came from another scan.
    hidden = usual * setup.noise_inflation
    if not known and usual < hidden < math.sqrt(power):
        least = hidden
    if usual * usual > 9.0 * (power - mean * mean):
        usual = 0.0
    if usual == 0.0:
        # A small table cannot measure its own noise, and leans on a common level.
        lacking = _ENOUGH_FOR_SIGMA - noise[at.N_USED]
        usual, dof = (known or _USUAL_SIGMA, lacking) if lacking > 0 else (0.0, 1.0)
    noise[at.SIGMA] = noise[at.PRIOR_SIGMA] = max(usual, _TINY_SIGMA)
    noise[at.PRIOR_DOF], noise[at.LEAST_SIGMA] = dof, max(least, _TINY_SIGMA)
    # Rician noise alone has a power of 2 sigma**2. Without this ceiling, a floor above
    # the signal would enlarge the residual, and so itself, without end.
    ceiling = max(math.sqrt(power / 2), noise[at.SIGMA]) if setup.rician else math.inf
    noise[at.MOST_SIGMA] = known or ceiling
