"""Connecting to the user's Dask or Ray cluster, or starting a private one."""

import importlib
import os
import site
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

_RAY_ON_LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # despite its name, on Linux too
    "RAY_USAGE_STATS_ENABLED": "0",
}
# A process has one Ray connection. A fit that made it will end it, so others wait.
_RAY_CONNECTION = threading.Lock()


def dask_client(distributed: ModuleType, n_workers: int) -> Any:
    """Return a context manager that gives a client, and closes it if it is new."""
    with suppress(ValueError):
        distributed.get_worker()
        # Give up the calling task's thread, which may be the cluster's only one.
        return distributed.worker_client()
    with suppress(ValueError):
        return nullcontext(distributed.get_client())
    # Not as the default client, or a fit on another thread would borrow it.
    if importlib.import_module("dask").config.get("scheduler-address", None):
        return distributed.Client(set_as_default=False)
    return distributed.Client(
        set_as_default=False,
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
    )


@contextmanager
def ray_connection(ray: ModuleType, n_workers: int) -> Iterator[None]:
    """Have Ray connected, and disconnect afterwards unless the user connected it."""
    with _RAY_CONNECTION:
        if not ray.is_initialized():
            with ExitStack() as stack:
                if _join_ray(ray):
                    stack.callback(ray.shutdown)
                else:
                    stack.enter_context(_private_ray(ray, n_workers))
                yield
            return
    yield


def _join_ray(ray: ModuleType) -> bool:
    """Connect to the cluster that RAY_ADDRESS or ``ray start`` names, if there is one.

    The address "auto" would also find another fit's private cluster.
    """
    named = os.environ.get("RAY_ADDRESS")
    address = named or ray._private.utils.read_ray_address()
    if not address or address == "local":
        return False
    try:
        ray.init(address)
    except ConnectionError:
        if named:
            raise
        return False
    return True


@contextmanager
def _private_ray(ray: ModuleType, n_workers: int) -> Iterator[None]:
    """Run a cluster that listens on the loopback address, and contacts nothing."""
    with ExitStack() as stack:
        stack.enter_context(_environment(_RAY_ON_LOOPBACK))
        # Ray read the first of these when it was imported.
        constants = ray._private.ray_constants
        before, constants.ENABLE_RAY_CLUSTER = constants.ENABLE_RAY_CLUSTER, False
        stack.callback(setattr, constants, "ENABLE_RAY_CLUSTER", before)
        # Unless its home holds this file, Ray asks cloud metadata services where it is.
        home = stack.enter_context(tempfile.TemporaryDirectory(prefix="dipy_ebp-"))
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        moved = {
            "HOME": home,
            "USERPROFILE": home,
            # Workers must still find the user's packages and the compiled solver.
            "PYTHONUSERBASE": site.getuserbase(),
            "XDG_CACHE_HOME": os.getenv("XDG_CACHE_HOME")
            or os.path.expanduser("~/.cache"),
        }
        # Ray makes the cluster's token in that home, and would offer it to the next.
        if tokens := getattr(ray._raylet, "AuthenticationTokenLoader", None):
            tokens.instance().reset_cache()
            stack.callback(tokens.instance().reset_cache)
        stack.callback(ray.shutdown)
        with _environment(moved):
            ray.init("local", num_cpus=n_workers, include_dashboard=False)
        yield


@contextmanager
def _environment(values: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values.keys() - before.keys():
            os.environ.pop(name, None)
        os.environ.update(before)
