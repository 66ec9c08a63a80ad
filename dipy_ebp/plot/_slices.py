"""Showing one slice of a volume the right way up."""

from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes

from dipy_ebp._core.arrays import Floats

Key = tuple[int | slice, ...]

PLANES = ("Sagittal", "Coronal", "Axial")
TOWARDS = ("left → right", "posterior → anterior", "inferior → superior")


def slice_key(shape: tuple[int, ...], axis: int, index: int | None) -> Key:
    """Return the key that cuts a slice from a volume; by default, the middle one."""
    if len(shape) != 3:
        raise ValueError(f"fit must be of a 3-D volume, got shape {shape}.")
    if axis not in range(3):
        raise ValueError(f"axis must be 0, 1 or 2, got {axis!r}.")
    index = shape[axis] // 2 if index is None else index
    if index not in range(-shape[axis], shape[axis]):
        raise ValueError(f"index is {index!r}, but there are {shape[axis]} slices.")
    return tuple(int(index) if i == axis else slice(None) for i in range(3))


def show_slice(
    ax: Axes, values: np.ndarray, key: Key, affine: Floats | None, **style: Any
) -> list[int]:
    """Draw a slice in voxel coordinates; return the array axes along and up it."""
    matrix = np.eye(4) if affine is None else affine
    scanner_axes, signs = nib.orientations.io_orientation(matrix).astype(int).T
    in_plane = [axis for axis in range(3) if isinstance(key[axis], slice)]
    if scanner_axes[in_plane[0]] > scanner_axes[in_plane[1]]:
        in_plane, values = in_plane[::-1], values.T
    width, height = nib.affines.voxel_sizes(matrix)[in_plane]
    style |= {"origin": "lower", "interpolation": "nearest"}
    ax.imshow(values.T, aspect=height / width, **style)
    ax.locator_params(nbins=5, integer=True, min_n_ticks=1)
    for ruler, axis in zip((ax.xaxis, ax.yaxis), in_plane, strict=True):
        towards = "" if affine is None else f" ({TOWARDS[scanner_axes[axis]]})"
        ruler.set_label_text(f"Voxel {'ijk'[axis]}{towards}")
        ruler.set_inverted(signs[axis] < 0)
    return in_plane


def crop_to(ax: Axes, mask: np.ndarray, key: Key, affine: Floats) -> None:
    """Crop a slice that `show_slice` drew to its mask."""
    in_plane = [isinstance(part, slice) for part in key]
    order = np.argsort(nib.orientations.io_orientation(affine)[in_plane, 0])
    if len(inside := np.argwhere(mask)[:, order]):
        for bound, along in zip((ax.set_xbound, ax.set_ybound), inside.T, strict=True):
            bound(along.min() - 0.5, along.max() + 0.5)
