"""Reading a NIfTI image, and writing one with a scan's geometry."""

import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.volumeutils import array_from_file

from dipy_ebp.io._deflate import write_gzip
from dipy_ebp.io._stored import Stored

if TYPE_CHECKING:
    from dipy_ebp.io._scan import Source


def open_nifti(path: Path) -> Stored | None:
    """Read the header, or return None if the file is not NIfTI."""
    try:
        image = nib.load(path)
    except ImageFileError:
        return None
    if not isinstance(image, nib.Nifti1Pair):
        return None
    proxy: Any = image.dataobj
    grid = (*image.shape, 1, 1)[:3]
    step = math.prod(grid) * proxy.dtype.itemsize
    end = proxy.offset + step * math.prod(image.shape[3:])

    def volumes(file: Any) -> Iterator[np.ndarray]:
        for offset in range(proxy.offset, end, step):
            yield array_from_file(grid, proxy.dtype, file, offset, mmap=False)

    return Stored(
        shape=image.shape,
        dtype=proxy.dtype,
        affine=np.array(image.affine, dtype=float),
        header=image.header,
        slope=proxy.slope,
        intercept=proxy.inter,
        data_file=str(proxy.file_like),
        end=end,
        volumes=volumes,
    )


def write_map(
    path: Path, values: np.ndarray, source: "Source", *, outside: int = 0
) -> None:
    """Write a ``.nii.gz`` of a value, or an array of them, for each masked voxel."""
    dtype = np.float32 if values.dtype.kind == "f" else values.dtype
    series = (math.prod(values.shape[1:]),) if values.ndim > 1 else ()
    columns = values.reshape(len(values), math.prod(series))
    places = np.ravel_multi_index(np.nonzero(source.mask), source.mask.shape, order="F")

    # One volume at a time, in the file's order, so that memory follows the mask.
    def parts() -> Iterator[np.ndarray]:
        yield np.frombuffer(_header(source.mask.shape + series, dtype, source), "u1")
        volume = np.full(source.mask.size, outside, dtype)
        for column in np.array(columns.T, dtype, order="C"):
            volume[places] = column
            yield volume

    write_gzip(path, parts())


def _header(shape: tuple[int, ...], dtype: Any, source: "Source") -> bytes:
    """Return all of a file that comes before its data."""
    # A fresh header: the scan's scaling, display range and timing do not carry over.
    scan = source.image.header
    kind = nib.Nifti2Image if isinstance(scan, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(np.broadcast_to(np.zeros((), dtype), shape), source.image.affine)
    image.header["xyzt_units"] = scan["xyzt_units"] % 8  # the bits for space
    if scan["qform_code"]:
        image.set_qform(*scan.get_qform(coded=True), update_affine=False)
    if scan["qform_code"] or scan["sform_code"]:
        image.set_sform(*scan.get_sform(coded=True))
    image.update_header()
    image.header.set_slope_inter(1, 0)
    start = io.BytesIO()
    image.header.write_to(start)
    return start.getvalue().ljust(image.header.get_data_offset(), b"\0")
