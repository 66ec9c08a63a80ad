"""The command's own compression, read back by the standard library."""

import gzip
import zlib

import numpy as np
import pytest

from dipy_ebp.io._deflate import as_zlib, write_gzip


@pytest.mark.parametrize("size", [1, 4096, 4097, 2**20, 3 * 2**20 + 5])
@pytest.mark.parametrize("filled", [[], [0], [-1], [0, -1]])
def test_runs_of_zeros_of_any_length_come_back(tmp_path, size, filled):
    raw = np.zeros(size, dtype=np.uint8)
    raw[filled] = 7
    assert zlib.decompress(as_zlib(raw)) == raw.tobytes()
    write_gzip(tmp_path / "twice.gz", [raw, raw])
    assert gzip.decompress((tmp_path / "twice.gz").read_bytes()) == 2 * raw.tobytes()
