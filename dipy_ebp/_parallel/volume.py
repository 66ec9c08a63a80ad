"""Fitting a volume: cutting it into tasks, gathering them, and summing up."""

import warnings
from contextlib import ExitStack, closing

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.inputs import read_voxels, rows_of
from dipy_ebp._core.notes import TERMS
from dipy_ebp._core.status import Status
from dipy_ebp._core.tables import Tables, concatenate
from dipy_ebp._parallel.engines import Fitter, Tasks, find_engine
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp._parallel.threads import count_workers

_PROCESS_TASK_FACTOR = 8  # tasks for other processes are larger, to pay for the trip

# Any mask of a whole brain takes in a few empty voxels, far fewer than this share.
_WHOLE_BRAIN, _MOST_EMPTY = 10_000, 0.005


class Runner(ExitStack):
    """Runs the passes of one fit on an engine, under one progress bar."""

    def __init__(
        self, engine: str | None, n_jobs: int | None, n_fits: int, verbose: bool
    ) -> None:
        super().__init__()
        self.in_process = engine in (None, "serial")
        self._run = find_engine(engine)(self, count_workers(n_jobs))
        # Even a hidden bar starts a thread.
        self._progress = (
            self.enter_context(progress_bar(n_fits, True)) if verbose else None
        )

    def gather(self, fit: Fitter, tasks: Tasks) -> Tables:
        """Return the joined results of one or more tasks."""
        parts = []
        with closing(self._run(fit, tasks)) as stream:
            for part in stream:
                parts.append(part)
                self.count(len(part))
        return concatenate(parts)

    def count(self, n_fits: int) -> None:
        """Move the progress bar on."""
        if self._progress is not None:
            self._progress.update(n_fits)


def fit_volume(
    fit: Fitter,
    samples_per_task: int,
    data: np.ndarray,
    mask: np.ndarray,
    sigmas: Floats | None,
    deviations: Floats | None,
    runner: Runner,
) -> Tables:
    """Return the results of the mask's voxels, each fitted alone, in C order."""
    positions = mask.ravel().nonzero()[0]
    # Tasks are short, because Ctrl-C takes effect between them.
    size = max(samples_per_task // data.shape[-1], 1)
    size *= 1 if runner.in_process else _PROCESS_TASK_FACTOR

    def task(start: int, stop: int) -> tuple[Floats, Floats | None, Floats | None]:
        rows = slice(start, stop)
        voxels = read_voxels(data, positions[rows])
        return voxels, rows_of(sigmas, rows), rows_of(deviations, rows)

    if len(positions) <= size * runner.in_process:
        runner.count(len(positions))
        return fit(*task(0, size))
    fit(*task(0, 0))  # compiles here: interruptibly, and once for all local workers
    tasks = (task(start, start + size) for start in range(0, len(positions), size))
    return runner.gather(fit, tasks)


def warn_of_faults(status: np.ndarray) -> None:
    """Sum up the voxels that are flagged, for the caller of `EBPModel.fit`."""
    if not len(status):
        warnings.warn("The mask is empty: no voxel was fitted.", stacklevel=3)
    elif np.count_nonzero(status) and not _is_rim(status):
        codes, counts = np.unique(status[status != 0], return_counts=True)
        faults = ", ".join(
            f"{count} {Status(code).name}"
            for code, count in zip(codes, counts, strict=True)
        )
        warnings.warn(
            f"{counts.sum()} of {len(status)} voxels are flagged in "
            f"{TERMS.get().status}: {faults}.",
            stacklevel=3,
        )


def _is_rim(status: np.ndarray) -> bool:
    """Tell whether the flagged voxels are only what a sound brain's mask takes in."""
    flagged = status[status != 0]
    is_few = len(status) >= _WHOLE_BRAIN and len(flagged) <= _MOST_EMPTY * len(status)
    return is_few and bool((flagged == Status.NO_SIGNAL).all())
