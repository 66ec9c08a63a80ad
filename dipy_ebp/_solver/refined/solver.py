"""The refined pursuit, as a `Solver`."""

import threading

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import MAX_FASCICLES, Tables, concatenate
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import bundles_of, shared_parameters
from dipy_ebp._solver.interface import Path, SignalModel
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.output import as_tables, new_output
from dipy_ebp._solver.refined.batch import USUAL_SIGMA, Batch, fit_batch
from dipy_ebp._solver.refined.guided import AXIS, FAN_AXIS
from dipy_ebp._solver.refined.pooling import Patch, Pool, pool
from dipy_ebp._solver.refined.prior_table import diffusivity_unit
from dipy_ebp._solver.refined.search import Search, new_search
from dipy_ebp._solver.refined.setup import THOROUGH, Setup, make_setup
from dipy_ebp._solver.simd import aligned_zeros

_NOTHING = np.zeros((0, 0, 0))
_scratch = threading.local()


def _thread_scratch(n_measurements: int, max_kernels: int) -> tuple[Workspace, Search]:
    """Return this thread's scratch arrays, reused because DIPY fits voxel by voxel."""
    size = n_measurements, max_kernels
    if getattr(_scratch, "size", None) != size:
        _scratch.arrays = at.new_workspace(*size, np.float32), new_search(*size)
        _scratch.size = size
    return _scratch.arrays


class RefinedSolver:
    """Fits batches of voxels under a prior."""

    samples_per_task = 40_000

    def __init__(
        self,
        acquisition: Acquisition,
        prior: Prior,
        rician: bool,
        max_kernels: int = MAX_FASCICLES,
    ) -> None:
        # The search starts from fixed directions. In the table's own axes they turn
        # with it, so the result does not depend on the frame of the b-vectors.
        self.axes = acquisition.own_axes()
        acquisition = acquisition._replace(bvecs=acquisition.bvecs @ self.axes.T)
        self.setup = make_setup(acquisition, prior, rician, max_kernels)
        self.usual_sigma = prior.sigma[0] if prior.sigma else 0.0
        self.signal_model = SignalModel(diffusivity_unit(prior), rician, fits_b0=True)

    def check_takes_sigma(self) -> None:
        """Accept a known noise level."""

    def fit(self, data: Floats, sigmas: Floats | None) -> Tables:
        """Fit the rows of `data`, with each one's sigma if that is known."""
        return self.run(self.new_batch(data, sigmas))

    def path(self, data: Floats, sigmas: Floats | None) -> Path:
        """Return one voxel's solution at each kernel count."""
        final = self.fit(data, sigmas)
        count = int(final.counts("kernels")[0])
        data = np.where(final.outliers(data.shape[1]), np.nan, data)
        earlier = [
            self.run(self.new_batch(data, sigmas), self._limited_to(k))
            for k in range(count)
        ]
        for tables in earlier:
            for name in "status", "outliers":
                tables.voxels[name] = final.voxels[name]
        return Path(concatenate([*earlier, final]), count)

    def new_batch(
        self, data: Floats, sigmas: Floats | None, *, posteriors: bool = False
    ) -> Batch:
        """Return a batch for `run`, which also leaves its by-products there."""
        count, size = len(data), at.n_parameters(self.setup.max_kernels)
        return Batch(
            data=data,
            known_sigmas=np.zeros(count) if sigmas is None else sigmas,
            usual_sigmas=np.full(count, self.usual_sigma),
            proposals=_NOTHING,
            outliers=np.zeros(data.shape, dtype=bool),
            verdicts=np.zeros((count, USUAL_SIGMA + 1)),
            chances=np.zeros((count, MAX_FASCICLES + 1)),
            posteriors=np.zeros((count, size + 1, size)) if posteriors else _NOTHING,
        )

    def run(self, batch: Batch, setup: Setup | None = None) -> Tables:
        """Fit a batch. Its proposals are in the frame of the b-vectors."""
        setup = setup or self.setup
        if len(batch.posteriors):
            # A prior is learned from the chances of the mixtures that lose, too.
            setup = setup._replace(effort=THOROUGH)
        if len(batch.proposals):
            proposals = batch.proposals.copy()
            for first in AXIS, FAN_AXIS:
                vectors = proposals[..., first : first + 3]
                vectors[...] = _turned(vectors, self.axes.T)
            batch = batch._replace(proposals=proposals)
        scratch = _thread_scratch(batch.data.shape[1], self.setup.max_kernels)
        output = new_output(len(batch.data), self.setup.max_kernels)
        fit_batch(setup, *scratch, batch, output)

        tables = as_tables(output, with_confidence=True)
        tables.voxels["outliers"] = np.packbits(batch.outliers, axis=1)
        for columns, name in (
            (tables.voxels, "doubtful_dir"),
            (tables.kernels, "dirs"),
            (tables.kernels, "fan_dirs"),
            (tables.fascicles, "dirs"),
            (tables.fascicles, "fan_dirs"),
        ):
            columns[name] = _turned(columns[name], self.axes)
        return tables

    def pool(
        self,
        data: Floats,
        fits: Tables,
        centres: Integers,
        neighbours: Integers,
        weighting: tuple[Floats, float],
    ) -> Pool:
        """Average the rows of `data` that are each centre's `neighbours`.

        `weighting` is minus the log weight of each column of those, if all are alike,
        and the tolerance of their being unlike.
        """
        remoteness, tolerance = weighting
        n_measurements, kernels = (
            data.shape[1],
            bundles_of(fits, "kernels", slice(None)),
        )
        patch = Patch(
            data,
            fits.outliers(n_measurements),
            fits.voxels["S0"],
            fits.voxels["sigma"],
            shared_parameters(fits),
            kernels._replace(
                dirs=_turned(kernels.dirs, self.axes.T),
                fan_dirs=_turned(kernels.fan_dirs, self.axes.T),
            ),
            signals=aligned_zeros(len(data), n_measurements, np.float32),
            patterns=aligned_zeros(len(data), n_measurements, np.float32),
        )
        out = Pool(
            weights=np.tile(-remoteness, (len(centres), 1)),
            signals=np.zeros((len(centres), n_measurements)),
            sigmas=np.zeros(len(centres)),
            scratch=aligned_zeros(1, n_measurements),
        )
        work = _thread_scratch(n_measurements, self.setup.max_kernels)[0]
        pool(self.setup, work, patch, centres, neighbours, tolerance, out)
        return out

    def _limited_to(self, count: int) -> Setup:
        """Return a set-up that keeps `count` kernels even where none would pay."""
        costs = self.setup.count_costs - 1e3 * np.arange(self.setup.max_kernels + 1)
        return self.setup._replace(max_kernels=count, count_costs=costs)


def _turned(vectors: Floats, axes: Floats) -> Floats:
    # Not by BLAS, whose rounding depends on the size of the batch.
    return np.einsum("...i,ij->...j", vectors, np.ascontiguousarray(axes))
