"""Reading an image of gradient non-linearity, as HCP and UK Biobank supply it."""

from pathlib import Path

import numpy as np

from dipy_ebp._core.deviations import check_grad_dev
from dipy_ebp._core.frames import array_to_scanner, file_to_array
from dipy_ebp.io._images import Image


def read_grad_dev(
    path: Path, scan: Image, mask: np.ndarray, bvec_frame: str
) -> np.ndarray:
    """Return nine numbers a voxel, turned into array axes as the b-vectors are.

    The file is in `bvec_frame`, even if the scan has a table in the scanner frame.
    """
    image = Image(path)
    values = image.read_maps(scan, 9)
    own, theirs = (
        array_to_scanner(each.affine) @ file_to_array(bvec_frame, each.affine)
        for each in (image, scan)
    )
    if image.is_oriented and scan.is_oriented and not np.allclose(own, theirs, 0, 0.1):
        raise ValueError(
            f"{path}: the image has other axes than {scan.path}, so it is not known "
            "along which its nine numbers lie. Store both as they were acquired."
        )
    check_grad_dev(values, mask, f"{path}: the image")
    signs = file_to_array(bvec_frame, scan.affine).diagonal()
    return values * np.outer(signs, signs).ravel().astype(np.float32)
