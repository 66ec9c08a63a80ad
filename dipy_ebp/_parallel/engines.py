"""Running a fit's tasks on threads, processes or a cluster.

Each engine yields the results in task order, and holds only a few tasks' data at once.
"""

import copy
import importlib
import itertools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack
from types import ModuleType
from typing import Any

from dipy_ebp._core.tables import Tables
from dipy_ebp._parallel.clusters import dask_client, ray_connection

Fitter = Callable[..., Tables]
Tasks = Iterable[tuple[Any, ...]]
Stream = Generator[Tables, None, None]

_TASKS_PER_WORKER = 4  # in flight
_RETRIES = 3


class Workers(ExitStack):
    """The workers of one fit. A cluster is started once, and kept for every pass."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count, self._clusters = count, list[Any]()

    def cluster(
        self, connect: Callable[..., AbstractContextManager[Any]], module: ModuleType
    ) -> Any:
        """Return what `connect` gives, which stays open until this is closed."""
        if not self._clusters:
            self._clusters.append(self.enter_context(connect(module, self.count)))
        return self._clusters[0]


def _in_order(
    tasks: Tasks,
    window: Callable[[], int],
    submit: Callable[..., Any],
    collect: Callable[[Any], Tables] = lambda future: future.result(),
    cancel: Callable[[Any], Any] = lambda future: future.cancel(),
) -> Stream:
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(submit(*task))
            if len(pending) >= _TASKS_PER_WORKER * window():
                yield collect(pending.popleft())
        while pending:
            yield collect(pending.popleft())
    finally:
        for future in pending:
            cancel(future)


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
    fitter, task = copy.deepcopy((fitter, task))
    return fitter(*task)


def _serial(fitter: Fitter, tasks: Tasks, workers: Workers) -> Stream:
    for task in tasks:
        yield fitter(*task)


def _threads(fitter: Fitter, tasks: Tasks, workers: Workers) -> Stream:
    if workers.count == 1:
        yield from _serial(fitter, tasks, workers)
        return
    with ThreadPoolExecutor(workers.count, "dipy_ebp") as pool:
        yield from _in_order(
            tasks, lambda: workers.count, lambda *task: pool.submit(fitter, *task)
        )


def _joblib(fitter: Fitter, tasks: Tasks, workers: Workers) -> Stream:
    joblib, n_workers = _optional("joblib", "joblib"), workers.count
    calls = (joblib.delayed(_run)(fitter, *task) for task in tasks)
    backend = joblib.parallel.get_active_backend()[0]
    streams = getattr(backend, "supports_return_generator", False)
    kind = "generator" if streams else "list"
    with joblib.Parallel(n_workers, return_as=kind, max_nbytes=None) as parallel:
        if streams:
            yield from parallel(calls)
            return
        while batch := list(itertools.islice(calls, _TASKS_PER_WORKER * n_workers)):
            yield from parallel(batch)


def _dask(fitter: Fitter, tasks: Tasks, workers: Workers) -> Stream:
    client = workers.cluster(dask_client, _optional("distributed", "dask"))
    # Data travels inside each task, not by scatter, so a lost worker loses nothing.
    yield from _in_order(
        tasks,
        lambda: max(sum(client.nthreads().values()), workers.count),
        lambda *task: client.submit(_run, fitter, *task, pure=False),
    )


def _ray(fitter: Fitter, tasks: Tasks, workers: Workers) -> Stream:
    ray = _optional("ray", "ray")
    workers.cluster(ray_connection, ray)
    remote = ray.remote(max_retries=_RETRIES)(_run)
    yield from _in_order(
        tasks,
        lambda: max(int(ray.cluster_resources().get("CPU", 0)), workers.count),
        lambda *task: remote.remote(fitter, *task),
        ray.get,
        ray.cancel,
    )


_ENGINES = {
    None: _threads,
    "serial": _serial,
    "joblib": _joblib,
    "dask": _dask,
    "ray": _ray,
}


def find_engine(name: str | None) -> Callable[[Fitter, Tasks, Workers], Stream]:
    """Return the function that runs tasks on the named engine."""
    if name not in _ENGINES:
        raise ValueError(f"engine must be one of {list(_ENGINES)}, got {name!r}.")
    return _ENGINES[name]
