"""Fitting a volume: cutting it into tasks, gathering them, and summing up."""

import warnings
from contextlib import closing

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.inputs import read_voxels
from dipy_ebp._core.status import Status
from dipy_ebp._core.tables import Tables, concatenate
from dipy_ebp._parallel.engines import find_engine
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._solver.interface import Solver

_PROCESS_TASK_FACTOR = 8  # tasks for other processes are larger, to pay for the trip


def fit_volume(
    solver: Solver,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    n_jobs: int | None,
    engine: str | None,
    verbose: bool,
) -> Tables:
    """Return the results of the mask's voxels, in C order."""
    run, n_workers = find_engine(engine), count_workers(n_jobs)
    positions = np.flatnonzero(mask)
    # Tasks are short, because Ctrl-C takes effect between them.
    size = max(solver.samples_per_task // data.shape[-1], 1)
    in_process = engine in (None, "serial")
    size *= 1 if in_process else _PROCESS_TASK_FACTOR

    def task(start: int, stop: int) -> tuple[Floats, Floats | None]:
        known = None if sigmas is None else sigmas[start:stop]
        return read_voxels(data, positions[start:stop]), known

    if len(positions) <= size and in_process and not verbose:
        results = solver.fit(*task(0, size))
    else:
        # An empty task compiles here: interruptibly, and once for all local workers.
        parts = [solver.fit(*task(0, 0))]
        tasks = (task(start, start + size) for start in range(0, len(positions), size))
        with (
            progress_bar(len(positions), verbose) as progress,
            closing(run(solver.fit, tasks, n_workers)) as stream,
        ):
            for part in stream:
                parts.append(part)
                progress.update(len(part))
        results = concatenate(parts)
    _warn_of_faults(results.voxels["status"])
    return results


def _warn_of_faults(status: np.ndarray) -> None:
    if not len(status):
        warnings.warn("The mask is empty: no voxel was fitted.", stacklevel=4)
    elif status.any():
        codes, counts = np.unique(status[status != 0], return_counts=True)
        faults = ", ".join(
            f"{count} {Status(code).name}"
            for code, count in zip(codes, counts, strict=True)
        )
        warnings.warn(
            f"{counts.sum()} of {len(status)} voxels are flagged in fit.status: "
            f"{faults}.",
            stacklevel=4,
        )
