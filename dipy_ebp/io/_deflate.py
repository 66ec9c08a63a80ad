"""Compressing images quickly."""

import zlib
from typing import Any


def compressor(*, gzip: bool = False) -> Any:
    """Return a zlib compressor that looks only for runs of one byte.

    A fitted map is zeros and digits that never repeat, so a search for longer matches
    takes much longer and gains next to nothing.
    """
    window = zlib.MAX_WBITS + (16 if gzip else 0)
    return zlib.compressobj(1, zlib.DEFLATED, window, 9, zlib.Z_RLE)
