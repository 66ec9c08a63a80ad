"""The NIfTI images that are made of a fit's properties."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.status import Status
from dipy_ebp._model import EBPFit


class Map(NamedTuple):
    """What a map holds, as the manual puts it, and how it is made."""

    content: str
    make: Callable[[EBPFit], np.ndarray]
    outside: int = 0  # its value outside the mask


MAPS = {
    "shm.nii.gz": Map("The ODF, in DIPY's default SH basis", lambda fit: fit.shm_coeff),
    "peaks_dirs.nii.gz": Map("x, y and z of each fascicle", lambda fit: fit.peak_dirs),
    "peaks_values.nii.gz": Map("Each one's share of S0", lambda fit: fit.peak_values),
    "densities.nii.gz": Map("Each one's axonal signal", lambda fit: fit.densities),
    "relative_densities.nii.gz": Map(
        "Those over the bias field and one reference",
        lambda fit: fit.relative_densities,
    ),
    "bias_field.nii.gz": Map("The receive coil's gain", lambda fit: fit.bias_field, 1),
    "probabilities.nii.gz": Map(
        "The chance of a true fascicle within 20°", lambda fit: fit.probabilities
    ),
    "cone_angles.nii.gz": Map("Each one's 95% cone", lambda fit: fit.cone_angles),
    "stopping_map.nii.gz": Map("A stopping criterion", lambda fit: fit.stopping_map),
    "n_fascicles.nii.gz": Map(
        "The number of fascicles", lambda fit: fit.n_fascicles.astype(np.uint8)
    ),
    "fascicle_fraction.nii.gz": Map(
        "The sum of their shares of S0", lambda fit: fit.fractions.sum(axis=-1)
    ),
    "isotropic_fractions.nii.gz": Map(
        "Stationary, tissue and free water", lambda fit: fit.isotropic_fractions
    ),
    "ad.nii.gz": Map("Each fascicle's axial diffusivity", lambda fit: fit.ad),
    "rd.nii.gz": Map("Each one's radial diffusivity", lambda fit: fit.rd),
    "dispersion_wide.nii.gz": Map(
        "Each one's dispersion along its fan", lambda fit: fit.dispersion[..., 0]
    ),
    "dispersion_narrow.nii.gz": Map(
        "Each one's dispersion across its fan", lambda fit: fit.dispersion[..., 1]
    ),
    "fan_dirs.nii.gz": Map("The direction of each fan", lambda fit: fit.fan_dirs),
    "s0.nii.gz": Map("The fitted signal at b=0", lambda fit: fit.S0),
    "sigma.nii.gz": Map("The noise level", lambda fit: fit.sigma),
    "rmse.nii.gz": Map("The root mean square residual", lambda fit: fit.rmse),
    "status.nii.gz": Map(
        ", ".join(f"{code.value} {code.name}" for code in Status),
        lambda fit: fit.status,
        Status.OUTSIDE_MASK,
    ),
    "n_outliers.nii.gz": Map(
        "The number of rejected samples",
        lambda fit: fit.outliers.sum(axis=-1, dtype=np.int16),
    ),
}
# The published algorithm gives none of these.
REFINED_MAPS = (
    "probabilities.nii.gz",
    "cone_angles.nii.gz",
    "stopping_map.nii.gz",
    "n_outliers.nii.gz",
)
