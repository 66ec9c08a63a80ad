"""One step of fitting the prior to the posteriors of many voxels."""

import dataclasses

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.refined.prior import TAIL_DOF
from dipy_ebp._solver.refined.prior_table import diffusivity_unit, prior_table

_ANCHOR = 0.05  # pull of a centre back to its start, as a share of the sample
_LEAST_WIDTH = 0.3  # of the start's; the sample is purer than the scan
_WIDTH_INERTIA = 5  # in voxels

# Each learned parameter's place in the solver's vector, for the first kernel.
_EXCESS, _RADIAL, _SPREAD, _FAN = (
    at.N_SHARED + offset for offset in (at.EXCESS, at.RADIAL, at.SPREAD, at.FAN_PLUS)
)


def improved_prior(
    prior: Prior, start: Prior, results: Tables, values: Floats, precisions: Floats
) -> Prior:
    """Take one step towards the greatest marginal likelihood, by MacKay's updates."""
    index = np.arange(values.shape[1])
    sizes = at.N_SHARED + at.PER_KERNEL * results.counts("kernels")[:, None]
    present = (index < sizes) & (sizes > at.N_SHARED)
    precisions[:, index, index] = precisions[:, index, index] * (1 + 1e-9) + ~present
    variances = np.linalg.inv(precisions)[:, index, index]
    table, start_table = prior_table(prior, 1), prior_table(start, 1)

    def learn(column: int) -> Floats:
        like = index == column
        if column >= at.N_SHARED:
            like = (index >= column) & ((index - column) % at.PER_KERNEL == 0)
        if column == _FAN:
            like |= np.roll(like, at.FAN_CROSS - at.FAN_PLUS)
        centre, precision, _, most = table[:, column]
        offsets = values[present & like] - centre
        weights = 1 / (1 + offsets**2 * precision / TAIL_DOF)
        # 1 for a value that the data fixed, 0 for one that the prior did.
        known = np.clip(1 - weights * variances[present & like] * precision, 0, 1)

        pull = _ANCHOR * len(offsets)
        slope = weights @ offsets + pull * (start_table[at.MEAN, column] - centre)
        step = slope / (weights @ known + 2 * pull + 1)
        scatter = weights @ offsets**2 + _WIDTH_INERTIA / precision
        width = np.sqrt(scatter / (known.sum() + _WIDTH_INERTIA))
        least = _LEAST_WIDTH * start_table[at.PRECISION, column] ** -0.5
        return np.array([np.clip(centre + step, centre / 3, most), max(width, least)])

    unit = diffusivity_unit(prior)
    spread, spread_width = learn(_SPREAD)
    return dataclasses.replace(
        prior,
        excess_diffusivity=tuple(unit * learn(_EXCESS)),
        radial_diffusivity=tuple(unit * learn(_RADIAL)),
        dispersion=tuple(np.degrees([np.arcsin(spread), spread_width])),
        fanning=np.degrees(learn(_FAN)[1]),
        restriction=tuple(learn(at.RESTRICTION)),
        stationary_fraction=tuple(np.minimum(learn(at.STATIONARY), 1)),
    )
