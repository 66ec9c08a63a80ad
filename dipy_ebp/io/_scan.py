"""Reading an image, its gradients and its mask, and checking that they agree."""

import os
import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_ebp._core.btensors import LINEAR
from dipy_ebp._core.deviations import check_grad_dev
from dipy_ebp._core.frames import Frame, array_to_scanner, file_to_array
from dipy_ebp._core.inputs import check_mask, known_sigmas
from dipy_ebp.io._beside import complete_files, warn_of_other_vectors
from dipy_ebp.io._gradients import (
    make_table,
    read_gradients,
    read_mrtrix_table,
    read_shapes,
)
from dipy_ebp.io._images import Image

AnyPath = str | os.PathLike[str]


class _Fields(NamedTuple):
    data: np.ndarray
    affine: np.ndarray
    gtab: GradientTable
    mask: np.ndarray


class Scan(_Fields):
    """A diffusion scan, ready to fit.

    It unpacks as a tuple of the first four attributes.

    Attributes
    ----------
    data : ndarray, shape (X, Y, Z, N)
        In the file's type, or floating point if the header scales it.
    affine : ndarray, shape (4, 4)
        From voxel indices to the scanner frame, in mm.
    gtab : GradientTable
        With b-vectors in array axes, as DIPY's trackers need them.
    mask : ndarray of bool, shape (X, Y, Z)
        All True if gradient files were named but no mask.
    grad_dev : ndarray, shape (X, Y, Z, 9), or None
        The non-linearity of the gradients, in array axes too, for `EBPModel.fit`.
    """

    grad_dev: np.ndarray | None = None


class Source(NamedTuple):
    """A scan in memory, with all that the command needs to know of its files."""

    image: Image
    data: np.ndarray
    gtab: GradientTable
    kept: np.ndarray  # which of the file's volumes the data hold
    mask: np.ndarray
    frame: Frame
    grad_dev: np.ndarray | None
    sigma: Any  # None, a number or a map


def load_scan(
    dwi: AnyPath,
    bvals: AnyPath | None = None,
    bvecs: AnyPath | None = None,
    *,
    mask: AnyPath | None = None,
    bdeltas: AnyPath | None = None,
    grad_dev: AnyPath | None = None,
    bvec_frame: Literal["fsl", "voxel"] = "fsl",
    b0_threshold: float = 50,
) -> Scan:
    """Read a scan's files, and turn its b-vectors into array axes.

    Given only the image, it does what ``dipy_fit_ebp`` does: it takes the table from
    the header, from the files beside it or from those that it inherits by BIDS, and
    finds QSIPrep's mask or makes one.

    Trace volumes, which are weighted but have a zero b-vector, are dropped with a
    warning.

    Parameters
    ----------
    dwi : str or path-like
        A 4-D image: NIfTI, or MRtrix3's ``.mif``, ``.mif.gz`` or ``.mih``.
    bvals, bvecs : str or path-like, optional
        Text files with b-values in s/mm² and unit b-vectors, in rows or columns.
        MRtrix3's four-column table, which is in the scanner frame, serves as both.
    mask : str or path-like, optional
        An image of the same voxels, non-zero at those to fit.
    bdeltas : str or path-like, optional
        A text file with the shape of each b-tensor: 1 for linear, -0.5 for planar and 0
        for spherical. By default, a ``.bdelta`` or ``.bshape`` file that is named as
        the b-values or the scan.
    grad_dev : str or path-like, optional
        An image of the gradients' non-linearity, with nine volumes, in `bvec_frame`. By
        default, ``grad_dev.nii.gz`` beside a scan that is named ``data``, as in HCP.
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
    check_reading_options(bvec_frame, b0_threshold)
    named = {"dwi": dwi, "bvals": bvals, "bvecs": bvecs, "mask": mask}
    named |= {"bdeltas": bdeltas, "grad_dev": grad_dev}
    given = {role: Path(path) for role, path in named.items() if path is not None}
    unmasked = mask is None and bool(bvals or bvecs)
    files = complete_files(given, bvec_frame)
    source = read_scan(files, bvec_frame, b0_threshold, whole=True, unmasked=unmasked)
    scan = Scan(source.data, source.image.affine, source.gtab, source.mask)
    scan.grad_dev = source.grad_dev
    return scan


def check_reading_options(bvec_frame: str, b0_threshold: float) -> None:
    """Raise if an option is wrong whatever the files hold."""
    if bvec_frame not in ("fsl", "voxel"):
        raise ValueError(f"bvec_frame must be 'fsl' or 'voxel', got {bvec_frame!r}.")
    if not 0 <= b0_threshold < np.inf:
        raise ValueError(f"b0_threshold must be 0 or more, got {b0_threshold!r}.")


def read_scan(
    files: dict[str, Path],
    bvec_frame: str,
    b0_threshold: float,
    *,
    whole: bool = False,
    unmasked: bool = False,
) -> Source:
    """Read the result of `complete_files`: the mask's voxels, or the `whole` image."""
    dwi = files["dwi"]
    image = Image(dwi)
    if image.n_volumes == 1 or image.n_volumes not in image.shape[3:]:
        raise ValueError(
            f"{dwi}: the image is {len(image.shape)}-D, with shape {image.shape}; a "
            "diffusion scan is 4-D, with one volume a measurement."
        )
    if "bvals" in files or image.table is None:
        gradients = read_gradients(files["bvals"], files["bvecs"], bvec_frame)
    else:
        gradients = read_mrtrix_table(dwi, image.table, bvec_frame)
    if len(gradients.bvals) != image.n_volumes:
        raise ValueError(
            f"{gradients.bvals_path}: the file has {len(gradients.bvals)} "
            f"measurements, but {dwi} has {image.n_volumes} volumes."
        )
    shapes = np.full(image.n_volumes, LINEAR)
    if "bdeltas" in files:
        shapes = read_shapes(files["bdeltas"], gradients, b0_threshold)
    gtab, kept = make_table(gradients, shapes, image.affine, b0_threshold)
    if unmasked:
        inside = np.ones(image.grid, dtype=bool)
    elif "mask" in files:
        inside = _read_mask(files["mask"], image)
    else:
        from dipy_ebp.io._brain import make_mask  # slow to import

        inside = make_mask(image, kept, gtab.b0s_mask)
    grad_dev = sigma = None
    if "grad_dev" in files:
        grad_dev = _read_grad_dev(files["grad_dev"], image, inside, bvec_frame)
    if "sigma" in files:
        sigma = Image(files["sigma"]).read_map(image).astype(float)
        sigma[inside] = known_sigmas(
            sigma, inside, f"{files['sigma']}: the noise level"
        )
    image.warn_of_orientation()
    warn_of_other_vectors(image, gradients)
    data = image.read(kept, None if whole else inside)
    return Source(image, data, gtab, kept, inside, gradients.frame, grad_dev, sigma)


def _read_mask(path: Path, scan: Image) -> np.ndarray:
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


def _read_grad_dev(path: Path, scan: Image, mask: np.ndarray, frame: str) -> np.ndarray:
    """Turn the file from `frame` into array axes, whichever frame the table has."""
    image = Image(path)
    values = image.read_maps(scan, 9)
    own, theirs = (
        array_to_scanner(each.affine) @ file_to_array(frame, each.affine)
        for each in (image, scan)
    )
    if image.is_oriented and scan.is_oriented and not np.allclose(own, theirs, 0, 0.1):
        raise ValueError(
            f"{path}: the image has other axes than {scan.path}, so it is not known "
            "along which its nine numbers lie. Store both as they were acquired."
        )
    check_grad_dev(values, mask, f"{path}: the image")
    signs = file_to_array(frame, scan.affine).diagonal()
    return values * np.outer(signs, signs).ravel().astype(np.float32)
