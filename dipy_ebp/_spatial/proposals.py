"""The fascicles that each voxel's neighbours propose to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.prior import MAX_SPREAD, Prior
from dipy_ebp._core.tables import MAX_FASCICLES, Tables
from dipy_ebp._results.predict import residuals
from dipy_ebp._solver.odf import CONE_IN_DEVIATIONS
from dipy_ebp._solver.refined import guided
from dipy_ebp._solver.refined.pooling import Pool
from dipy_ebp._solver.refined.prior_table import MAX_FAN
from dipy_ebp._solver.refined.setup import ROUGH
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp._spatial.lattice import OFFSETS

# Noise alone puts two fits of the same tissue about 10 apart, in chi-squared units. A
# neighbour that is five times as far has a third of the weight. Were the test sharper,
# a voxel would pick the neighbours that share its noise.
_TOLERANCE = 50.0

# A mean of neighbours is less noisy than a voxel but fits no better, since its bundles
# curve and wobble. So its sigma is taken to be more than that of its noise, and its
# fans are let be wider, by these factors.
_POOLED_MISFIT = 1.3
_POOLED_FANNING = 1.4
_TYPICAL_COUNT = 8  # of the neighbours that carry the weight

# The chance that a voxel which is like its neighbours holds one of their fascicles.
_SHOWN, _DOUBTFUL = 0.98, 0.3
_DOUBTFUL_CONE = 30.0


class Neighbourhood(NamedTuple):
    """Some voxels, and all that is needed to fit them again. It is one task."""

    data: Floats  # of the centres and their neighbours
    sigmas: Floats | None
    first: Tables
    centres: Integers
    neighbours: Integers  # (centres, offsets), or -1


class Proposals(NamedTuple):
    """What the neighbours of each centre say."""

    fascicles: Floats  # as the guided fit takes them
    heard: np.ndarray  # False where no neighbour could be fitted


class Proposer:
    """Fits the mean of the neighbours that resemble a voxel, leaving the voxel out."""

    def __init__(
        self,
        acquisition: Acquisition,
        prior: Prior,
        first: RefinedSolver,
        voxel_size: Floats,
    ) -> None:
        self.acquisition, self.first = acquisition, first
        # A Gaussian of distance, as wide as a voxel's shortest side.
        steps = OFFSETS * voxel_size / voxel_size.min()
        self.remoteness = 0.5 * np.sum(steps**2, axis=1)
        # The first fit has already taken out faults and the noise floor.
        prior = replace(
            prior,
            sigma=None,
            fanning=_POOLED_FANNING * prior.fanning,
        )
        self.solver = RefinedSolver(acquisition, prior, rician=False)

    def __call__(
        self, around: Neighbourhood, shared_noise: float, choosy: bool = True
    ) -> Proposals:
        """Return the proposals, given the scan's `shared_noise`.

        Unless it is `choosy`, a voxel hears its neighbours however unlike it they are.
        """
        pool = self._pool(around, _TOLERANCE if choosy else np.inf)
        batch = self.solver.new_batch(pool.signals, _POOLED_MISFIT * pool.sigmas)
        # Errors that neighbours share, as motion and eddy currents are, do not average
        # away and can pass for a crossing. One must be placed that much more closely.
        setup, dependence = self.solver.setup, 1 + _TYPICAL_COUNT * shared_noise
        setup = setup._replace(
            useful_angle=setup.useful_angle / dependence, effort=ROUGH
        )
        fits = self.solver.run(batch, setup)
        return Proposals(_listed(fits), fits.voxels["S0"] > 0)

    def shared_noise(self, around: Neighbourhood) -> float:
        """Return the typical correlation of a centre's noise with its neighbours'."""
        pool, model = self._pool(around, _TOLERANCE), self.first.signal_model
        errors = residuals(model, self.acquisition, around.first, around.data)
        errors[~np.isfinite(errors)] = 0
        # Not by BLAS, whose rounding depends on its threads.
        basis = self.acquisition.isotropic_basis()
        errors -= np.einsum("vk,ik->vi", np.einsum("vi,ik->vk", errors, basis), basis)
        lengths = np.sqrt(np.einsum("vi,vi->v", errors, errors))
        errors /= np.where(lengths, lengths, 1)[:, None]
        own, theirs = errors[around.centres], errors[around.neighbours]
        shared = np.einsum("vi,vji,vj->v", own, theirs, pool.weights)[pool.sigmas > 0]
        return max(float(np.median(shared)), 0.0) if len(shared) else 0.0

    def _pool(self, around: Neighbourhood, tolerance: float) -> Pool:
        data, _, first, centres, neighbours = around
        return self.first.pool(
            data, first, centres, neighbours, (self.remoteness, tolerance)
        )


def _listed(fits: Tables) -> Floats:
    """Return the fascicles of the pooled fits as proposals, a doubtful one last."""
    everywhere, counts = np.ones(len(fits), dtype=bool), fits.counts("fascicles")

    def column(name: str) -> Floats:
        return fits.padded("fascicles", name, everywhere, MAX_FASCICLES)

    rows = np.zeros((len(fits), MAX_FASCICLES, guided.N_PROPOSAL_COLUMNS))
    dirs, cones, spreads = column("dirs"), column("cone_angles"), column("spreads")
    rows[..., guided.WEIGHT] = column("fractions")
    rows[..., guided.CHANCE] = _SHOWN * (rows[..., guided.WEIGHT] > 0)
    rows[..., guided.FAN] = np.minimum((spreads[..., 0] - spreads[..., 1]) / 2, MAX_FAN)
    rows[..., guided.FAN_AXIS : guided.FAN_AXIS + 3] = column("fan_dirs")
    rows[..., guided.SPREAD] = np.minimum(spreads.mean(axis=-1), MAX_SPREAD)

    voxels = np.flatnonzero(fits.voxels["doubtful_weight"])
    last = voxels, counts[voxels]
    dirs[last], cones[last] = fits.voxels["doubtful_dir"][voxels], _DOUBTFUL_CONE
    rows[(*last, guided.CHANCE)] = _DOUBTFUL
    rows[(*last, guided.WEIGHT)] = fits.voxels["doubtful_weight"][voxels] / _DOUBTFUL
    rows[..., guided.AXIS : guided.AXIS + 3] = dirs
    rows[..., guided.VARIANCE] = (np.radians(cones) / CONE_IN_DEVIATIONS) ** 2
    return rows
