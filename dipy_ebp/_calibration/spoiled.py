"""Finding the volumes of a scan that disagree with the rest."""

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Integers
from dipy_ebp._core.inputs import read_voxels
from dipy_ebp._core.prior import Prior
from dipy_ebp._solver.refined.solver import RefinedSolver

SPOILED_SHARE = 0.2  # of a volume's or a slice's tissue, set aside

_CANDIDATES, _SAMPLE = 2000, 200


def sound_volumes(
    acquisition: Acquisition, data: np.ndarray, positions: Integers, rician: bool
) -> np.ndarray:
    """Return which volumes to learn from, judged at the first of shuffled positions."""
    voxels = read_voxels(data, positions[:_CANDIDATES])
    voxels = voxels[np.isfinite(voxels).all(axis=1)]
    everything = np.ones(data.shape[-1], dtype=bool)
    if len(voxels) < _SAMPLE:
        return everything
    brightness = np.median(voxels[:, ~acquisition.is_b0], axis=1)
    tissue = voxels[brightness >= 0.5 * np.quantile(brightness, 0.95)][:_SAMPLE]
    fits = RefinedSolver(acquisition, Prior(), rician).fit(tissue, None)
    shares = fits.outliers(data.shape[-1]).sum(axis=0) / max(len(tissue), 1)
    sound = shares <= SPOILED_SHARE
    return sound if sound.mean() >= 1 - SPOILED_SHARE else everything
