"""How the solver is compiled and cached."""

import hashlib
import logging
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, event, serialize
from numba.core.compiler_lock import global_compiler_lock

from dipy_ebp._core.atomic import replacing, try_writing
from dipy_ebp._solver.pipeline import Pipeline

logger = logging.getLogger("dipy_ebp")

_CHECKSUM_BYTES = hashlib.sha256().digest_size


@contextmanager
def _jit_enabled() -> Iterator[None]:
    """Overrule NUMBA_DISABLE_JIT: the solver's vectors exist only in compiled code."""
    config: Any = numba.config
    with global_compiler_lock:
        disabled, config.DISABLE_JIT = config.DISABLE_JIT, False
        try:
            yield
        finally:
            config.DISABLE_JIT = disabled


def _jit(function: Callable[..., Any], **options: Any) -> Any:
    # Callers own every array, so reference counting (_nrt) would be pure overhead.
    options.update(nogil=True, error_model="numpy", _nrt=False, fastmath={"contract"})
    options.update(no_cfunc_wrapper=True, pipeline_class=Pipeline)
    with _jit_enabled():
        return numba.njit(**options)(function)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    dispatcher = _jit(function, no_cpython_wrapper=True)
    # Left alone, Numba compiles a function again for each constant that it is passed.
    find_template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: find_template(
        tuple(numba.types.unliteral(arg) for arg in args), kws
    )
    return dispatcher


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a function as part of its one caller.

    That spares the compiler a call that passes dozens of arrays, field by field.
    """
    return _jit(function, inline="always")


def _source_digest() -> str:
    sources = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


class _CacheFiles:
    """One file for each CPU and signature, named after them and with a checksum.

    Numba numbers its own files without a lock and trusts what they hold, so computers
    that share a folder can get each other's code, and a crash leaves one that is fatal.
    """

    def __init__(self, stem: Path) -> None:
        self._stem = stem

    def _path(self, key: object) -> Path:
        name = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()
        return Path(f"{self._stem}.{name[:16]}.nbc")

    def load(self, key: object) -> Any:
        try:
            raw = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, code = raw[:_CHECKSUM_BYTES], raw[_CHECKSUM_BYTES:]
        return pickle.loads(code) if hashlib.sha256(code).digest() == checksum else None

    def save(self, key: object, data: object) -> None:
        code = serialize.dumps(data)
        with replacing(self._path(key)) as draft:
            draft.write_bytes(hashlib.sha256(code).digest() + code)


def _ensure_cache_path(locator: Any) -> None:
    os.makedirs(locator.get_cache_path(), exist_ok=True)
    try_writing(locator.get_cache_path())


class _Cache(caching.FunctionCache):
    """Numba's cache, in its usual folders, which a bad file or folder cannot break."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[assignment]
        _locator_classes: Any = [
            type(kind.__name__, (kind,), {"ensure_cache_path": _ensure_cache_path})
            for kind in caching.CompileResultCacheImpl._locator_classes
        ]

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _CacheFiles(Path(self.cache_path, self._impl.filename_base))

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _warn_uncached(error)


def _warn_uncached(error: Exception) -> None:
    logger.warning(
        "dipy_ebp cannot cache its compiled solver (%s). Set NUMBA_CACHE_DIR to a "
        "writable folder to keep it.",
        error,
    )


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
                    self.dispatcher = self._make_dispatcher()
        return self.dispatcher(*args)

    def _make_dispatcher(self) -> Any:
        # Numba checks only the entry point's own file for changes, not those of its
        # callees. It names cache files after the function, so the name carries both.
        self._function.__qualname__ = (
            f"{self._function.__name__}_{_source_digest()[:12]}"
        )
        dispatcher = _jit(self._function)
        try:
            dispatcher._cache = _Cache(self._function)
        except (RuntimeError, OSError) as error:
            _warn_uncached(error)
        compile_for = dispatcher.compile

        def compile_and_announce(signature: Any) -> Any:
            with _jit_enabled(), event.install_listener("numba:compile", _Announcer()):
                return compile_for(signature)

        dispatcher.compile = compile_and_announce
        return dispatcher
