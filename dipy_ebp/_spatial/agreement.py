"""Learning how far the voxels of a scan agree with their neighbours."""

import numpy as np
from scipy.special import expit, logit

from dipy_ebp._core.arrays import Floats
from dipy_ebp._results.angular import angular_patterns
from dipy_ebp._results.predict import residuals
from dipy_ebp._spatial.second_pass import Agreement, Neighbourhood, SecondPass

_JITTERS = np.radians([2, 4, 8, 16])


def learn_agreement(
    second_pass: SecondPass, sample: Neighbourhood, distance: float
) -> Agreement:
    """Return the agreement under which the sample's own signals are most probable.

    Neighbours are `distance` measured voxels apart. Further ones show less of the
    errors that a scan's voxels share, about in proportion.
    """
    correlation = distance * _correlation(second_pass, sample)
    _, supports = second_pass.fit(sample, 0.5, _JITTERS, correlation)
    _, share, jitter = max(
        (*_likeliest_share(support), jitter)
        for support, jitter in zip(supports.T, _JITTERS, strict=True)
    )
    return Agreement(share, jitter, correlation)


def _correlation(second_pass: SecondPass, sample: Neighbourhood) -> float:
    """Return the typical correlation of a voxel's residual with its neighbours'."""
    acquisition, model = second_pass.acquisition, second_pass.solver.signal_model
    errors = residuals(model, acquisition, sample.first, sample.data)
    patterns, sizes = angular_patterns(errors, acquisition.isotropic_basis())
    fitted = (sizes > 0) & (sample.first.voxels["S0"] > 0)

    weights = np.exp(-0.5 * np.sum(second_pass.offsets**2, axis=1))
    weights = weights * (sample.neighbours >= 0) * fitted[sample.neighbours]
    own, theirs = patterns[sample.centres], patterns[sample.neighbours]
    sums, totals = np.einsum("vi,vji,vj->v", own, theirs, weights), weights.sum(axis=1)
    heard = totals > 0
    return max(float(np.median(sums[heard] / totals[heard])), 0) if heard.any() else 0


def _likeliest_share(support: Floats) -> tuple[float, float]:
    """Return the greatest log likelihood, and the share that has it, by EM."""
    share = 0.5
    for _ in range(50):
        # A fifth of a voxel, undecided, keeps the share from 0 and 1.
        share = (expit(logit(share) + support).sum() + 0.1) / (len(support) + 0.2)
    return np.logaddexp(np.log(share) + support, np.log1p(-share)).sum(), share
