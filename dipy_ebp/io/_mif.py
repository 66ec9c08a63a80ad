"""MRtrix3's image format."""

import gzip
import math
import re
from collections import defaultdict
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError

from dipy_ebp._core.arrays import Floats
from dipy_ebp.io._maps import scanner_header
from dipy_ebp.io._numbers import MAX_MEASUREMENTS, MAX_MEGABYTES, LimitError

MIF_ENDINGS = (".mif", ".mif.gz", ".mih")

_MIF_TYPES = {"<u4": "UInt32LE", "<f4": "Float32LE"}
_MIF_HEADER_SIZE = 1024
_TYPE = re.compile(r"(u?int(?:8|16|32|64)|c?float(?:32|64))(le|be)?|bit")
_COMPLEX = {"cfloat32": "complex64", "cfloat64": "complex128"}
_END = re.compile(rb"[ \t]*END\s*(#.*\s*)?")
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
_MAX_AXES = 16

Entries = dict[str, list[str]]


class Mif:
    """An image with the attributes of nibabel's, whose `dataobj` is flat.

    The spatial axes come in the order and direction in which they are stored, as in the
    NIfTI file that ``mrconvert`` would make.
    """

    def __init__(self, path: Path) -> None:
        entries = _read_entries(path)
        sizes = _numbers(entries, "dim", np.int64)[-1].tolist()
        layout = _numbers(entries, "layout")[-1]
        if sorted(np.abs(layout)) != list(range(len(sizes))):
            raise ValueError("its layout does not give each axis one place")
        self._ranks = [*map(int, np.abs(layout)), *range(len(sizes), 3)]
        self._sizes = sizes + [1] * (3 - len(sizes))
        self._backwards = np.flatnonzero(np.signbit(layout)).tolist()  # also for "-0"
        self._axes = [*np.argsort(self._ranks[:3]).tolist(), *range(3, len(sizes))]
        self.shape = tuple(self._sizes[axis] for axis in self._axes)

        name = "".join(entries["datatype"][-1:])
        if not (kind := _TYPE.fullmatch(name.lower())):
            raise ValueError(f"its datatype {name[:30]!r} is unknown")
        order: Any = {"le": "<", "be": ">", None: "="}[kind[2]]
        dtype = np.dtype(_COMPLEX.get(kind[1], kind[1] or "u1")).newbyteorder(order)
        self._is_bits, count = not kind[1], math.prod(self.shape)
        is_last = self._ranks[3:] == [3] and 3 not in self._backwards
        self.is_by_volume = is_last and not self._is_bits

        entries.setdefault("scaling", ["0,1"])
        intercept, slope = _numbers(entries, "scaling", width=2)[-1].tolist()
        if not np.isfinite([intercept, slope]).all():
            raise ValueError("its scaling is not finite")
        data_file, offset = _data_file(path, entries)
        length = -(-count // 8) if self._is_bits else count
        self.dataobj = ArrayProxy(
            data_file, ((length,), dtype, offset, slope, intercept)
        )
        self.has_transform, self.affine = "transform" in entries, self._affine(entries)
        self.header = scanner_header(self.affine)
        self.header.set_data_dtype(dtype)
        has_table = "dw_scheme" in entries
        self.table = _numbers(entries, "dw_scheme", width=4) if has_table else None

    def split(self, values: np.ndarray) -> Generator[np.ndarray, None, None]:
        """Yield each volume of the file's whole data."""
        if self._is_bits:
            values = np.unpackbits(values, count=math.prod(self.shape))
        values = values.reshape(
            np.take(self._sizes, np.argsort(self._ranks)), order="F"
        )
        values = values.transpose(np.take(self._ranks, self._axes))
        values = np.flip(values, tuple(axis for axis in self._backwards if axis > 2))
        for index in np.ndindex(self.shape[3:]):
            yield values[(..., *index)]

    def _affine(self, entries: Entries) -> Floats:
        spacing = [*_numbers(entries, "vox")[-1], 1, 1][:3]
        if not all(1e-9 < size < 1e9 for size in spacing):
            raise ValueError("its voxel sizes are not lengths")
        affine = np.diag([*spacing, 1.0])
        affine[:3, 3] = np.multiply(spacing, 1 - np.array(self._sizes[:3])) / 2
        if "transform" in entries:
            rows = _numbers(entries, "transform", width=4)[:3]
            if len(rows) < 3 or not (np.abs(rows) < 1e9).all():
                raise ValueError("its transform is not three finite rows")
            affine[:3] = rows * [*spacing, 1]
        for axis in set(self._backwards) & {0, 1, 2}:
            affine[:, 3] += affine[:, axis] * (self._sizes[axis] - 1)
            affine[:, axis] *= -1
        return affine[:, [*self._axes[:3], 3]]


def _read_entries(path: Path) -> Entries:
    """Return the values of each key, of which there may be many."""
    entries: Entries = defaultdict(list)
    room = MAX_MEGABYTES * 10**6
    with (gzip.open if path.suffix.lower() == ".gz" else open)(path, "rb") as file:
        if not file.readline(room).startswith(b"mrtrix image"):
            raise ImageFileError
        while (line := file.readline(room)) and not _END.fullmatch(line):
            text = line.decode("utf-8", "surrogateescape").partition("#")[0]
            key, _, value = text.partition(":")
            (values := entries[key.strip().lower()]).append(value.strip())
            if (room := room - len(line)) <= 0 or len(values) > MAX_MEASUREMENTS:
                limit = f"{MAX_MEASUREMENTS:,} lines" if room else f"{MAX_MEGABYTES} MB"
                raise LimitError(f"{path}: the header is above the limit of {limit}.")
    if not (line or path.suffix.lower() == ".mih"):
        raise ValueError("its header has no END")
    return entries


def _numbers(entries: Entries, key: str, kind: Any = float, width: int = 0) -> Any:
    """Return a row for each of a key's lines: all its numbers, or the first `width`."""
    rows = [_SEPARATOR.split(line, _MAX_AXES - 1) for line in entries[key]]
    try:
        shape = len(rows), width or len(rows[0])
        return np.array([row[: shape[1]] for row in rows], kind).reshape(shape)
    except (IndexError, OverflowError, ValueError):
        raise ValueError(f"its {key} is absent, or has a wrong number") from None


def _data_file(path: Path, entries: Entries) -> tuple[str, int]:
    """Return the file that holds the data, and where in it they begin."""
    if len(entries["file"]) > 1:
        raise ValueError("its data are in several files; join them with mrconvert")
    found = re.fullmatch(r"(\S{1,255})(?:\s+(\d{1,15}))?", "".join(entries["file"]))
    if not found or (found[1] == "." and not int(found[2] or 0)):
        raise ValueError("its header does not say where the data begin")
    data_file = path if found[1] == "." else path.parent / found[1]
    if not data_file.is_file():
        raise ValueError(f"its data file {found[1][:100]!r} is missing")
    return str(data_file), int(found[2] or 0)


def write_mif(path: Path, values: np.ndarray, affine: Floats, *extra: str) -> None:
    """Write an image in MRtrix3's own format, which nibabel lacks.

    NIfTI-1 holds only 32,767 fixels, and MRtrix3 3.0 prints errors on reading NIfTI-2.
    """

    def row(numbers: Iterable[object]) -> str:
        return ",".join(map(str, numbers))

    spacing = voxel_sizes(affine)
    lines = [
        "mrtrix image",
        f"dim: {row(values.shape)}",
        f"vox: {row([*spacing, 1][: values.ndim])}",
        f"layout: {row(f'+{axis}' for axis in range(values.ndim))}",
        f"datatype: {_MIF_TYPES[values.dtype.str]}",
        *(f"transform: {row(line)}" for line in affine[:3] / [*spacing, 1]),
        *extra,
        f"file: . {_MIF_HEADER_SIZE}",
        "END\n",
    ]
    header = "\n".join(lines).encode().ljust(_MIF_HEADER_SIZE, b"\0")
    path.write_bytes(header + values.tobytes(order="F"))
