"""How the solver is compiled and cached."""

import functools
import hashlib
import logging
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import event

logger = logging.getLogger("dipy_ebp")

# Callers own every array, so reference counting (_nrt) would be pure overhead.
_jit: Any = functools.partial(numba.njit, nogil=True, error_model="numpy", _nrt=False)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    dispatcher = _jit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(function)
    # Left alone, Numba compiles a function again for each constant that it is passed.
    find_template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: find_template(
        tuple(numba.types.unliteral(arg) for arg in args), kws
    )
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function as part of its one caller.

    Each compiled function optimises all of its callees again, so the outer layers of
    the solver would otherwise cost seconds each.
    """
    return _jit(inline="always")(function)


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _Announcer(event.Listener):
    """Tell the user, once a process, why the first call is slow."""

    said = False

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.said:
            _Announcer.said = True
            logger.warning(
                "dipy_ebp is compiling its solver, which takes up to half a minute. "
                "Later runs reuse the result."
            )

    def on_end(self, _: event.Event) -> None:
        pass


class EntryPoint:
    """A compiled function that Python calls, cached on disk where that is possible."""

    _lock = threading.Lock()

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__doc__ = function.__doc__
        self._function = function
        self.dispatcher: Any = None

    def __call__(self, *args: Any) -> Any:
        if self.dispatcher is None:
            with self._lock:
                if self.dispatcher is None:
                    dispatcher = self._compile(args)
                    # Arrays from another process's memory are read-only: a new type.
                    dispatcher.disable_compile(False)
                    self.dispatcher = dispatcher
        return self.dispatcher(*args)

    def _compile(self, args: tuple[Any, ...]) -> Any:
        # Numba checks only the entry point's own file for changes, not those of its
        # callees. It names cache files after the function, so the name carries both.
        self._function.__qualname__ = (
            f"{self._function.__name__}_{_source_digest()[:12]}"
        )
        signature = tuple(numba.typeof(arg) for arg in args)
        with event.install_listener("numba:compile", _Announcer()):
            try:
                return _jit(signature, cache=True)(self._function)
            except (RuntimeError, OSError) as error:
                logger.warning(
                    "dipy_ebp cannot cache its compiled solver (%s). Set "
                    "NUMBA_CACHE_DIR to a writable folder to keep it.",
                    error,
                )
                return _jit(signature)(self._function)
