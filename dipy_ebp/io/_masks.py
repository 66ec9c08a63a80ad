"""A scan's mask: read from a file, or made from the scan."""

import warnings
from itertools import compress
from pathlib import Path

import numpy as np
from nibabel.affines import voxel_sizes

from dipy_ebp._core.inputs import check_mask
from dipy_ebp.io._images import Image


def read_mask(path: Path, scan: Image) -> np.ndarray:
    """Return the non-zero voxels of an image."""
    values = Image(path).read_map(scan)
    inside = check_mask(values, (*scan.grid, scan.n_volumes))
    levels = values[inside]
    if len(levels) and levels.min() != levels.max():
        faint = np.count_nonzero(levels < levels.max() / 2)
        warnings.warn(
            f"{path}: the mask is not binary. Every non-zero voxel is fitted, which "
            f"adds {faint:,} to the {len(levels) - faint:,} that reach half of its "
            "largest value.",
            stacklevel=2,
        )
    return inside


def make_mask(scan: Image, kept: np.ndarray, is_b0: np.ndarray) -> np.ndarray:
    """Return a brain mask, or every voxel if the scan has no background."""
    from dipy_ebp.io._brain import find_brain  # slow to import, and seldom needed

    sums = np.zeros((2, *scan.grid))
    for volume, unweighted in zip(compress(scan.volumes(), kept), is_b0, strict=True):
        sums[int(unweighted)] += np.nan_to_num(volume, posinf=0, neginf=0)
    counts = np.bincount(is_b0, minlength=2).clip(1)
    weighted, b0 = np.maximum(sums, 0) / counts[:, None, None, None]
    return find_brain(
        b0 if is_b0.any() else weighted, weighted, voxel_sizes(scan.affine)
    )
