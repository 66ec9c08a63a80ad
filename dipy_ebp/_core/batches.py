"""Working through the rows of arrays a batch at a time, on threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")


def map_batches(
    work: Callable[[slice], Result], n_rows: int, size: int, n_threads: int = 1
) -> list[Result]:
    """Return the result of `work` for each run of `size` rows, in order.

    The batches do not depend on `n_threads`, so nor does any rounding. The first runs
    on the calling thread, where Ctrl-C can interrupt a compilation.
    """
    batches = [slice(start, start + size) for start in range(0, n_rows, size)]
    if n_threads == 1 or len(batches) < 3:
        return [work(batch) for batch in batches]
    first = work(batches[0])
    pool = ThreadPoolExecutor(n_threads, "dipy_ebp")
    try:
        return [first, *pool.map(work, batches[1:])]
    finally:
        pool.shutdown(cancel_futures=True)
