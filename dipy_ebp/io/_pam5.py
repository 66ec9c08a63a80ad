"""Saving a compressed PAM, so that a full disk raises an error.

After a write fails, HDF5 cannot close its file, and crashes the process. So it is given
a file that never fails, and the error is raised once it has finished.
"""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from dipy.direction.peaks import PeaksAndMetrics

from dipy_ebp.io._deflate import as_zlib

_VERSION = "0.0.1"
_PER_VOXEL = ("peak_dirs", "peak_values", "peak_indices", "shm_coeff", "gfa", "qa")
_HARMONICS = "shm_coeff"
_BLOCK = 8  # voxels along each side of a chunk


class _PatientFile(io.FileIO):
    """A file that keeps its errors for later."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._keeping_errors():
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_errors():
            return super().truncate(size)
        return 0

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


def write_pam(path: Path, pam: PeaksAndMetrics, mask: np.ndarray) -> None:
    """Write what DIPY's `save_pam` would for a volume, from its mask's voxels."""
    # On another thread, where Ctrl-C cannot make a write fail either.
    with _PatientFile(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(_save, file, pam, mask).result()
        finally:
            if file.error:
                raise file.error


def _save(file: _PatientFile, pam: PeaksAndMetrics, mask: np.ndarray) -> None:
    with h5py.File(file, "w") as store:
        store.attrs["version"] = _VERSION
        group = store.create_group("pam")
        group["sphere_vertices"] = pam.sphere.vertices
        group["total_weight"], group["ang_thr"] = [pam.total_weight], [pam.ang_thr]
        group["affine"] = pam.affine
        if pam.B is not None:
            group["B"] = pam.B
        rows = np.full(mask.shape, -1)
        rows[mask] = np.arange(np.count_nonzero(mask))
        for name in _PER_VOXEL:
            if (values := getattr(pam, name)) is not None:
                _save_volume(group, name, values, rows)


def _save_volume(
    group: h5py.Group, name: str, values: np.ndarray, rows: np.ndarray
) -> None:
    """Compress the chunks here, since HDF5 would be slower and hold the GIL."""
    chunks = (*np.minimum(rows.shape, _BLOCK), *values.shape[1:])
    is_harmonics = name == _HARMONICS
    outside = -1 if name == "peak_indices" else 0
    dataset = group.create_dataset(
        name,
        rows.shape + values.shape[1:],
        values.dtype,
        chunks=chunks,
        compression="gzip",
        shuffle=is_harmonics,
        fillvalue=outside,
    )
    # DIPY's trackers need doubles, but the harmonics' last digits only fill the disk.
    precision = np.float32 if is_harmonics else values.dtype
    for block in dataset.iter_chunks():
        part = rows[block[:3]]
        inside = np.nonzero(part >= 0)
        if not len(inside[0]):  # a chunk that is never written reads as the fill
            continue
        chunk = np.full(chunks, outside, values.dtype)
        chunk[inside] = values[part[inside]].astype(precision)
        raw = chunk.view(np.uint8).reshape(-1, values.itemsize)
        packed = as_zlib(np.ascontiguousarray(raw.T if is_harmonics else raw))
        dataset.id.write_direct_chunk(tuple(axis.start for axis in block), packed)
