"""Fitting voxels again, with the mean of their neighbours as a prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from dipy_ebp._core import constants
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.deviations import in_frame
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.bundles import bundles_of, shared_parameters
from dipy_ebp._solver.nonlinearity import writable_table
from dipy_ebp._solver.output import new_output
from dipy_ebp._solver.refined.guided import Guide, Setups, guide_batch
from dipy_ebp._solver.refined.pooling import Patch, Pool, pool
from dipy_ebp._solver.refined.prior_table import count_costs, size_costs
from dipy_ebp._solver.refined.search import new_search
from dipy_ebp._solver.refined.solver import RefinedSolver, thread_scratch
from dipy_ebp._solver.simd import aligned_zeros
from dipy_ebp._spatial.lattice import OFFSETS

# What the first pass keeps of each voxel's `Batch`, for the second.
_KEPT = "usual_sigmas", "costs", "chances", "directions"


class Neighbourhood(NamedTuple):
    """Some voxels, and all that is needed to fit them again. It is one task."""

    data: Floats  # of the centres and their neighbours
    sigmas: Floats | None
    first: Tables
    centres: Integers
    neighbours: Integers  # (centres, offsets), or -1


class Agreement(NamedTuple):
    """How far the voxels of a scan agree with their neighbours."""

    share: float  # of the voxels that continue their neighbours' fascicles
    jitter: float  # the standard deviation of each tilt from those, in radians
    correlation: float  # of neighbours' residuals


def first_pass(
    solver: RefinedSolver,
    data: Floats,
    sigmas: Floats | None,
    deviations: Floats | None,
) -> Tables:
    """Fit voxels on their own, and keep what the second pass must know of that."""
    batch = solver.new_batch(data, sigmas, deviations)
    tables = solver.run(batch)
    tables.voxels.update({name: getattr(batch, name) for name in _KEPT})
    return tables


def unaided(first: Tables) -> Tables:
    """Return the first pass as the result, for a scan whose neighbours are no help."""
    for name in _KEPT:
        del first.voxels[name]
    first.voxels["like_neighbours"] = np.zeros(len(first))
    return first


class SecondPass:
    """Fits the centres of neighbourhoods. It pickles, and threads may share it."""

    def __init__(
        self,
        acquisition: Acquisition,
        solver: RefinedSolver,
        prior: Prior,
        voxel_size: Floats,
    ) -> None:
        self.acquisition, self.solver, self.prior = acquisition, solver, prior
        self.voxel_size = voxel_size
        self.offsets = _turned(OFFSETS * voxel_size / voxel_size.min(), solver.axes.T)
        alone = solver.setup
        # The mean has no noise floor, and the threshold applies once, to the voxel.
        usual = replace(prior, sigma=None, crossing_threshold=Prior.crossing_threshold)
        of_mean = alone._replace(
            count_costs=count_costs(usual, alone.max_kernels),
            fan_dof=constants.POOLED_FAN_DOF,
            rician=False,
        )
        continuing = alone._replace(
            count_costs=size_costs(prior, alone.max_kernels),
            constants=constants.as_record(FAINT=constants.FAINT_PROPOSED),
            unresolved=float(np.radians(constants.UNRESOLVED_ANGLE)) ** 2,
        )
        self.setups = Setups(alone, of_mean, continuing)

    def spaced(self, steps: Integers) -> "SecondPass":
        """Return the second pass for neighbours that lie so many voxels apart."""
        spacing = steps * self.voxel_size
        return SecondPass(self.acquisition, self.solver, self.prior, spacing)

    def __call__(self, agreement: Agreement, *task: object) -> Tables:
        """Fit a neighbourhood that is given field by field, as engines do."""
        share, jitter, correlation = agreement
        around = Neighbourhood._make(task)
        tables, support = self.fit(around, share, np.array([jitter]), correlation)
        tables.voxels["like_neighbours"] = expit(logit(share) + support[:, 0])
        return tables

    def fit(
        self, around: Neighbourhood, share: float, jitters: Floats, correlation: float
    ) -> tuple[Tables, Floats]:
        """Return the results, and the log Bayes factors for continuing, by jitter."""
        table, patch = writable_table(self.solver.setup.table), self._patch(around)
        setups = Setups(*(each._replace(table=table) for each in self.setups))
        setup, centres = setups.alone, around.centres
        work, search, posterior = thread_scratch(setup)
        (count, n_measurements), n_centres = around.data.shape, len(centres)
        means = Pool(
            signals=np.zeros((n_centres, n_measurements)),
            sigmas=np.zeros(n_centres),
            mended=aligned_zeros(count, n_measurements, np.float32),
            weights=np.zeros((count, len(OFFSETS))),
            mean=aligned_zeros(1, n_measurements),
        )
        pool(setup, work, patch, around.neighbours, self.offsets, means)

        known = None if around.sigmas is None else around.sigmas[centres]
        batch = self.solver.new_batch(around.data[centres], known)._replace(
            deviations=patch.deviations[centres if len(patch.deviations) else slice(0)],
            outliers=patch.outliers[centres],
            **{name: around.first.voxels[name][centres] for name in _KEPT},
        )
        # Denoising correlates residuals too, but the noise level allows for that.
        shared = (correlation / self.prior.noise_inflation) ** 2
        guide = Guide(
            signals=means.signals,
            sigmas=means.sigmas,
            discount=float(np.exp(-0.5 * constants.SHARED_THRESHOLD * shared)),
            jitters=jitters**2,
            log_odds=float(logit(share)),
            patch=patch,
            centres=centres,
            search=new_search(n_measurements, setup.max_kernels),
            chances=np.zeros((2, setup.max_kernels + 1)),
            support=np.full((n_centres, len(jitters)), -np.inf),
        )
        output = new_output(n_centres, setup.max_kernels)
        guide_batch(setups, work, search, posterior, guide, batch, output)
        return self.solver.tabulate(batch, output), guide.support

    def _patch(self, around: Neighbourhood) -> Patch:
        first, axes = around.first, self.solver.axes.T
        kernels = bundles_of(first, "kernels", slice(None))
        return Patch(
            self.solver.levelled(around.data),
            in_frame(first.voxels.get("grad_dev"), self.solver.axes),
            first.outliers(around.data.shape[1]),
            first.voxels["S0"],
            first.voxels["sigma"],
            shared_parameters(first),
            kernels._replace(
                dirs=_turned(kernels.dirs, axes),
                fan_dirs=_turned(kernels.fan_dirs, axes),
            ),
        )


def _turned(vectors: Floats, axes: Floats) -> Floats:
    """Return the vectors whose components along the rows of `axes` are given."""
    # Not by BLAS, whose rounding depends on the size of the batch.
    return np.einsum("...i,ij->...j", vectors, np.ascontiguousarray(axes))
