"""Writing files on spare threads, while the calling one prepares the next."""

import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager

Write = Callable[[], None]

# A write needs the GIL for an instant between its long steps. While the calling thread
# runs Python, it would by default wait 5 ms for it each time.
_SWITCH_SECONDS = 5e-5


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
    usual_interval = sys.getswitchinterval()
    try:
        sys.setswitchinterval(_SWITCH_SECONDS)
        yield lambda write: queue.append((pool.submit(write), write))
        for future, write in reversed(queue):
            if future.cancel():
                write()
        for future, _ in queue:
            if not future.cancelled():
                future.result()
    finally:
        sys.setswitchinterval(usual_interval)
        pool.shutdown(cancel_futures=True)
