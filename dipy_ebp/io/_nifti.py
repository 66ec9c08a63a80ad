"""Writing a NIfTI image with a scan's geometry."""

import math
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_ebp.io._scan import Source


def write_map(
    path: Path, values: np.ndarray, source: Source, *, outside: int = 0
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
