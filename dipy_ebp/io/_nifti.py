"""Reading a NIfTI image, and writing one with a scan's geometry."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.volumeutils import array_from_file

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
    """Write a value, or an array of them, for each voxel of the mask."""
    dtype = np.float32 if values.dtype.kind == "f" else values.dtype
    series = (math.prod(values.shape[1:]),) if values.ndim > 1 else ()
    volume = np.zeros(source.mask.shape + series, dtype, order="F")
    if outside:
        volume.fill(outside)
    volume[source.mask] = values.reshape(len(values), *series)

    # A fresh header: the scan's scaling, display range and timing do not carry over.
    scan = source.image.header
    kind = nib.Nifti2Image if isinstance(scan, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(volume, source.image.affine)
    image.header["xyzt_units"] = scan["xyzt_units"] % 8  # the bits for space
    if scan["qform_code"]:
        image.set_qform(*scan.get_qform(coded=True), update_affine=False)
    if scan["qform_code"] or scan["sform_code"]:
        image.set_sform(*scan.get_sform(coded=True))
    image.to_filename(path)
