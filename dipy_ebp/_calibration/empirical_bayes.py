"""One step of fitting the prior to the posteriors of many voxels.

A scan's voxels share their misfit, so a thousand of them are not a thousand independent
witnesses. Every quantity is therefore drawn back to its start by a fixed share of the
sample, however large that is. What single voxels hardly determine then hardly moves.
"""

import dataclasses

import numpy as np

from dipy_ebp._core import constants
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.prior import Prior
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.refined.batch import Batch
from dipy_ebp._solver.refined.prior_table import diffusivity_unit, prior_tables

_MOST_AXIAL = 0.8  # of free water's diffusivity; no tissue is known to exceed it

# Each learned parameter's place in the solver's vector, for the first kernel.
_EXCESS, _RADIAL, _SPREAD, _FAN = (
    at.N_SHARED + offset for offset in (at.EXCESS, at.RADIAL, at.SPREAD, at.FAN_PLUS)
)


def improved_prior(prior: Prior, start: Prior, counts: Integers, batch: Batch) -> Prior:
    """Take one step towards the greatest marginal likelihood, by MacKay's updates.

    `batch` has been fitted under `prior`, with `counts` kernels in each voxel.
    """
    size = at.n_parameters(counts.max())
    values, index = batch.curvatures[:, -1, :size], np.arange(size)
    variances = _variances(batch.curvatures, counts, size)
    present = (index < at.N_SHARED + at.PER_KERNEL * counts[:, None]) & (counts > 0)[
        :, None
    ]
    table, start_table = prior_tables(prior, 1)[1], prior_tables(start, 1)[1]

    def learn(column: int) -> Floats:
        like = index == column
        if column >= at.N_SHARED:
            like = (index >= column) & ((index - column) % at.PER_KERNEL == 0)
        if column == _FAN:
            like |= np.roll(like, at.FAN_CROSS - at.FAN_PLUS)
        centre, precision, most = table[[at.MEAN, at.PRECISION, at.UPPER], column]
        offsets = values[present & like] - centre
        squares = offsets**2
        if column == _FAN:  # its two components follow one bivariate t
            squares = squares.reshape(-1, 2).sum(axis=1).repeat(2)
        weights = 1 / (1 + squares * precision / constants.TAIL_DOF)
        # 1 for a value that the data fixed, 0 for one that the prior did.
        known = np.clip(1 - weights * variances[present & like] * precision, 0, 1)

        pull = constants.CENTRE_PULL * len(offsets)
        slope = weights @ offsets + pull * (start_table[at.MEAN, column] - centre)
        # Parameters trade against each other, so whole steps in all would overshoot.
        step = 0.7 * slope / (weights @ known + 2 * pull + 1)
        apparent = np.sqrt((weights @ offsets**2 + 1 / precision) / (known.sum() + 1))
        usual = start_table[at.PRECISION, column] ** -0.5
        trust = known.sum() / (known.sum() + constants.WIDTH_PULL * len(offsets) + 1)
        width = usual * (apparent / usual) ** trust
        return np.array([np.clip(centre + step, centre / 3, most), width])

    unit, most_axial = diffusivity_unit(prior), _MOST_AXIAL * prior.free_diffusivity
    excess, radial = unit * learn(_EXCESS), unit * learn(_RADIAL)
    radial[0] = min(radial[0], 0.9 * most_axial)
    excess[0] = min(excess[0], most_axial - radial[0])
    spread, spread_width = learn(_SPREAD)
    dispersion = np.degrees([np.arcsin(spread), spread_width])
    return dataclasses.replace(
        prior,
        excess_diffusivity=tuple(excess),
        radial_diffusivity=tuple(radial),
        dispersion=tuple(
            np.minimum(dispersion, (constants.MOST_DISPERSION, start.dispersion[1]))
        ),
        fanning=min(np.degrees(learn(_FAN)[1]), constants.MOST_FANNING),
        restriction=tuple(learn(at.RESTRICTION)),
        stationary_fraction=tuple(np.minimum(learn(at.STATIONARY), 1)),
        fascicle_counts=_fascicle_counts(start, batch.chances),
        outlier_rate=max(float(batch.outliers.mean()), start.outlier_rate),
    )


def _variances(posteriors: Floats, counts: Integers, size: int) -> Floats:
    """Return the posterior variance of each parameter that a voxel has."""
    variances = np.zeros((len(counts), size))
    for count in np.unique(counts[counts > 0]):
        own = at.n_parameters(count)
        precisions = posteriors[counts == count, :own, :own] * (1 + 1e-9 * np.eye(own))
        variances[counts == count, :own] = np.linalg.inv(precisions).diagonal(0, 1, 2)
    return variances


def _fascicle_counts(start: Prior, chances: Floats) -> tuple[float, ...]:
    """Return how common each count is. A sample of bundles says nothing of none."""
    none, *usual = start.fascicle_counts
    sizes = np.arange(chances.shape[1]).clip(max=len(usual))
    seen = np.bincount(sizes, chances.sum(axis=0), 1 + len(usual))[1:]
    shares = seen * sum(usual) / max(seen.sum(), 1) + np.array(usual)
    return (none, *(shares * sum(usual) / shares.sum()))
