"""Reading images, with one clear message for each way that a file is bad."""

import gzip
import itertools
import math
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, cast

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import array_from_file

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.limits import memory_limit
from dipy_ebp.io._mif import MIF_ENDINGS, Mif
from dipy_ebp.io._numbers import LimitError

GRID_TOLERANCE = 0.05  # in voxels; headers store the affine in single precision
_FORM_TOLERANCE = 0.5  # in voxels; a qform holds angles near 180 degrees poorly
_MOST_PACKED = {".gz": 1032, ".bz2": math.inf, ".zst": math.inf}  # ratios of sizes
_DAMAGE = (EOFError, HeaderDataError, OSError, OverflowError, ValueError, zlib.error)


class Image:
    """An image whose header has been checked, and whose data are not yet read."""

    def __init__(self, path: Path) -> None:
        path.open("rb").close()  # for the system's own words on a missing file
        self.path, image = path, None
        with self._naming_damage(), suppress(ImageFileError):
            image = (Mif if path.name.lower().endswith(MIF_ENDINGS) else nib.load)(path)
        if not isinstance(image, Mif | nib.Nifti1Pair):
            raise ValueError(
                f"{path}: this is not a NIfTI or MRtrix3 image (.nii, .nii.gz, .mif, "
                ".mif.gz or .mih), or its header is truncated or damaged."
            )
        self._mif = image if isinstance(image, Mif) else None
        self._proxy = cast(Any, image.dataobj)
        self.header: Any = image.header
        self.affine, self.shape = np.array(image.affine, dtype=float), image.shape
        self.table = self._mif.table if self._mif else None
        self.data_file = Path(self._proxy.file_like)
        self.grid, self.n_volumes = (*self.shape, 1, 1)[:3], math.prod(self.shape[3:])
        self.is_oriented = bool(self.header["sform_code"] or self.header["qform_code"])
        self._is_scaled = (self._proxy.slope, self._proxy.inter) != (1, 0)
        self._check_header()

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each volume in turn, scaled as the header says.

        nibabel would hold a compressed image twice, and a scaled one as doubles.
        """
        proxy, is_gzip = self._proxy, self.data_file.suffix.lower() == ".gz"
        opener: Any = gzip.open if is_gzip else ImageOpener
        with self._naming_damage(), opener(proxy.file_like) as file:

            def read(shape: tuple[int, ...], index: int) -> np.ndarray:
                start = proxy.offset + index * math.prod(shape) * proxy.dtype.itemsize
                return array_from_file(shape, proxy.dtype, file, start, mmap=False)

            raws = (read(self.grid, index) for index in range(self.n_volumes))
            if self._mif and not self._mif.is_by_volume:
                raws = self._mif.split(read(proxy.shape, 0))
            for raw in raws:
                yield raw * proxy.slope + proxy.inter if self._is_scaled else raw
            try:
                file.read(1)  # gzip compares its checksum only at the end
            except gzip.BadGzipFile as error:
                if "Not a gzipped file" not in str(error):  # such as a last newline
                    raise

    def read(self, kept: np.ndarray, inside: np.ndarray | None = None) -> np.ndarray:
        """Return the kept volumes, as (X, Y, Z, N); zero but for `inside`, if given.

        Memory is committed only where it is written, so its use then follows the mask.
        """
        shape = (*self.grid, int(kept.sum()))
        data = np.zeros(shape, self._dtype(), order="F" if inside is None else "C")
        where = (...,) if inside is None else np.nonzero(inside)
        for index, volume in enumerate(itertools.compress(self.volumes(), kept)):
            data[(*where, index)] = volume[where]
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
        if not self.is_oriented or (self._mif and not self._mif.has_transform):
            assumed = "RAS and centred, as in MRtrix3" if self._mif else "LAS"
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

    def _shift(self, affine: Floats) -> float:
        """Return how far from this image's own places another affine puts voxels."""
        corners = list(itertools.product(*((-0.5, n - 0.5) for n in self.grid)))
        return np.linalg.norm(apply_affine(affine - self.affine, corners), axis=1).max()

    def _dtype(self) -> np.dtype:
        stored = self._proxy.dtype.newbyteorder("=")
        return np.promote_types(stored, np.float32) if self._is_scaled else stored

    def _check_header(self) -> None:
        proxy = self._proxy
        if proxy.dtype.kind not in "iuf":
            raise ValueError(
                f"{self.path}: the data are {self.header.get_value_label('datatype')}; "
                "they must be real numbers, such as magnitudes."
            )
        if min(self.shape, default=0) < 1:
            raise ValueError(f"{self.path}: the header gives the shape {self.shape}.")
        finite = np.isfinite(self.affine).all()
        if not finite or np.linalg.matrix_rank(self.affine[:3, :3]) < 3:
            raise ValueError(f"{self.path}: the affine is singular or not finite.")
        size, limit = math.prod(self.shape) * self._dtype().itemsize, memory_limit()
        if size > limit:
            raise ValueError(
                f"{self.path}: the header claims {size / 1e9:,.1f} GB of data, shape "
                f"{self.shape}, above this computer's memory limit of "
                f"{limit / 1e9:,.1f} GB."
            )
        ratio = _MOST_PACKED.get(self.data_file.suffix.lower(), 1)
        end = proxy.offset + math.prod(proxy.shape) * proxy.dtype.itemsize
        with self._naming_damage():
            if end > ratio * self.data_file.stat().st_size:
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
