"""How many cores a fit may use."""

import functools
import math
from numbers import Integral
from pathlib import Path

import numba

_CGROUP = Path("/sys/fs/cgroup")


@functools.cache
def _container_quota() -> float:
    """Return the CPU share that a container allows, which affinity does not show."""
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((_CGROUP / f).read_text() for f in files).split()
            if int(quota) > 0:
                return math.ceil(int(quota) / int(period))
        except (OSError, ValueError):
            continue
    return math.inf


def count_workers(n_jobs: int | None) -> int:
    """Resolve `n_jobs` as DIPY does: -1 is every permitted core, -2 all but one."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be a non-zero integer or None, got {n_jobs!r}.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    # Numba's figure follows the CPU affinity and NUMBA_NUM_THREADS.
    cores = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    permitted = int(min(cores, _container_quota()))
    return max(permitted + 1 + (n_jobs or -1), 1)
