"""What a user would run on a volume instead of EBP: MP-PCA, and CSD."""

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.data import default_sphere
from dipy.denoise.localpca import mppca
from dipy.direction import PeaksAndMetrics, peaks_from_model
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)

PEAK_SHARE, PEAK_DEGREES = 0.25, 25


def denoise(data: np.ndarray) -> np.ndarray:
    """Return a scan after DIPY's MP-PCA, with patches five voxels wide."""
    return mppca(data.astype(float), patch_radius=2)


def csd_pam(
    gtab: GradientTable,
    data: np.ndarray,
    mask: np.ndarray,
    single: np.ndarray,
    share: float = PEAK_SHARE,
    order: int = 8,
) -> PeaksAndMetrics:
    """Return the peaks and SH of DIPY's CSD, with the response of `single`."""
    response = response_from_mask_ssst(gtab, data, single)[0]
    model = ConstrainedSphericalDeconvModel(gtab, response, sh_order_max=order)
    return peaks_from_model(
        model, data, default_sphere, share, PEAK_DEGREES, mask=mask, sh_order_max=order
    )
