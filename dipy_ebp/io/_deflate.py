"""Compressing images quickly, in the formats of gzip and of zlib.

A fitted map is zeros and digits that never repeat. So only runs of one byte are looked
for, and a long run of zeros is compressed once and then copied.
"""

import functools
import itertools
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

_PAGE = 4096  # bytes; a shorter run of zeros is not worth a block of its own
_MOST_PAGES = 256
_GZIP_START = b"\x1f\x8b\x08\0\0\0\0\0\x04\xff"  # no name and no date
_ZLIB_START = b"\x78\x01"
_LAST_BLOCK = b"\x03\0"


def write_gzip(path: Path, parts: Iterable[np.ndarray]) -> None:
    """Write the bytes of contiguous arrays, one after another, as a gzip file."""
    checksum = size = 0
    with path.open("wb") as file:
        file.write(_GZIP_START)
        for part in parts:
            checksum, size = zlib.crc32(part.data, checksum), size + part.nbytes
            file.write(_blocks(part))
        file.write(_LAST_BLOCK + struct.pack("<II", checksum, size % 2**32))


def as_zlib(array: np.ndarray) -> bytes:
    """Return the bytes of a contiguous array as a zlib stream."""
    checksum = struct.pack(">I", zlib.adler32(array.data))
    return b"".join((_ZLIB_START, _blocks(array), _LAST_BLOCK, checksum))


def _blocks(array: np.ndarray) -> bytes:
    raw = array.reshape(-1).view(np.uint8)
    filled = np.maximum.reduceat(raw, np.arange(0, len(raw), _PAGE)) > 0
    filled[-1] |= len(raw) % _PAGE > 0
    edges = [0, *(np.flatnonzero(np.diff(filled)) + 1).tolist(), len(filled)]
    packer, blocks = _packer(), []
    for start, stop in itertools.pairwise(edges):
        if filled[start]:
            blocks.append(_pack(packer, raw[start * _PAGE : stop * _PAGE]))
        else:
            whole, rest = divmod(stop - start, _MOST_PAGES)
            blocks += [_zeros(_MOST_PAGES)] * whole + [_zeros(rest)]
    return b"".join(blocks)


@functools.cache
def _zeros(pages: int) -> bytes:
    return _pack(_packer(), bytes(pages * _PAGE))


def _packer() -> Any:
    return zlib.compressobj(1, zlib.DEFLATED, -zlib.MAX_WBITS, 8, zlib.Z_RLE)


def _pack(packer: Any, data: Any) -> bytes:
    # After a full flush nothing refers back, so any other blocks may follow.
    return packer.compress(data) + packer.flush(zlib.Z_FULL_FLUSH)
