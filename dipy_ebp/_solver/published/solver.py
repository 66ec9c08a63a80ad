"""The published algorithm, as a `Solver`."""

from typing import Any

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import Tables
from dipy_ebp._solver.interface import Path, SignalModel
from dipy_ebp._solver.layout import new_workspace
from dipy_ebp._solver.output import as_tables, new_output
from dipy_ebp._solver.published import newton
from dipy_ebp._solver.published.batch import Scratch, fit_published_batch
from dipy_ebp._solver.published.setup import (
    MAX_KERNELS,
    N_DRAWS,
    UNIT,
    make_setup,
    validation_half,
)
from dipy_ebp._solver.simd import aligned_zeros


class PublishedSolver:
    """Fits batches of voxels on half of their directions, and stops on the rest."""

    samples_per_task = 2_000
    signal_model = SignalModel(UNIT, noise_floor=False, fits_b0=False)

    def __init__(self, acquisition: Acquisition, held_out: Any = None) -> None:
        if not acquisition.is_linear:
            raise ValueError(
                "The published algorithm takes no planar or spherical b-tensors."
            )
        self._acquisition = acquisition
        self.held_out = validation_half(acquisition) if held_out is None else held_out
        self.setup = make_setup(acquisition, self.held_out)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._acquisition, self.held_out)

    def check_takes(self, name: str) -> None:
        """Refuse any map."""
        raise ValueError(f"The published algorithm takes no {name}.")

    def fit(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Tables:
        """Fit the rows of `data`."""
        return self._fit(data, False)[0]

    def path(
        self, data: Floats, sigmas: Floats | None, deviations: Floats | None = None
    ) -> Path:
        """Return one voxel's solution at each iteration, past the one that is kept."""
        tables, last, selected, total = self._fit(data, True)
        solutions = tables.select(np.arange(last + 1))
        return Path(solutions, selected, self.held_out.copy(), total)

    def _fit(self, data: Floats, whole_path: bool) -> tuple[Tables, int, int, float]:
        n_columns = data.shape[1] + 1
        scratch = Scratch(
            columns=aligned_zeros(MAX_KERNELS, n_columns),
            finite=np.zeros(n_columns - 1),
            newton=np.zeros((newton.N_SCRATCH_ROWS, newton.N_COORDINATES)),
            scores=np.zeros(N_DRAWS),
        )
        work = new_workspace(n_columns, MAX_KERNELS)
        slots = len(self.setup.draws) + 1 if whole_path else len(data)
        output = new_output(slots, MAX_KERNELS)
        last, selected, total = fit_published_batch(
            self.setup, work, scratch, data, whole_path, output
        )
        return as_tables(output), last, selected, total
