"""Reading the bundles in a tractogram, in one pass and in bounded memory.

A profile goes over its bundle twice, and a file may be compressed or hold many bundles.
So the points are unpacked once into a temporary file, the spool.
"""

import errno
import json
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.streamlines.tractogram_file import DataError, HeaderError

from dipy_ebp._core.arrays import Floats
from dipy_ebp.io._pyafq import label_names

ENDINGS = (".trk", ".tck", ".trx", ".trk.gz", ".tck.gz")

_DAMAGE = (
    *(DataError, HeaderError, zipfile.BadZipFile, struct.error, zlib.error),
    *(ArithmeticError, EOFError, LookupError, MemoryError, OSError, RuntimeError),
    *(TypeError, ValueError),
)


class Grid(NamedTuple):
    """The image that a tractogram says it was made on."""

    shape: tuple[int, ...]
    affine: Floats


class _Lines:
    """Streamlines in a spool, to be gone over as often as is needed."""

    def __init__(self, spool: IO[bytes], spans: np.ndarray, dtype: Any = "f4") -> None:
        self._spool, self._spans, self._dtype = spool, spans, dtype  # spans in bytes

    def __len__(self) -> int:
        return len(self._spans)

    def __iter__(self) -> Iterator[np.ndarray]:
        for start, end in self._spans:
            self._spool.seek(start)
            raw = self._spool.read(end - start)
            yield np.frombuffer(raw, self._dtype).reshape(-1, 3)


class Bundle(NamedTuple):
    """A file's streamlines, or one named group of them, in scanner millimetres."""

    group: str  # empty for a whole file
    streamlines: _Lines
    grid: Grid | None


def is_tractogram(path: Path) -> bool:
    """Tell a tractogram by its name. A TRX may also be a folder of any name."""
    return path.name.lower().endswith(ENDINGS) or (path / "header.json").is_file()


def bare_name(path: Path) -> str:
    """Return a tractogram's name without its ending."""
    ending = next((e for e in ENDINGS if path.name.lower().endswith(e)), "")
    return path.name[: len(path.name) - len(ending)]


def read_bundles(path: Path, spool: IO[bytes]) -> list[Bundle]:
    """Return a bundle for each group of a TRX, or label of pyAFQ's; or else one.

    They can be read while `spool`, an empty file, is open.
    """
    if not path.is_dir():
        path.open("rb").close()  # for the system's own words on a missing file
    if not is_tractogram(path):
        raise ValueError(f"{path}: this is not a tractogram (.trk, .tck or .trx).")
    with _naming_damage(path):
        if path.is_dir():
            return _read_trx(path, spool)
        if path.suffix.lower() == ".trx":
            with zipfile.ZipFile(path) as archive:
                return _read_trx(zipfile.Path(archive), spool)
        file = nib.streamlines.load(path, lazy_load=True)
        claimed = file.header.get("nb_streamlines")  # which reading replaces
        sizes = [spool.write(line.astype("f4").tobytes()) for line in file.streamlines]
        spans = _spans(np.cumsum([0, *sizes]))
        if isinstance(file, nib.streamlines.TckFile):  # whose end is marked
            return [Bundle("", _Lines(spool, spans), None)]
        if claimed not in (0, len(spans)):
            raise EOFError(f"it holds {len(spans)} of {claimed} streamlines")
        grid = _grid(file.header["dimensions"], file.header["voxel_to_rasmm"])
        extras = file.tractogram.data_per_streamline
        labels = np.array([row[0] for row in extras.get("bundle", ())])
    names = label_names(path.with_name(f"{bare_name(path)}.json"), labels)
    groups = {name: spans[labels == n] for n, name in names.items()} or {"": spans}
    return [Bundle(name, _Lines(spool, each), grid) for name, each in groups.items()]


# trx-python maps the file for writing, so it cannot open a read-only one, and it checks
# no checksum. The format is a folder or archive of plain arrays, named by their types.
def _read_trx(root: Any, spool: IO[bytes]) -> list[Bundle]:
    header = json.loads((root / "header.json").read_bytes())
    grid = _grid(header["DIMENSIONS"], header["VOXEL_TO_RASMM"])
    if not (count := int(header["NB_STREAMLINES"])):
        return [Bundle("", _Lines(spool, np.zeros((0, 2))), grid)]
    with (positions := _member(root, "positions.3.")).open("rb") as file:
        shutil.copyfileobj(file, spool)
    dtype, offsets = _dtype(positions), _array(_member(root, "offsets.")).astype(int)
    if len(offsets) == count:  # the format's first draft left the end out
        offsets = np.append(offsets, header["NB_VERTICES"])
    spans = _spans(3 * dtype.itemsize * offsets)
    ends = len(spans), spans[0, 0], spans[-1, 1]
    if ends != (count, 0, spool.tell()) or (np.diff(spans) < 0).any():
        raise ValueError("its offsets do not match its header and its points")
    folder = root / "groups"
    groups = {
        file.name.rpartition(".")[0]: spans[np.unique(_array(file))]
        for file in (sorted(folder.iterdir(), key=str) if folder.exists() else ())
        if not file.name.startswith(".")
    } or {"": spans}
    return [Bundle(n, _Lines(spool, each, dtype), grid) for n, each in groups.items()]


def _spans(offsets: np.ndarray) -> np.ndarray:
    return np.column_stack([offsets[:-1], offsets[1:]])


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
