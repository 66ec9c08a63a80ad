"""Reading the bundles in a tractogram, in one pass over the file."""

import json
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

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


class Bundle(NamedTuple):
    """A file's streamlines, or one named group of them, in scanner millimetres."""

    group: str | None
    streamlines: Any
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
        if path.name.lower().endswith((".tck", ".tck.gz")):
            return [Bundle(None, nib.streamlines.load(path).streamlines, None)]
        whole, labels = _read_trk(path)
    if labels is None:
        return [whole]
    names = label_names(path.with_name(f"{bare_name(path)}.json"), labels)
    return [
        Bundle(name, whole.streamlines[labels == label], whole.grid)
        for label, name in names.items()
    ] or [whole]


def _read_trk(path: Path) -> tuple[Bundle, np.ndarray | None]:
    # Loading puts the number that was found in place of the header's.
    claimed = nib.streamlines.load(path, lazy_load=True).header["nb_streamlines"]
    file = nib.streamlines.load(path)
    if claimed and claimed != len(file.streamlines):
        raise EOFError(f"it holds {len(file.streamlines)} of {claimed} streamlines")
    grid = _grid(file.header["dimensions"], file.header["voxel_to_rasmm"])
    labels = file.tractogram.data_per_streamline.get("bundle")
    return Bundle(None, file.streamlines, grid), None if labels is None else labels[
        :, 0
    ]


# trx-python maps the file for writing, so it cannot open a read-only one, and it checks
# no checksum. The format is a folder or archive of plain arrays, named by their types.
def _read_trx(root: Any) -> list[Bundle]:
    header = json.loads((root / "header.json").read_bytes())
    grid = _grid(header["DIMENSIONS"], header["VOXEL_TO_RASMM"])
    if not (count := int(header["NB_STREAMLINES"])):
        return [Bundle(None, [], grid)]
    points = _array(_member(root, "positions.3.")).reshape(-1, 3)
    offsets = _array(_member(root, "offsets.")).astype(np.int64)
    if len(offsets) == count:  # the format's first draft left the end out
        offsets = np.append(offsets, len(points))
    if len(offsets) != count + 1 or offsets[0] or (np.diff(offsets) < 0).any():
        raise ValueError("its offsets do not match its header")
    if offsets[-1] != len(points):
        raise ValueError("its offsets do not match its points")
    lines, folder = np.split(points, offsets[1:-1]), root / "groups"
    groups = sorted(folder.iterdir(), key=str) if folder.exists() else []
    return [
        Bundle(file.name.rpartition(".")[0], [lines[i] for i in _array(file)], grid)
        for file in groups
        if not file.name.startswith(".")
    ] or [Bundle(None, lines, grid)]


def _member(root: Any, start: str) -> Any:
    for file in root.iterdir():
        if file.name.startswith(start):
            return file
    raise ValueError(f"it has no {start.partition('.')[0]}")


def _array(file: Any) -> np.ndarray:
    dtype = np.dtype(file.name.rpartition(".")[2]).newbyteorder("<")
    return np.frombuffer(file.read_bytes(), dtype)


def _grid(shape: list[int], affine: list[float]) -> Grid:
    x, y, z = map(int, shape)
    return Grid((x, y, z), np.array(affine, dtype=float).reshape(4, 4))


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise ValueError(
            f"{path}: the file is truncated or damaged ({cause})."
        ) from error
