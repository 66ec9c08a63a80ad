"""Turning directions between a gradient file's frame, array axes and the scanner."""

from typing import Literal

import numpy as np
from nibabel.affines import voxel_sizes
from scipy.linalg import polar

from dipy_ebp._core.arrays import Floats

Frame = Literal["fsl", "voxel", "scanner"]

DESCRIPTIONS = {
    "fsl": "FSL and BIDS convention",
    "voxel": "array axes",
    "scanner": "scanner frame (MRtrix3 table)",
}


def array_to_scanner(affine: Floats) -> Floats:
    """Return the rotation or reflection that takes array axes to the scanner frame."""
    return polar(affine[:3, :3] / voxel_sizes(affine))[0]


def fsl_negates_x(affine: Floats) -> bool:
    """Tell whether FSL's frame differs from the array axes of this image."""
    return bool(np.linalg.det(affine[:3, :3]) > 0)


def file_to_array(frame: str, affine: Floats) -> Floats:
    """Return the matrix that takes a gradient file's vectors to array axes."""
    if frame == "scanner":
        return array_to_scanner(affine).T
    return np.diag([-1.0 if frame == "fsl" and fsl_negates_x(affine) else 1.0, 1, 1])


def describe_frame(frame: str, affine: Floats) -> str:
    """Say how the b-vectors of this image are read."""
    if frame != "fsl":
        return DESCRIPTIONS[frame]
    effect = "x negated" if fsl_negates_x(affine) else "unchanged"
    return f"{DESCRIPTIONS[frame]} ({effect} to get this image's array axes)"
