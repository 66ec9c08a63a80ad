"""Writing the voxels of a mask as a NIfTI image or a PAM.

The writers of nibabel and DIPY need the whole volume in memory, and DIPY's stores all
the zeros around a brain. These go by one volume or slice at a time.
"""

import io
import math
from pathlib import Path
from typing import Any

import h5py
import nibabel as nib
import numpy as np

from dipy_ebp._core.arrays import Floats

try:  # ISA-L compresses a fitted map several times as fast as zlib does
    from isal import isal_zlib as zlib
except ImportError:
    import zlib  # type: ignore[no-redef]

_LEVEL = 1
_LONGEST_AXIS = 2**15 - 1  # in NIfTI-1
_PER_VOXEL = ("peak_dirs", "peak_values", "peak_indices", "shm_coeff", "gfa", "qa")


class MapWriter:
    """Writes ``.nii.gz`` images, placed as a scan's header or else its affine says."""

    def __init__(self, mask: np.ndarray, affine: Floats, header: Any = None) -> None:
        self._grid, self._affine = mask.shape, affine
        self._scan = scanner_header(affine) if header is None else header
        self._places = np.ravel_multi_index(np.nonzero(mask), mask.shape, order="F")

    def write(self, path: Path, values: np.ndarray, *, outside: int = 0) -> None:
        """Write a value, or an array of them, for each voxel of the mask."""
        dtype = np.float32 if values.dtype.kind == "f" else values.dtype
        count = math.prod(values.shape[1:])
        header = self._header(self._grid + (count,) * (values.ndim > 1), dtype)
        volume = np.full(math.prod(self._grid), outside, dtype)
        packer = zlib.compressobj(_LEVEL, zlib.DEFLATED, 16 + zlib.MAX_WBITS)  # gzip
        with path.open("wb") as file:
            file.write(packer.compress(header))
            for column in values.reshape(-1, count).T.astype(dtype, order="C"):
                volume[self._places] = column
                file.write(packer.compress(volume.data))
            file.write(packer.flush())

    def _header(self, shape: tuple[int, ...], dtype: Any) -> bytes:
        # A fresh one: the scan's scaling, display range and timing do not carry over.
        scan = self._scan
        is_second = isinstance(scan, nib.Nifti2Header) or max(shape) > _LONGEST_AXIS
        kind = nib.Nifti2Image if is_second else nib.Nifti1Image
        image = kind(np.broadcast_to(np.zeros((), dtype), shape), self._affine)
        image.header["xyzt_units"] = scan["xyzt_units"] % 8  # the bits for space
        if scan["qform_code"]:
            image.set_qform(*scan.get_qform(coded=True), update_affine=False)
        if scan["qform_code"] or scan["sform_code"]:
            image.set_sform(*scan.get_sform(coded=True))
        image.header.set_slope_inter(1, 0)
        image.header.write_to(start := io.BytesIO())
        return start.getvalue()


def scanner_header(affine: Floats) -> Any:
    """Return a header that says only how an image lay in the scanner."""
    header = nib.Nifti1Header()
    header.set_xyzt_units("mm")
    header.set_sform(affine, "scanner")
    return header


def write_pam(path: Path, pam: Any, mask: np.ndarray) -> None:
    """Write what DIPY's `save_pam` would for a volume, from its mask's voxels."""
    # In memory, because HDF5 crashes the process if the disk is full.
    with h5py.File(path, "w", driver="core", backing_store=False) as store:
        store.attrs["version"] = "0.0.1"
        group = store.create_group("pam")
        group["sphere_vertices"], group["affine"] = pam.sphere.vertices, pam.affine
        group["total_weight"], group["ang_thr"] = [pam.total_weight], [pam.ang_thr]
        if pam.B is not None:
            group["B"] = pam.B
        for name in _PER_VOXEL:
            if (values := getattr(pam, name)) is not None:
                _add_slices(group, name, values, mask)
        store.flush()
        path.write_bytes(store.id.get_file_image())


def _add_slices(group: Any, name: str, values: np.ndarray, mask: np.ndarray) -> None:
    """Compress each slice here, since HDF5 would be slower and hold the GIL."""
    shape, outside = mask.shape + values.shape[1:], -(name == "peak_indices")
    layout = {"chunks": (1, *shape[1:]), "compression": "gzip", "fillvalue": outside}
    dataset = group.create_dataset(name, shape, values.dtype, **layout)
    for index, rows in enumerate(np.split(values, mask.sum(axis=(1, 2)).cumsum())):
        if len(rows):
            block = np.full(shape[1:], outside, values.dtype)
            # DIPY's trackers need doubles, but the last digits only fill the disk.
            block[mask[index]] = rows.astype("f4") if name == "shm_coeff" else rows
            corner = index, *[0] * block.ndim
            dataset.id.write_direct_chunk(corner, zlib.compress(block.data, _LEVEL))
