"""Keeping compiled entry points on disk.

Numba's own cache would not do. It writes into the package, where its files outlive an
uninstall. It watches only the entry point's own source file. And it numbers its files
without a lock and trusts what they hold, so computers that share a folder can get each
other's code, and a crash leaves a file that is fatal.
"""

import hashlib
import logging
import os
import pickle
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import compiler, serialize

from dipy_ebp._core.atomic import replacing
from dipy_ebp._solver.simd import WIDTH

logger = logging.getLogger("dipy_ebp")

_CHECKSUM_BYTES = hashlib.sha256().digest_size
_IDLE_SECONDS = 90 * 24 * 3600  # after which a file is taken to be an old release's


def _digest_sources() -> str:
    """Sum up every file that the solver may import, and so compile in."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    for pattern in "_solver/**/*.py", "mixture/*.py", "metrics.py", "_core/*.py":
        for path in sorted(package.glob(pattern)):
            digest.update(path.read_bytes())
    return digest.hexdigest()


# Now, since an upgrade may replace the files while this process still runs the old.
_SOURCES = _digest_sources()


class Cache:
    """A dispatcher's cache: one file for each CPU and signature, with a checksum.

    No fault of a file, of the folder or of Numba's private format does more than cost a
    compilation.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        config: Any = numba.config
        usual = os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        # Not the package's name, under which Python could import the folder.
        self.cache_path = os.path.join(config.CACHE_DIR or usual, "dipy-ebp")

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the compiled function, or None if it has to be compiled."""
        with suppress(Exception):
            context.refresh()
            path = self._path(signature, context.codegen())
            raw = path.read_bytes()
            checksum, code = raw[:_CHECKSUM_BYTES], raw[_CHECKSUM_BYTES:]
            if hashlib.sha256(code).digest() == checksum:
                with suppress(OSError):
                    os.utime(path)
                return compiler.CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep a compiled function, or say why that cannot be done."""
        try:
            if result.library.has_dynamic_globals:
                raise ValueError("it holds addresses that only this process has")
            code = serialize.dumps(result._reduce())
            os.makedirs(self.cache_path, exist_ok=True)
            with replacing(self._path(signature, result.codegen)) as draft:
                draft.write_bytes(hashlib.sha256(code).digest() + code)
        except Exception as error:
            advice = " Set NUMBA_CACHE_DIR to a writable folder to keep it."
            logger.warning(
                "dipy_ebp cannot cache its compiled solver (%s).%s",
                error,
                advice if isinstance(error, OSError) else "",
            )
        self._remove_idle_files()

    def _path(self, signature: Any, codegen: Any) -> Path:
        config: Any = numba.config
        code = self._function.__code__
        key = (
            (_SOURCES, Path(code.co_filename).read_bytes(), code.co_firstlineno),
            (sys.implementation.cache_tag, numba.__version__, llvmlite.__version__),
            (codegen.magic_tuple(), WIDTH, config.BOUNDSCHECK, signature),
        )
        name = hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        return Path(self.cache_path, f"{self._function.__name__}.{name}.nbc")

    def _remove_idle_files(self) -> None:
        with suppress(OSError):
            for path in Path(self.cache_path).glob("*.nbc"):
                if time.time() - path.stat().st_mtime > _IDLE_SECONDS:
                    path.unlink()
