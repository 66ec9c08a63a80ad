"""The fascicles that each voxel's neighbours propose to it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import MAX_FASCICLES, Tables
from dipy_ebp._results.predict import predict_signal, residuals
from dipy_ebp._solver import pooling
from dipy_ebp._solver.interface import SignalModel
from dipy_ebp._solver.odf import CONE_IN_DEVIATIONS
from dipy_ebp._solver.refined import guided
from dipy_ebp._solver.refined.prior_table import MAX_FAN
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp._solver.simd import aligned, aligned_zeros
from dipy_ebp._spatial.lattice import OFFSETS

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
        signal_model: SignalModel,
        voxel_size: Floats,
    ) -> None:
        self.acquisition, self.signal_model = acquisition, signal_model
        self.isotropic = acquisition.isotropic_basis()
        # A Gaussian of distance, as wide as a voxel's shortest side.
        self.remoteness = 0.5 * np.sum(
            (OFFSETS * voxel_size / voxel_size.min()) ** 2, 1
        )
        # The first fit has already taken out faults and the noise floor.
        prior = replace(
            prior,
            sigma=None,
            outlier_rate=min(prior.outlier_rate, Prior.outlier_rate),
            fanning=_POOLED_FANNING * prior.fanning,
        )
        self.solver = RefinedSolver(acquisition, prior, rician=False)

    def __call__(self, around: Neighbourhood, shared_noise: float) -> Proposals:
        """Return the proposals, given the scan's `shared_noise`."""
        pooled, levels = self._pool(around)
        batch = self.solver.new_batch(pooled, _POOLED_MISFIT * levels[pooling.SIGMA])
        # Errors that neighbours share, as motion and eddy currents are, do not average
        # away and can pass for a crossing. One must be placed that much more closely.
        setup, dependence = self.solver.setup, 1 + _TYPICAL_COUNT * shared_noise
        setup = setup._replace(useful_angle=setup.useful_angle / dependence)
        fits = self.solver.run(batch, setup)
        return Proposals(_listed(fits), fits.voxels["S0"] > 0)

    def shared_noise(self, around: Neighbourhood) -> float:
        """Return the typical correlation of a centre's noise with its neighbours'."""
        levels = self._pool(around)[1]
        shared = levels[pooling.SHARED, levels[pooling.SIGMA] > 0]
        return max(float(np.median(shared)), 0.0) if len(shared) else 0.0

    def _pool(self, around: Neighbourhood) -> tuple[Floats, Floats]:
        count, n_measurements = len(around.centres), around.data.shape[1]
        pooled = aligned_zeros(count, n_measurements)
        levels = np.zeros((pooling.N_LEVELS, count))
        pooling.pool(
            self._patch(around),
            around.centres,
            around.neighbours,
            self.remoteness,
            np.zeros(len(OFFSETS)),
            pooled,
            levels,
        )
        return pooled[:, :n_measurements].copy(), levels

    def _patch(self, around: Neighbourhood) -> pooling.Patch:
        first, model = around.first, self.signal_model
        errors = residuals(model, self.acquisition, first, around.data)
        errors[~np.isfinite(errors)] = 0
        everywhere, model = np.ones(len(first), bool), model._replace(noise_floor=False)
        clean = predict_signal(
            model, self.acquisition, first, everywhere, first.voxels["S0"]
        )
        rough = self._angular(errors)
        lengths = np.sqrt(np.einsum("vi,vi->v", rough, rough))
        rough /= np.where(lengths, lengths, 1)[:, None]
        signals = map(aligned, (clean + errors, self._angular(clean), rough))
        return pooling.Patch(*signals, first.voxels["sigma"])  # type: ignore[call-arg]

    def _angular(self, signals: Floats) -> Floats:
        # Not by BLAS, whose rounding depends on its threads.
        means = np.einsum("vi,ik->vk", signals, self.isotropic)
        return signals - np.einsum("vk,ik->vi", means, self.isotropic)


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

    voxels = np.flatnonzero(fits.voxels["doubtful_weight"])
    last = voxels, counts[voxels]
    dirs[last], cones[last] = fits.voxels["doubtful_dir"][voxels], _DOUBTFUL_CONE
    rows[(*last, guided.CHANCE)] = _DOUBTFUL
    rows[(*last, guided.WEIGHT)] = fits.voxels["doubtful_weight"][voxels] / _DOUBTFUL
    rows[..., guided.AXIS : guided.AXIS + 3] = dirs
    rows[..., guided.VARIANCE] = (np.radians(cones) / CONE_IN_DEVIATIONS) ** 2
    return rows
