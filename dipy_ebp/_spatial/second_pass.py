"""Fitting voxels again, with the fascicles that their neighbours propose."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.refined.guided import VARIANCE
from dipy_ebp._solver.refined.search import COST
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp._spatial.blending import blend
from dipy_ebp._spatial.proposals import Neighbourhood, Proposals, Proposer

# Less than the first would be learned only because a voxel picks like neighbours.
_WOBBLES = np.radians([4, 8, 16])
_EM_STEPS = 50


class Agreement(NamedTuple):
    """How far the voxels of a scan agree with their neighbours."""

    share: float  # of the voxels that hold their neighbours' fascicles, and no other
    wobble: float  # the standard deviation of each tilt from those, in radians
    shared_noise: float  # the correlation of neighbours' noise


def first_pass(solver: RefinedSolver, data: Floats, sigmas: Floats | None) -> Tables:
    """Fit voxels on their own, and keep what the second pass must know of that."""
    batch = solver.new_batch(data, sigmas)
    tables = solver.run(batch)
    tables.voxels["verdicts"] = batch.verdicts
    return tables


def learn_agreement(
    solver: RefinedSolver, proposer: Proposer, sample: Neighbourhood
) -> Agreement:
    """Return the agreement under which the sample's own signals are most probable."""
    shared_noise = proposer.shared_noise(sample)
    proposals = proposer(sample, shared_noise)
    wobble = max(_share(solver, sample, proposals, each) for each in _WOBBLES)[2]
    # A voxel picks the neighbours that resemble it, so even strangers would seem to
    # agree with it. The share is therefore learned without that choice.
    blind = proposer(sample, shared_noise, choosy=False)
    return Agreement(_share(solver, sample, blind, wobble)[1], wobble, shared_noise)


def _share(
    solver: RefinedSolver, sample: Neighbourhood, proposals: Proposals, wobble: float
) -> tuple[float, float, float]:
    """Return the log likelihood, the share of agreeing voxels, and the wobble.

    The share is the likeliest one, and the order lets `max` choose between wobbles.
    """
    support, share = _follow(solver, sample, proposals, wobble)[2][proposals.heard], 0.5
    for _ in range(_EM_STEPS):
        share = (expit(logit(share) + support).sum() + 1) / (len(support) + 2)
    return np.logaddexp(np.log(share) + support, np.log1p(-share)).sum(), share, wobble


def second_pass(
    solver: RefinedSolver, proposer: Proposer, agreement: Agreement, *task: object
) -> Tables:
    """Fit the centres of a neighbourhood, which is given field by field."""
    around = Neighbourhood._make(task)
    proposals = proposer(around, agreement.shared_noise)
    own, guided, support = _follow(solver, around, proposals, agreement.wobble)
    # Noise that the neighbours share with the voxel has been counted twice.
    guided.fascicles["cone_angles"] *= 1 + agreement.shared_noise
    return blend(own, guided, expit(logit(agreement.share) + support))


def unaided(first: Tables) -> Tables:
    """Return the first pass as the result, for a scan whose neighbours are no help."""
    del first.voxels["verdicts"]
    first.voxels["like_neighbours"] = np.zeros(len(first))
    return first


def _follow(
    solver: RefinedSolver, around: Neighbourhood, proposals: Proposals, wobble: float
) -> tuple[Tables, Tables, Floats]:
    """Return the centres' own and guided fits, and the log Bayes factor between."""
    own, fascicles = around.first.select(around.centres), proposals.fascicles.copy()
    fascicles[..., VARIANCE] += wobble**2
    sigmas = None if around.sigmas is None else around.sigmas[around.centres]
    batch = solver.new_batch(around.data[around.centres], sigmas)._replace(
        proposals=fascicles,
        outliers=own.outliers(around.data.shape[1]),
        verdicts=own.voxels.pop("verdicts"),
    )
    guided, support = solver.run(batch), -0.5 * batch.verdicts[:, COST]
    sound = proposals.heard & (guided.voxels["S0"] > 0) & np.isfinite(support)
    return own, guided, np.where(sound, support, -np.inf)
