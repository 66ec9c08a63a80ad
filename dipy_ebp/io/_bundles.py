"""Reading the bundles in a tractogram, in one pass and in bounded memory.

A profile goes over its bundle twice, and a file may be compressed or hold many bundles.
So the points are unpacked once into a spool, which is on disk if it is large.
"""

import errno
import json
import shutil
import struct
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError, HeaderError

from dipy_ebp._core.arrays import Floats
from dipy_ebp.io._pyafq import label_names

ENDINGS = (".trk", ".tck", ".trx", ".trk.gz", ".tck.gz")

_MOST_IN_MEMORY = 2**26  # bytes
_DAMAGE = (
    *(DataError, HeaderError, zipfile.BadZipFile, struct.error, zlib.error),
    *(ArithmeticError, EOFError, LookupError, MemoryError, OSError, RuntimeError),
    *(TypeError, ValueError),
)


class Grid(NamedTuple):
    """The image that a tractogram says it was made on."""

    shape: tuple[int, ...]
    affine: Floats


class _Spool:
    """The points of all of a file's streamlines."""

    def __init__(self) -> None:
        self.file = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115
        self.dtype, self.offsets = np.dtype(np.float32), np.zeros(1, np.int64)
        weakref.finalize(self, self.file.close)

    def fill(self, streamlines: Iterable[np.ndarray]) -> "_Spool":
        sizes = [
            self.file.write(np.asarray(s, self.dtype).tobytes()) for s in streamlines
        ]
        self.offsets = np.cumsum([0, *sizes]) // (3 * self.dtype.itemsize)
        return self


class _Lines:
    """Some streamlines of a spool, or all, to be gone over as often as is needed."""

    def __init__(self, spool: _Spool, rows: np.ndarray | None = None) -> None:
        every = np.arange(len(spool.offsets) - 1)
        self._spool, self._rows = spool, every if rows is None else every[rows]

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[np.ndarray]:
        file, dtype = self._spool.file, self._spool.dtype
        for row in self._rows:
            start, end = 3 * dtype.itemsize * self._spool.offsets[row : row + 2]
            file.seek(start)
            yield np.frombuffer(file.read(end - start), dtype).reshape(-1, 3)


class Bundle(NamedTuple):
    """A file's streamlines, or one named group of them, in scanner millimetres."""

    group: str | None
    streamlines: "_Lines"
    grid: Grid | None


def is_tractogram(path: Path) -> bool:
    """Tell a tractogram by its name. A TRX may also be a folder of any name."""
    return path.name.lower().endswith(ENDINGS) or (path / "header.json").is_file()


def bare_name(path: Path) -> str:
    """Return a tractogram's name without its ending."""
    ending = next((e for e in ENDINGS if path.name.lower().endswith(e)), "")
    return path.name[: len(path.name) - len(ending)]


def read_bundles(path: Path) -> list[Bundle]:
    """Return a bundle for each group of a TRX, or label of pyAFQ's; or else one."""
    if not path.is_dir():
        path.open("rb").close()  # for the system's own words on a missing file
    if not is_tractogram(path):
        raise ValueError(f"{path}: this is not a tractogram (.trk, .tck or .trx).")
    with _naming_damage(path):
        if path.is_dir():
            return _read_trx(path)
        if path.suffix.lower() == ".trx":
            with zipfile.ZipFile(path) as archive:
                return _read_trx(zipfile.Path(archive))
        file = nib.streamlines.load(path, lazy_load=True)
        if isinstance(file, nib.streamlines.TckFile):  # whose end is marked
            return [Bundle(None, _Lines(_Spool().fill(file.streamlines)), None)]
        # Reading puts the number that was found in place of the header's.
        claimed, spool = file.header["nb_streamlines"], _Spool().fill(file.streamlines)
        if claimed not in (0, found := len(spool.offsets) - 1):
            raise EOFError(f"it holds {found} of {claimed} streamlines")
        grid = _grid(file.header["dimensions"], file.header["voxel_to_rasmm"])
        extras = file.tractogram.data_per_streamline
        labels = np.array([row[0] for row in extras.get("bundle", ())])
    names = label_names(path.with_name(f"{bare_name(path)}.json"), labels)
    return [
        Bundle(name, _Lines(spool, labels == label), grid)
        for label, name in names.items()
    ] or [Bundle(None, _Lines(spool), grid)]


# trx-python maps the file for writing, so it cannot open a read-only one, and it checks
# no checksum. The format is a folder or archive of plain arrays, named by their types.
def _read_trx(root: Any) -> list[Bundle]:
    header = json.loads((root / "header.json").read_bytes())
    grid = _grid(header["DIMENSIONS"], header["VOXEL_TO_RASMM"])
    spool, count = _Spool(), int(header["NB_STREAMLINES"])
    if not count:
        return [Bundle(None, _Lines(spool), grid)]
    with (positions := _member(root, "positions.3.")).open("rb") as file:
        shutil.copyfileobj(file, spool.file)
    spool.dtype = _dtype(positions)
    n_points = spool.file.tell() / (3 * spool.dtype.itemsize)
    offsets = _array(_member(root, "offsets.")).astype(np.int64)
    if len(offsets) == count:  # the format's first draft left the end out
        offsets = np.append(offsets, header["NB_VERTICES"])
    if len(offsets) != count + 1 or offsets[0] or (np.diff(offsets) < 0).any():
        raise ValueError("its offsets do not match its header")
    if offsets[-1] != n_points:
        raise ValueError("its offsets do not match its points")
    spool.offsets, folder = offsets, root / "groups"
    groups = sorted(folder.iterdir(), key=str) if folder.exists() else []
    return [
        Bundle(
            file.name.rpartition(".")[0], _Lines(spool, np.unique(_array(file))), grid
        )
        for file in groups
        if not file.name.startswith(".")
    ] or [Bundle(None, _Lines(spool), grid)]


def _member(root: Any, start: str) -> Any:
    for file in root.iterdir():
        if file.name.startswith(start):
            return file
    raise ValueError(f"it has no {start.partition('.')[0]}")


def _dtype(file: Any) -> np.dtype:
    return np.dtype(file.name.rpartition(".")[2]).newbyteorder("<")


def _array(file: Any) -> np.ndarray:
    return np.frombuffer(file.read_bytes(), _dtype(file))


def _grid(shape: list[int], affine: list[float]) -> Grid:
    x, y, z = map(int, shape)
    return Grid((x, y, z), np.array(affine, dtype=float).reshape(4, 4))


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
            folder = tempfile.gettempdir()
            raise OSError(f"{path}: {folder} has no room to unpack it.") from error
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise ValueError(
            f"{path}: the file is truncated or damaged ({cause})."
        ) from error
