"""How many cores a fit may use, and sharing tasks between them."""

import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from numbers import Integral

import numba

from dipy_ebp._core.limits import cpu_quota

_quota = functools.cache(cpu_quota)  # it reads several files


def count_workers(n_jobs: int | None) -> int:
    """Resolve `n_jobs` as DIPY does: -1 is every permitted core, -2 all but one."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a non-zero integer or None, got {n_jobs!r}.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    # Numba's figure follows the CPU affinity and NUMBA_NUM_THREADS.
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    permitted = int(min(cores, _quota()))
    return max(permitted + 1 + (n_jobs or -1), 1)


@contextmanager
def helping(tasks: list[Callable[[], None]], n_threads: int) -> Iterator[None]:
    """Do the tasks on spare threads while the block runs, and afterwards on all."""
    remaining = iter(tasks)

    def work() -> None:
        for task in remaining:
            task()

    with ThreadPoolExecutor(n_threads, "dipy_ebp") as pool:
        helpers = [pool.submit(work) for _ in range(n_threads - 1)]
        try:
            yield
            work()
        finally:
            list(remaining)  # so that none is begun after a failure or Ctrl-C
    for helper in helpers:
        helper.result()
