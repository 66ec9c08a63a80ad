"""Running a fit's tasks on threads, processes or a cluster.

DIPY's `paramap` needs all tasks in memory at once, does not use a Dask cluster, and
starts Ray on every interface. An engine here lasts for all the passes of a fit, yields
results in order, and holds only a few tasks' data at once.
"""

import copy
import importlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from types import ModuleType
from typing import Any

from dipy_ebp._core.tables import Tables
from dipy_ebp._parallel.clusters import dask_client, ray_connection

Fitter = Callable[..., Tables]
Tasks = Iterable[tuple[Any, ...]]
Stream = Generator[Tables, None, None]
Engine = Callable[[Fitter, Tasks], Stream]

_TASKS_PER_WORKER = 4  # in flight


def _in_order(
    submit: Callable[..., Any], count: Callable[[], int], fitter: Fitter, tasks: Tasks
) -> Stream:
    """Run tasks through `submit`, which returns a future, on `count` workers."""
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(fitter, *task))
            if len(pending) >= _TASKS_PER_WORKER * count():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = "dask[distributed]" if extra == "dask" else extra
        raise ImportError(
            f"engine='{extra}' needs the '{extra}' extra. Install it with: "
            f'pip install "{package}"'
        ) from error


def _run(fitter: Fitter, *task: Any) -> Tables:
    # Arrays from another process may be read-only, which would cost a compilation.
    return fitter(*copy.deepcopy(task))


def _serial(stack: ExitStack, n_workers: int) -> Engine:
    return lambda fitter, tasks: (fitter(*task) for task in tasks)


def _threads(stack: ExitStack, n_workers: int) -> Engine:
    if n_workers == 1:
        return _serial(stack, n_workers)
    pool = stack.enter_context(ThreadPoolExecutor(n_workers, "dipy_ebp"))
    return partial(_in_order, pool.submit, lambda: n_workers)


def _joblib(stack: ExitStack, n_workers: int) -> Engine:
    joblib = _optional("joblib", "joblib")

    def run(fitter: Fitter, tasks: Tasks) -> Stream:
        calls = (joblib.delayed(_run)(fitter, *task) for task in tasks)
        with joblib.Parallel(n_workers, max_nbytes=None) as parallel:
            # In batches, since not every backend can return a generator.
            while batch := list(itertools.islice(calls, _TASKS_PER_WORKER * n_workers)):
                yield from parallel(batch)

    return run


def _dask(stack: ExitStack, n_workers: int) -> Engine:
    client = stack.enter_context(
        dask_client(_optional("distributed", "dask"), n_workers)
    )
    # Data travels inside each task, not by scatter, so a lost worker loses nothing.
    submit = partial(client.submit, _run, pure=False)
    return partial(
        _in_order, submit, lambda: max(sum(client.nthreads().values()), n_workers)
    )


def _ray(stack: ExitStack, n_workers: int) -> Engine:
    ray = _optional("ray", "ray")
    stack.enter_context(ray_connection(ray, n_workers))
    remote = ray.remote(max_retries=3)(_run).remote
    return partial(
        _in_order,
        lambda *call: remote(*call).future(),
        lambda: max(ray.cluster_resources().get("CPU", 0), n_workers),
    )


_ENGINES = {
    None: _threads,
    "serial": _serial,
    "joblib": _joblib,
    "dask": _dask,
    "ray": _ray,
}


def find_engine(name: str | None) -> Callable[[ExitStack, int], Engine]:
    """Return the function that starts an engine, which lasts as long as its stack."""
    if name not in _ENGINES:
        raise ValueError(f"engine must be one of {list(_ENGINES)}, got {name!r}.")
    return _ENGINES[name]
