"""Reading images, with one clear message for each way that a file is bad."""

import itertools
import math
import os
import warnings
import zlib
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from pathlib import Path
from threading import Event

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from nibabel.spatialimages import HeaderDataError

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.limits import memory_limit
from dipy_ebp.io._deflate import DeflateError, open_unpacked
from dipy_ebp.io._mif import MIF_ENDINGS, open_mif
from dipy_ebp.io._nifti import open_nifti
from dipy_ebp.io._numbers import LimitError

GRID_TOLERANCE = 0.05  # in voxels; headers store the affine in single precision
_FORM_TOLERANCE = 0.5  # in voxels; a qform holds angles near 180 degrees poorly
_MOST_GZIP_RATIO = 1032
_VOLUMES_AT_ONCE = 48
_VOXELS_AT_ONCE = 2048  # which stay in the cache while they are transposed
_DAMAGE = (DeflateError, EOFError, HeaderDataError, OSError, ValueError, zlib.error)


class Image:
    """An image whose header has been checked, and whose data are not yet read."""

    def __init__(self, path: Path) -> None:
        path.open("rb").close()  # for the system's own words on a missing file
        self.path = path
        reader = open_mif if path.name.lower().endswith(MIF_ENDINGS) else open_nifti
        with self._naming_damage():
            stored = reader(path)
        if stored is None:
            raise ValueError(
                f"{path}: this is not a NIfTI or MRtrix3 image (.nii, .nii.gz, .mif, "
                ".mif.gz or .mih), or its header is truncated or damaged."
            )
        self._stored = stored
        self.header, self.affine = stored.header, stored.affine
        self.shape, self.table = stored.shape, stored.table
        self.data_file = Path(stored.data_file)
        self.grid = (*self.shape, 1, 1)[:3]
        self.n_volumes = math.prod(self.shape[3:])
        self._check_header()

    @property
    def is_oriented(self) -> bool:
        """Whether the header says how the image lay in the scanner."""
        return bool(self.header["sform_code"] or self.header["qform_code"])

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each volume in turn, scaled as the header says."""
        return map(self._scaled, self._raw_volumes())

    def read(
        self,
        kept: np.ndarray,
        inside: np.ndarray | None = None,
        stop: Event | None = None,
    ) -> np.ndarray:
        """Return the kept volumes, as (X, Y, Z, N); zero but for `inside`, if given.

        Memory is committed only where it is written, so with `inside` its use follows
        the mask. Another thread can set `stop` to have this raise `CancelledError`.
        """
        shape = (*self.grid, int(kept.sum()))
        volumes = (
            v for v, keep in zip(self._raw_volumes(stop), kept, strict=True) if keep
        )
        data = np.zeros(shape, self._dtype, order="F" if inside is None else "C")
        if inside is None:
            for index, volume in enumerate(volumes):
                data[..., index] = self._scaled(volume)
            return data
        rows, start = data.reshape(-1, shape[-1]), 0
        targets = np.flatnonzero(inside)
        sources = np.ravel_multi_index(np.nonzero(inside), self.grid, order="F")
        columns = (volume.ravel(order="F").take(sources) for volume in volumes)
        while block := list(itertools.islice(columns, _VOLUMES_AT_ONCE)):
            for first in range(0, len(targets), _VOXELS_AT_ONCE):
                some = slice(first, first + _VOXELS_AT_ONCE)
                values = self._scaled(np.array([column[some] for column in block]))
                rows[targets[some], start : start + len(block)] = values.T
            start += len(block)
        return data

    def read_map(self, reference: "Image") -> np.ndarray:
        """Return the one volume of an image, in the order of another's same voxels."""
        return self.read_maps(reference, 1)[..., 0]

    def read_maps(self, reference: "Image", count: int) -> np.ndarray:
        """Return all `count` volumes, in the order of another image's same voxels."""
        turn = io_orientation(np.eye(4))
        if self.is_oriented and reference.is_oriented:
            found = io_orientation(np.linalg.solve(reference.affine, self.affine))
            turn = turn if np.isnan(found).any() else found
        grid = tuple(self.grid[axis] for axis in np.argsort(turn[:, 0]))
        if grid != reference.grid or self.n_volumes != count:
            volumes = "one volume" if count == 1 else f"{count} volumes"
            raise ValueError(
                f"{self.path}: the image has shape {self.shape}, but must be {volumes} "
                f"on the grid {reference.grid} of {reference.path}."
            )
        shift = reference._shift(self.affine @ inv_ornt_aff(turn, self.grid))
        if shift > GRID_TOLERANCE * voxel_sizes(reference.affine).min():
            raise ValueError(
                f"{self.path}: the image is on another grid than {reference.path}: "
                f"their affines place voxels up to {shift:.3g} mm apart. Resample it."
            )
        return apply_orientation(self.read(np.ones(count, dtype=bool)), turn)

    def warn_of_orientation(self) -> None:
        """Warn if the header gives no orientation, or two."""
        if assumed := self._stored.assumed if self.is_oriented else "LAS":
            warnings.warn(
                f"{self.path}: the header has no orientation; it is taken to be "
                f"{assumed}.",
                stacklevel=2,
            )
        elif self.header["sform_code"] and self.header["qform_code"]:
            with self._naming_damage():
                shift = self._shift(self.header.get_qform())
            if shift > _FORM_TOLERANCE * voxel_sizes(self.affine).min():
                warnings.warn(
                    f"{self.path}: the qform and the sform place voxels up to "
                    f"{shift:.3g} mm apart. The sform is used.",
                    stacklevel=2,
                )

    def _raw_volumes(self, stop: Event | None = None) -> Iterator[np.ndarray]:
        # nibabel would hold a compressed image twice, and a scaled one as doubles.
        with self._naming_damage(), open_unpacked(self._stored.data_file) as file:
            for volume in self._stored.volumes(file):
                if stop and stop.is_set():
                    raise CancelledError
                yield volume
            file.read(1)  # gzip compares its checksum only at the end

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        stored = self._stored
        return raw * stored.slope + stored.intercept if self._is_scaled else raw

    def _shift(self, affine: Floats) -> float:
        """Return how far from this image's own places another affine puts voxels."""
        corners = list(itertools.product(*((-0.5, n - 0.5) for n in self.grid)))
        return np.linalg.norm(apply_affine(affine - self.affine, corners), axis=1).max()

    @property
    def _is_scaled(self) -> bool:
        return bool(self._stored.slope != 1 or self._stored.intercept != 0)

    @property
    def _dtype(self) -> np.dtype:
        stored = self._stored.dtype.newbyteorder("=")
        return np.promote_types(stored, np.float32) if self._is_scaled else stored

    def _check_header(self) -> None:
        if self._stored.dtype.kind not in "iuf":
            raise ValueError(
                f"{self.path}: the data are {self.header.get_value_label('datatype')}; "
                "they must be real numbers, such as magnitudes."
            )
        if min(self.shape, default=0) < 1:
            raise ValueError(f"{self.path}: the header gives the shape {self.shape}.")
        finite = np.isfinite(self.affine).all()
        if not finite or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise ValueError(f"{self.path}: the affine is singular or not finite.")
        size, limit = math.prod(self.shape) * self._dtype.itemsize, memory_limit()
        if size > limit:
            raise ValueError(
                f"{self.path}: the header claims {size / 1e9:,.1f} GB of data, shape "
                f"{self.shape}, above this computer's memory limit of "
                f"{limit / 1e9:,.1f} GB."
            )
        name = self._stored.data_file.lower()
        ratio = _MOST_GZIP_RATIO if name.endswith(".gz") else 1
        with self._naming_damage():
            room = os.path.getsize(self._stored.data_file) * ratio
            if self._stored.end > room and not name.endswith((".bz2", ".zst")):
                raise EOFError(f"it is too short for the shape {self.shape}")

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except LimitError:
            raise
        except _DAMAGE as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(
                f"{self.path}: the file is truncated or damaged ({cause})."
            ) from error
