"""The refined pursuit, as a `Solver`."""

import threading

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import MAX_FASCICLES, Tables, concatenate
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.interface import Path, SignalModel
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.output import as_tables, new_output
from dipy_ebp._solver.refined.batch import KNOWN_SIGMA_DOF, fit_batch
from dipy_ebp._solver.refined.prior_table import diffusivity_unit, noise_belief
from dipy_ebp._solver.refined.setup import Setup, make_setup

_NO_POSTERIORS = np.zeros((0, 0, 0))
_scratch = threading.local()


def workspace(n_measurements: int, max_kernels: int) -> Workspace:
    """Return this thread's scratch arrays, reused because DIPY fits voxel by voxel."""
    if getattr(_scratch, "size", None) != (n_measurements, max_kernels):
        _scratch.work = at.new_workspace(n_measurements, max_kernels)
        _scratch.size = n_measurements, max_kernels
    return _scratch.work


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
        self.belief = noise_belief(prior)
        self.signal_model = SignalModel(diffusivity_unit(prior), rician, fits_b0=True)

    def check_takes_sigma(self) -> None:
        """Accept a known noise level."""

    def fit(self, data: Floats, sigmas: Floats | None) -> Tables:
        """Fit the rows of `data`, with each one's sigma if that is known."""
        return self._fit(self.setup, data, sigmas, _NO_POSTERIORS)

    def with_posteriors(
        self, data: Floats, sigmas: Floats | None
    ) -> tuple[Tables, Floats, Floats]:
        """Also return each voxel's parameters and their posterior precision matrix."""
        size = at.n_parameters(self.setup.max_kernels)
        posteriors = np.zeros((len(data), size + 1, size))
        tables = self._fit(self.setup, data, sigmas, posteriors)
        return tables, posteriors[:, -1], posteriors[:, :-1]

    def path(self, data: Floats, sigmas: Floats | None) -> Path:
        """Return one voxel's solution at each kernel count."""
        final = self.fit(data, sigmas)
        count = int(final.counts("kernels")[0])
        earlier = [
            self._fit(self.setup._replace(max_kernels=k), data, sigmas, _NO_POSTERIORS)
            for k in range(count)
        ]
        return Path(concatenate([*earlier, final]), count)

    def _fit(
        self, setup: Setup, data: Floats, sigmas: Floats | None, posteriors: Floats
    ) -> Tables:
        dof = KNOWN_SIGMA_DOF
        if sigmas is None:
            sigmas, dof = np.full(len(data), self.belief[0]), self.belief[1]
        work = workspace(data.shape[1], self.setup.max_kernels)
        output = new_output(len(data), self.setup.max_kernels)
        fit_batch(setup, work, data, sigmas, dof, output, posteriors)
        tables = as_tables(output)
        for bundles in tables.kernels, tables.fascicles:
            for name in "dirs", "fan_dirs":
                # Not by BLAS, whose rounding depends on the size of the batch.
                bundles[name] = (bundles[name][:, :, None] * self.axes).sum(axis=1)
        return tables
