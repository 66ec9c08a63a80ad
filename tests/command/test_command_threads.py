"""How the command shares work between threads."""

import threading
from functools import partial

import pytest

from dipy_ebp._core.batches import map_batches
from dipy_ebp._parallel.threads import helping


@pytest.mark.parametrize("n_threads", [1, 2, 3])
@pytest.mark.parametrize("n_rows", [0, 3, 100])
def test_batches_cover_the_rows_in_order(n_rows, n_threads):
    rows = list(range(n_rows))
    assert sum(map_batches(rows.__getitem__, n_rows, 7, n_threads), []) == rows


@pytest.mark.parametrize("n_threads", [1, 2, 3])
def test_each_write_is_done_once_on_no_more_threads_than_allowed(n_threads):
    done, threads = [], {threading.get_ident()}

    def write(number):
        done.append(number)
        threads.add(threading.get_ident())

    with helping([partial(write, i) for i in range(50)], n_threads):
        pass
    assert sorted(done) == list(range(50)) and len(threads) <= n_threads


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("step", ["write", "block"])
def test_failure_is_raised_and_leaves_no_thread(step, n_threads):
    def run(name):
        if name == step:
            raise OSError(name)

    with (
        pytest.raises(OSError, match=step),
        helping([partial(run, "write")] * 5, n_threads),
    ):
        run("block")
    assert not [t for t in threading.enumerate() if t.name.startswith("dipy_ebp")]
