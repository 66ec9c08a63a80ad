"""A scan's mask: read from a file, or made from the scan."""

import warnings
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dipy_ebp._core.inputs import check_mask
from dipy_ebp.io._images import Image

_MOST_BACKGROUND = 0.4  # of the signal in the mask
_WINDOW = 5  # voxels along each side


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
    """Return a generous brain mask, or every voxel if the scan has no background."""
    # These are slow to import, and most scans come with a mask.
    from dipy.segment.threshold import otsu
    from dipy.segment.utils import remove_holes_and_islands

    sums = np.zeros((2, *scan.grid))
    volumes = (v for v, keep in zip(scan.volumes(), kept, strict=True) if keep)
    for volume, unweighted in zip(volumes, is_b0, strict=True):
        sums[int(unweighted)] += np.nan_to_num(volume, posinf=0, neginf=0)
    weighted, b0 = np.maximum(sums, 0)
    # Alone, the b0s lose deep white matter, and the others lose the ventricles.
    signal = np.sqrt(weighted * b0) if is_b0.any() else weighted
    # The root keeps the threshold below tissue that lies far from the coils.
    smooth = _median_filter(_median_filter(np.sqrt(signal)))
    with np.errstate(invalid="ignore", divide="ignore"):  # an even image has none
        mask = smooth > otsu(smooth)
    if (
        mask.all()
        or not mask.any()
        or np.median(signal[~mask]) > _MOST_BACKGROUND * np.median(signal[mask])
    ):
        return np.ones(scan.grid, dtype=bool)
    return remove_holes_and_islands(mask) > 0


def _median_filter(volume: np.ndarray) -> np.ndarray:
    """Do as DIPY's `median_otsu` does, which is slower and imports Dask and Ray."""
    padded = np.pad(volume.astype(np.float32), _WINDOW // 2, mode="symmetric")
    smooth = np.empty(volume.shape)
    for index, plane in enumerate(sliding_window_view(padded, (_WINDOW,) * 3)):
        windows = plane.copy().reshape(*plane.shape[:2], -1)
        windows.sort()
        smooth[index] = windows[..., _WINDOW**3 // 2]
    return smooth
