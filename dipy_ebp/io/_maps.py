"""Writing a fit's properties as NIfTI images with the scan's geometry."""

import math
from collections.abc import Callable
from pathlib import Path

import nibabel as nib
import numpy as np

from dipy_ebp._fit import EBPFit
from dipy_ebp._status import Status
from dipy_ebp.io._scan import Source

MAPS: dict[str, Callable[[EBPFit], np.ndarray]] = {
    "peaks_dirs.nii.gz": lambda fit: fit.peak_dirs,
    "peaks_values.nii.gz": lambda fit: fit.peak_values,
    "shm.nii.gz": lambda fit: fit.shm_coeff,
    "n_fascicles.nii.gz": lambda fit: fit.n_fascicles.astype(np.uint8),
    "fascicle_fraction.nii.gz": lambda fit: fit.fractions.sum(axis=-1),
    "isotropic_fractions.nii.gz": lambda fit: fit.isotropic_fractions,
    "ad.nii.gz": lambda fit: fit.ad,
    "rd.nii.gz": lambda fit: fit.rd,
    "dispersion_wide.nii.gz": lambda fit: fit.dispersion[..., 0],
    "dispersion_narrow.nii.gz": lambda fit: fit.dispersion[..., 1],
    "fan_dirs.nii.gz": lambda fit: fit.fan_dirs,
    "s0.nii.gz": lambda fit: fit.S0,
    "sigma.nii.gz": lambda fit: fit.sigma,
    "rmse.nii.gz": lambda fit: fit.rmse,
    "status.nii.gz": lambda fit: fit.status,
}


def write_maps(paths: dict[str, Path], voxels: EBPFit, source: Source) -> None:
    """Write every map of `voxels`, the fit of the mask's voxels in a row."""
    for name, values in MAPS.items():
        outside = Status.OUTSIDE_MASK if name == "status.nii.gz" else 0
        write_map(paths[name], values(voxels), source, outside=outside)


def write_map(
    path: Path, values: np.ndarray, source: Source, *, outside: int = 0
) -> None:
    """Write a value, or an array of them, for each voxel of the mask."""
    dtype = np.float32 if values.dtype.kind == "f" else values.dtype
    series = (math.prod(values.shape[1:]),) if values.ndim > 1 else ()
    volume = np.zeros(source.mask.shape + series, dtype, order="F")
    if outside:
        volume.fill(outside)
    volume[source.mask] = values.reshape(len(values), *series)

    # A fresh header: the scan's scaling, display range and timing do not carry over.
    scan = source.image.header
    kind = nib.Nifti2Image if isinstance(scan, nib.Nifti2Header) else nib.Nifti1Image
    image = kind(volume, source.image.affine)
    image.header["xyzt_units"] = scan["xyzt_units"] % 8  # the bits for space
    if scan["qform_code"]:
        image.set_qform(*scan.get_qform(coded=True), update_affine=False)
    if scan["qform_code"] or scan["sform_code"]:
        image.set_sform(*scan.get_sform(coded=True))
    image.to_filename(path)
