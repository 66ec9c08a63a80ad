"""The command's log."""

import logging
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dipy_ebp._core.notes import Note

# DIPY's own logger does not reach the handler that --log_file sets up.
logger = logging.getLogger("dipy_ebp")

# Faults of the input or the computer, which need a message and no traceback.
EXPECTED = (ImportError, MemoryError, OSError, ValueError)


def explain(error: Exception) -> str:
    """Return an error as a user should read it."""
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: " * bool(error.filename) + f"{error.strerror}."
    return str(error) or type(error).__name__


@contextmanager
def logged_warnings(naming: Callable[[str], str] = str) -> Iterator[list[str]]:
    """Log and collect warnings as plain lines, to which `naming` may add a name."""
    messages: list[str] = []
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (words := naming(str(message))) in shown:
            return
        shown.add(words)
        if isinstance(message, Note):
            logger.info("%s", words)
        else:
            messages.append(words)
            logger.warning("%s", words)

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield messages
