"""Reading and writing the formats of gzip and of zlib quickly.

ISA-L compresses a fitted map, which is zeros and digits that never repeat, several
times as fast as zlib does. On processors for which it has no wheel, zlib stands in.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.openers import ImageOpener

from dipy_ebp._core.atomic import start_flush

try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]
    import zlib  # type: ignore[no-redef]

DeflateError: Any = zlib.error  # isal declares it as an instance

_LEVEL = 1
_AS_GZIP = 16 + zlib.MAX_WBITS  # with no name and no date


def open_unpacked(name: str) -> Any:
    """Open a file for reading, through the decompressor that its ending names."""
    return gzip.open(name) if name.lower().endswith(".gz") else ImageOpener(name)


def write_gzip(path: Path, parts: Iterable[np.ndarray]) -> None:
    """Write the bytes of contiguous arrays, one after another, as a gzip file."""
    packer = zlib.compressobj(_LEVEL, zlib.DEFLATED, _AS_GZIP)
    with path.open("wb") as file:
        for part in parts:
            file.write(packer.compress(part.data))
        file.write(packer.flush())
        start_flush(file)


def as_zlib(array: np.ndarray) -> bytes:
    """Return the bytes of a contiguous array as a zlib stream."""
    return zlib.compress(array.data, _LEVEL)
