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

_VERSION = "0.0.1"
_ARRAYS = (
    "affine",
    "peak_dirs",
    "peak_values",
    "peak_indices",
    "shm_coeff",
    "B",
    "gfa",
    "qa",
)
_HARMONICS = "shm_coeff"
_BLOCK = 16  # voxels along each side of a chunk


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


def write_pam(path: Path, pam: PeaksAndMetrics) -> None:
    """Write what DIPY's `save_pam` does, which cannot compress."""
    # On another thread, where Ctrl-C cannot make a write fail either.
    with _PatientFile(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(_save, file, pam).result()
        finally:
            if file.error:
                raise file.error


def _save(file: _PatientFile, pam: PeaksAndMetrics) -> None:
    with h5py.File(file, "w") as store:
        store.attrs["version"] = _VERSION
        group = store.create_group("pam")
        group["sphere_vertices"] = pam.sphere.vertices
        group["total_weight"], group["ang_thr"] = [pam.total_weight], [pam.ang_thr]
        for name in _ARRAYS:
            values = getattr(pam, name)
            if values is not None and values.ndim > 2:
                _save_volume(group, name, values)
            elif values is not None:
                group[name] = values


def _save_volume(group: h5py.Group, name: str, values: np.ndarray) -> None:
    chunks = (*np.minimum(values.shape[:3], _BLOCK), *values.shape[3:])
    dataset = group.create_dataset(
        name,
        values.shape,
        values.dtype,
        chunks=chunks,
        compression="gzip",
        compression_opts=1,
        shuffle=name == _HARMONICS,
    )
    # DIPY's trackers need doubles, but the harmonics' last digits only fill the disk.
    precision = np.float32 if name == _HARMONICS else values.dtype
    for block in dataset.iter_chunks():
        if values[block].any():  # a chunk that is never written reads as zeros
            dataset[block] = values[block].astype(precision)
