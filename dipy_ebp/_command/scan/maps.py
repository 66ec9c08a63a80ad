"""Writing a fit's properties as NIfTI images with the scan's geometry."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from dipy_ebp._command.scan.writers import Write
from dipy_ebp._core.status import Status
from dipy_ebp._fit import EBPFit
from dipy_ebp.io._nifti import MapWriter

MAPS: dict[str, Callable[[EBPFit], np.ndarray]] = {
    "shm.nii.gz": lambda fit: fit.shm_coeff,
    "peaks_dirs.nii.gz": lambda fit: fit.peak_dirs,
    "peaks_values.nii.gz": lambda fit: fit.peak_values,
    "densities.nii.gz": lambda fit: fit.densities,
    "relative_densities.nii.gz": lambda fit: fit.relative_densities,
    "bias_field.nii.gz": lambda fit: fit.bias_field,
    "probabilities.nii.gz": lambda fit: fit.probabilities,
    "cone_angles.nii.gz": lambda fit: fit.cone_angles,
    "stopping_map.nii.gz": lambda fit: fit.stopping_map,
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
    "n_outliers.nii.gz": lambda fit: fit.outliers.sum(axis=-1, dtype=np.int16),
}
# The published algorithm gives none of these.
REFINED_MAPS = (
    "probabilities.nii.gz",
    "cone_angles.nii.gz",
    "stopping_map.nii.gz",
    "n_outliers.nii.gz",
)
_OUTSIDE = {"status.nii.gz": Status.OUTSIDE_MASK, "bias_field.nii.gz": 1}


def map_writes(
    paths: dict[str, Path], voxels: EBPFit, maps: MapWriter
) -> Iterator[Write]:
    """Yield the write of each map of `voxels`, the mask's voxels with their SH made."""

    def write(name: str) -> None:
        maps.write(paths[name], MAPS[name](voxels), outside=_OUTSIDE.get(name, 0))

    return (partial(write, name) for name in MAPS if name in paths)
