"""The methods that the diffusion experiments compare, on one split of the data."""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorFit, TensorModel
from dipy_ebp._published import PublishedFitter
from paper_figures import COLOURS, format_mean

from dipy_ebp import EBPFit, EBPModel

DTI, NNLS, PUBLISHED, DEFAULT = "DTI", "Grid NNLS", "EBP, published", "EBP, default"
NESTED = "EBP, published, nested"
DRAWN = {
    DTI: "#666666",
    NNLS: COLOURS["Grid NNLS"],
    PUBLISHED: COLOURS["EBP"],
    DEFAULT: COLOURS["EBP, refined"],
}
METHODS = [*DRAWN, NESTED]

Fit = TensorFit | EBPFit


def validation_half(gtab: GradientTable) -> np.ndarray:
    """Return the mask of the measurements on which the published algorithm stops."""
    return EBPModel.as_published(gtab)._fitter.held_out


def fit_all(gtab: GradientTable, data: np.ndarray) -> dict[str, Fit]:
    """Fit each method to the training half and the b0s of a list of voxels.

    `PUBLISHED` also reads the validation half, to stop, so its error there is
    optimistic. `NESTED` never sees it: it halves the training half again.
    """
    train = ~validation_half(gtab)
    half = gradient_table(
        gtab.bvals[train], bvecs=gtab.bvecs[train], b0_threshold=gtab.b0_threshold
    )
    # With no iterations, the published algorithm is NNLS with the same grid and total.
    nnls = EBPModel.as_published(gtab)
    nnls._fitter = PublishedFitter(nnls._acquisition, max_iterations=0)
    return {
        DTI: TensorModel(half, return_S0_hat=True).fit(data[:, train]),
        NNLS: nnls.fit(data, n_jobs=1),
        PUBLISHED: EBPModel.as_published(gtab).fit(data, n_jobs=1),
        DEFAULT: EBPModel(half).fit(data[:, train], n_jobs=1),
        NESTED: EBPModel.as_published(half).fit(data[:, train], n_jobs=1),
    }


def rmse(predicted: np.ndarray, measured: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return each voxel's error over some of the measurements."""
    return np.sqrt(np.mean((predicted - measured)[..., rows] ** 2, axis=-1))


def print_table(scores: dict[str, dict[str, np.ndarray]], digits: int) -> None:
    """Print ``scores[measure][method]``, and each paired difference from NNLS."""
    for measure, values in scores.items():
        print(f"\n{measure:40}{'mean':>20}{'minus NNLS':>22}")
        for name, samples in values.items():
            difference = format_mean(samples - values[NNLS], digits)
            line = f"  {name:38}{format_mean(samples, digits):>20}"
            print(line if name == NNLS else f"{line}{difference:>22}")
