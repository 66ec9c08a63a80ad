"""Settings of the Python interpreter that suit the command, each for one block."""

import atexit
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_NEW_OBJECTS = 200_000  # between searches; Python's own figure is 700 to 2,000
_SWITCH_SECONDS = 5e-5


@contextmanager
def rare_collections() -> Iterator[None]:
    """Search for cycles seldom within this block, and not at all at the exit.

    Numba, SciPy and Matplotlib make half a million objects that last as long as the
    process, and searching them takes about a second of a run. Arrays are in no cycles,
    so they are freed as promptly as ever.
    """
    atexit.register(gc.freeze)
    usual = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@contextmanager
def switching_often() -> Iterator[None]:
    """Let other threads have the GIL promptly while this one runs Python.

    A thread that reads or writes needs it for an instant between long steps, and by
    default would wait 5 ms each time.
    """
    usual = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    try:
        yield
    finally:
        sys.setswitchinterval(usual)
