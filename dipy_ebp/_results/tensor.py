"""The fractional anisotropy of a signal.

DIPY's `TensorModel` gives the same, but importing it takes a second and, where Ray is
installed, more memory than a brain's bundles do.
"""

import numpy as np

from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats

_ROWS, _COLUMNS = np.triu_indices(3)


def tensor_fa(acquisition: Acquisition, signals: Floats) -> Floats:
    """Return the FA of each row's tensor, by weighted least squares."""
    axes, shapes = acquisition.bvecs, acquisition.shapes[:, None]
    diagonal = _ROWS == _COLUMNS
    pairs = axes[:, _ROWS] * axes[:, _COLUMNS] * np.where(diagonal, 1, 2)
    weighting = shapes * pairs + (1 - shapes) / 3 * diagonal
    bvals = acquisition.bvals / acquisition.bvals.max()
    design = np.column_stack([-bvals[:, None] * weighting, np.ones(len(bvals))])
    logs = np.log(np.maximum(signals / signals.max(axis=1, keepdims=True), 1e-4))
    unweighted = logs @ np.linalg.pinv(design).T @ design.T
    weighted = design.T * np.exp(2 * unweighted)[:, None]
    # The ridge holds the trace still where there is no b0 to determine it.
    normal = weighted @ design + 1e-9 * np.eye(7)
    entries = np.linalg.solve(normal, weighted @ logs[..., None])[:, :6, 0]
    squares = entries**2 @ np.where(diagonal, 1, 2)
    isotropic = entries[:, diagonal].sum(axis=1) ** 2 / 3
    return np.sqrt((1.5 * (squares - isotropic) / squares.clip(1e-12)).clip(0, 1))
