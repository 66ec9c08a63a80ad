"""The methods that the diffusion experiments compare, on one split of the data."""

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.reconst.dti import TensorFit, TensorModel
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


class Starts:
    """The published algorithm's start in each voxel: NNLS with its grid and total."""

    def __init__(self, model: EBPModel, data: np.ndarray) -> None:
        self.fits = [model.solution_path(voxel).fits[0] for voxel in data]

    def predict(self, gtab: GradientTable) -> np.ndarray:
        """Return each voxel's signal."""
        return np.array([fit.predict(gtab) for fit in self.fits])


Fit = TensorFit | EBPFit | Starts


def validation_half(gtab: GradientTable) -> np.ndarray:
    """Return the mask of the measurements on which the published algorithm stops."""
    # The split depends on the table alone, so any signal gives it.
    signal = np.exp(-1e-3 * gtab.bvals)
    return EBPModel.as_published(gtab).solution_path(signal).held_out


def fit_all(gtab: GradientTable, data: np.ndarray) -> dict[str, Fit]:
    """Fit each method to the training half and the b0s of a list of voxels.

    `PUBLISHED` also reads the validation half, to stop, so its error there is
    optimistic. `NESTED` never sees it: it halves the training half again.
    """
    train = ~validation_half(gtab)
    half = gradient_table(
        gtab.bvals[train], bvecs=gtab.bvecs[train], b0_threshold=gtab.b0_threshold
    )
    published = EBPModel.as_published(gtab)
    return {
        DTI: TensorModel(half, return_S0_hat=True).fit(data[:, train]),
        NNLS: Starts(published, data),
        PUBLISHED: published.fit(data, n_jobs=1),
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
