"""Reading an image, its gradients and its mask, and checking that they agree."""

import os
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_ebp._core.frames import check_bvec_frame
from dipy_ebp._core.inputs import check_mask
from dipy_ebp.io._gradients import make_table, read_gradients
from dipy_ebp.io._images import Image

AnyPath = str | os.PathLike[str]


class Scan(NamedTuple):
    """A diffusion scan, ready to fit.

    Attributes
    ----------
    data : ndarray, shape (X, Y, Z, N)
        In the file's type, or floating point if the header scales it.
    affine : ndarray, shape (4, 4)
        From voxel indices to the scanner frame, in mm.
    gtab : GradientTable
        With b-vectors in array axes, as DIPY's trackers need them.
    mask : ndarray of bool, shape (X, Y, Z)
        All True if no mask was given.
    """

    data: np.ndarray
    affine: np.ndarray
    gtab: GradientTable
    mask: np.ndarray


class Source(NamedTuple):
    """All of a scan but its data, which take long to read."""

    image: Image
    gtab: GradientTable
    kept: np.ndarray
    mask: np.ndarray
    frame: str


def load_scan(
    dwi: AnyPath,
    bvals: AnyPath,
    bvecs: AnyPath,
    *,
    mask: AnyPath | None = None,
    bvec_frame: Literal["fsl", "voxel"] = "fsl",
    b0_threshold: float = 50,
) -> Scan:
    """Read a scan's files, and turn its b-vectors into array axes.

    Trace volumes, which are weighted but have a zero b-vector, are dropped with a
    warning.

    Parameters
    ----------
    dwi : str or path-like
        A 4-D NIfTI image.
    bvals, bvecs : str or path-like
        Text files with b-values in s/mm² and unit b-vectors, in rows or columns. Give
        MRtrix3's four-column table, which is in the scanner frame, as both.
    mask : str or path-like, optional
        A NIfTI image on the same grid, non-zero at the voxels to fit.
    bvec_frame : {"fsl", "voxel"}, optional
        "fsl" is the convention of FSL, BIDS and dcm2niix. "voxel" takes the b-vectors
        as array axes, as DIPY's own readers do.
    b0_threshold : float, optional
        The largest b-value that counts as unweighted.

    Returns
    -------
    Scan
        The named tuple ``(data, affine, gtab, mask)``.

    Raises
    ------
    ValueError
        If a file is damaged, disagrees with another, or cannot be fitted. The message
        names the file.
    OSError
        If a file cannot be opened.
    """
    source = open_scan(dwi, bvals, bvecs, mask, bvec_frame, b0_threshold)
    data = source.image.read(source.kept)
    return Scan(data, source.image.affine, source.gtab, source.mask)


def check_reading_options(bvec_frame: str, b0_threshold: float) -> None:
    """Raise if an option is wrong whatever the files hold."""
    check_bvec_frame(bvec_frame)
    if not 0 <= b0_threshold < np.inf:
        raise ValueError(f"b0_threshold must be 0 or more, got {b0_threshold!r}.")


def open_scan(
    dwi: AnyPath,
    bvals: AnyPath,
    bvecs: AnyPath,
    mask: AnyPath | None,
    bvec_frame: str,
    b0_threshold: float,
) -> Source:
    """Make every check that does not need the data."""
    check_reading_options(bvec_frame, b0_threshold)
    image = Image(Path(dwi))
    if image.n_volumes == 1 or image.n_volumes not in image.shape[3:]:
        raise ValueError(
            f"{dwi}: the image is {len(image.shape)}-D, with shape {image.shape}; a "
            "diffusion scan is 4-D, with one volume a measurement."
        )
    gradients = read_gradients(Path(bvals), Path(bvecs), bvec_frame)
    if len(gradients.bvals) != image.n_volumes:
        raise ValueError(
            f"{bvals}: the file has {len(gradients.bvals)} measurements, but {dwi} has "
            f"{image.n_volumes} volumes."
        )
    gtab, kept = make_table(gradients, image.affine, b0_threshold)
    values = None if mask is None else Image(Path(mask)).read_map(image)
    inside = check_mask(values, (*image.grid, image.n_volumes))
    image.warn_if_unoriented()
    return Source(image, gtab, kept, inside, gradients.frame)
