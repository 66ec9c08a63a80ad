"""Writing files on spare threads, while the calling one prepares the next."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

Write = Callable[[], None]


@contextmanager
def writers(n_threads: int) -> Iterator[Callable[[Write], None]]:
    """Yield a function that takes a write. All are done, or stopped, on leaving.

    The calling thread counts as one of `n_threads`. A write must not touch the filters
    of `warnings`, which threads share.
    """
    if n_threads == 1:
        yield lambda write: write()
        return
    pool = ThreadPoolExecutor(n_threads - 1, "dipy_ebp")
    queue: list[tuple[Future[None], Write]] = []
    try:
        yield lambda write: queue.append((pool.submit(write), write))
        for future, write in reversed(queue):
            if future.cancel():
                write()
        for future, _ in queue:
            if not future.cancelled():
                future.result()
    finally:
        pool.shutdown(cancel_futures=True)
