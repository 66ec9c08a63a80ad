"""The refined pursuit, as a `Solver`."""

import threading
from typing import Any

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.deviations import in_frame
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import MAX_FASCICLES, Tables, concatenate
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.interface import Path, SignalModel
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.nonlinearity import writable_table
from dipy_ebp._solver.output import Output, as_tables, new_output
from dipy_ebp._solver.refined.batch import Batch, fit_batch
from dipy_ebp._solver.refined.prior_table import diffusivity_unit
from dipy_ebp._solver.refined.search import Search, new_search
from dipy_ebp._solver.refined.setup import Setup, make_setup

_NOTHING = np.zeros((0, 0, 0))
_scratch = threading.local()


def thread_scratch(setup: Setup) -> tuple[Workspace, Search]:
    """Return this thread's scratch arrays, reused because DIPY fits voxel by voxel."""
    size = len(setup.table.order), setup.max_kernels
    if getattr(_scratch, "size", None) != size:
        work, search = at.new_workspace(*size, np.float32), new_search(*size)
        _scratch.arrays, _scratch.size = (work, search), size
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
        self._arguments = acquisition, prior, rician, max_kernels
        self.setup = make_setup(*self._arguments)
        self.axes, self.prior = self.setup.axes, prior
        self.gains = acquisition.gains if (acquisition.gains != 1).any() else None
        self.usual_sigma = prior.sigma[0] if prior.sigma else 0.0
        self.signal_model = SignalModel(
            diffusivity_unit(prior),
            rician,
            fits_b0=True,
            tissue_water_ratio=prior.tissue_water_ratio,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def check_takes(self, name: str) -> None:
        """Accept any map."""

    def levelled(self, data: Floats) -> Floats:
        """Return rows of measurements with the scanner's gains taken out."""
        return data if self.gains is None else data / self.gains

    def fit(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Tables:
        """Fit the rows of `data`, with each one's sigma if that is known."""
        return self.run(self.new_batch(data, sigmas, deviations))

    def path(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Path:
        """Return one voxel's solution at each kernel count."""
        final = self.fit(data, sigmas, deviations)
        count = int(final.counts("kernels")[0])
        data = np.where(final.outliers(data.shape[1]), np.nan, data)
        earlier = [
            self.run(self.new_batch(data, sigmas, deviations), self._limited_to(k))
            for k in range(count)
        ]
        for tables in earlier:
            for name in "status", "outliers":
                tables.voxels[name] = final.voxels[name]
        return Path(concatenate([*earlier, final]), count)

    def new_batch(
        self,
        data: Floats,
        sigmas: Floats | None,
        deviations: Floats | None = None,
        *,
        curvatures: bool = False,
    ) -> Batch:
        """Return a batch for `run`, which also leaves its by-products there."""
        count, sizes = len(data), self.setup.max_kernels + 1
        size = at.n_parameters(self.setup.max_kernels)
        return Batch(
            data=self.levelled(data),
            deviations=in_frame(deviations, self.axes),
            known_sigmas=np.zeros(count) if sigmas is None else sigmas,
            usual_sigmas=np.full(count, self.usual_sigma),
            outliers=np.zeros(data.shape, dtype=bool),
            costs=np.full(count, np.inf),
            chances=np.zeros((count, sizes)),
            curvatures=np.zeros((count, size + 1, size)) if curvatures else _NOTHING,
        )

    def run(self, batch: Batch, setup: Setup | None = None) -> Tables:
        """Fit a batch."""
        setup = setup or self.setup
        if len(batch.deviations):
            setup = setup._replace(table=writable_table(setup.table))
        output = new_output(len(batch.data), self.setup.max_kernels)
        fit_batch(setup, *thread_scratch(self.setup), batch, output)
        return self.tabulate(batch, output)

    def tabulate(self, batch: Batch, output: Output) -> Tables:
        """Return a batch's results by name."""
        tables = as_tables(output, with_confidence=True)
        tables.voxels["outliers"] = np.packbits(batch.outliers, axis=1)
        if len(batch.deviations):
            tables.voxels["grad_dev"] = in_frame(batch.deviations, self.axes.T)
        return tables

    def _limited_to(self, count: int) -> Setup:
        """Return a set-up that keeps `count` kernels even where none would pay."""
        costs = self.setup.count_costs - 1e3 * np.arange(self.setup.max_kernels + 1)
        return self.setup._replace(max_kernels=count, count_costs=costs)
