"""Reading NIfTI images, with one clear message for each way that a file is bad."""

import itertools
import math
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import array_from_file

_GRID_TOLERANCE = 0.05  # in voxels; headers store the affine in single precision
_CONTAINER_LIMITS = ("memory.max", "memory/memory.limit_in_bytes")
_VOLUMES_AT_ONCE = 32


class Image:
    """A NIfTI file whose header has been checked, and whose data are not yet read."""

    def __init__(self, path: Path) -> None:
        path.open("rb").close()  # for the system's own words on a missing file
        self.path = path
        with self._naming_damage():
            image = self._load()
        if not isinstance(image, nib.Nifti1Pair):
            raise ValueError(
                f"{path}: this is not a NIfTI image (.nii or .nii.gz), or its header "
                "is truncated or damaged."
            )
        self.header: Any = image.header
        self.affine = np.array(image.affine, dtype=float)
        self.shape: tuple[int, ...] = image.shape
        self.grid = (*self.shape, 1, 1)[:3]
        self.n_volumes = math.prod(self.shape[3:])
        self._proxy: Any = image.dataobj
        self._check_header()

    def read(self, kept: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        """Return the kept volumes, as (X, Y, Z, N); zero but for `inside`, if given.

        Memory is committed only where it is written, so with `inside` its use follows
        the mask.
        """
        shape = (*self.grid, int(kept.sum()))
        volumes = (v for v, keep in zip(self._volumes(), kept, strict=True) if keep)
        data = np.zeros(shape, self._dtype, order="F" if inside is None else "C")
        if inside is None:
            for index, volume in enumerate(volumes):
                data[..., index] = volume
            return data
        (i, j, k), start = np.nonzero(inside), 0
        rows = (volume[i, j, k] for volume in volumes)
        while block := list(itertools.islice(rows, _VOLUMES_AT_ONCE)):
            data[i, j, k, start : start + len(block)] = np.array(block).T
            start += len(block)
        return data

    def read_map(self, reference: "Image") -> np.ndarray:
        """Return the one volume of an image that must lie on the grid of another."""
        if self.grid != reference.grid or self.n_volumes != 1:
            raise ValueError(
                f"{self.path}: the image has shape {self.shape}, but must be one "
                f"volume on the grid {reference.grid} of {reference.path}."
            )
        corners = list(itertools.product(*((-0.5, n - 0.5) for n in self.grid)))
        shifts = apply_affine(self.affine - reference.affine, corners)
        shift = np.linalg.norm(shifts, axis=1).max()
        if shift > _GRID_TOLERANCE * voxel_sizes(reference.affine).min():
            raise ValueError(
                f"{self.path}: the image is on another grid than {reference.path}: "
                f"their affines place voxels up to {shift:.3g} mm apart. Resample it."
            )
        return self.read(np.ones(1, dtype=bool))[..., 0]

    def warn_if_unoriented(self) -> None:
        """Warn if the header does not say how the image lay in the scanner."""
        if not (self.header["sform_code"] or self.header["qform_code"]):
            warnings.warn(
                f"{self.path}: the header has no orientation; it is taken to be LAS.",
                stacklevel=2,
            )

    def _load(self) -> object:
        try:
            return nib.load(self.path)
        except ImageFileError:
            return None

    @property
    def _is_scaled(self) -> bool:
        return bool(self._proxy.slope != 1 or self._proxy.inter != 0)

    @property
    def _dtype(self) -> np.dtype:
        stored = self._proxy.dtype.newbyteorder("=")
        return np.promote_types(stored, np.float32) if self._is_scaled else stored

    def _check_header(self) -> None:
        if self._proxy.dtype.kind not in "iuf":
            raise ValueError(
                f"{self.path}: the data are {self.header.get_value_label('datatype')}; "
                "they must be real numbers, such as magnitudes."
            )
        if min(self.shape, default=0) < 1:
            raise ValueError(f"{self.path}: the header gives the shape {self.shape}.")
        finite = np.isfinite(self.affine).all()
        if not finite or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise ValueError(f"{self.path}: the affine is singular or not finite.")
        size, limit = math.prod(self.shape) * self._dtype.itemsize, _memory_limit()
        if size > limit:
            raise ValueError(
                f"{self.path}: the header claims {size / 1e9:,.1f} GB of data, shape "
                f"{self.shape}, above this computer's memory limit of "
                f"{limit / 1e9:,.1f} GB."
            )

    def _volumes(self) -> Iterator[np.ndarray]:
        # nibabel would hold a compressed image twice, and a scaled one as doubles.
        proxy = self._proxy
        step = math.prod(self.grid) * proxy.dtype.itemsize
        file: Any
        with self._naming_damage(), ImageOpener(proxy.file_like) as file:
            for index in range(self.n_volumes):
                offset = proxy.offset + index * step
                raw = array_from_file(self.grid, proxy.dtype, file, offset, mmap=False)
                yield raw * proxy.slope + proxy.inter if self._is_scaled else raw
            file.read(1)  # gzip compares its checksum only at the end

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, HeaderDataError, OSError, ValueError, zlib.error) as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"{self.path}: the file is truncated or damaged ({cause})."
            ) from error


def _memory_limit() -> float:
    """Return the bytes of memory that the computer, or the container, has."""
    limits = [math.inf]
    with suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
