"""The voxel that the sheet shows in detail, and its solution path."""

from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._model import EBPFit, EBPModel
from dipy_ebp._path import SolutionPath
from dipy_ebp._volume import volume_mask
from dipy_ebp.quality._typical import typical_voxel


class Example(NamedTuple):
    """The voxel that the sheet shows in detail."""

    voxel: tuple[int, ...]
    path: SolutionPath | None


def choose_example(fit: EBPFit, data: Any, sigma: Any) -> Example | None:
    """Return a typical voxel, with its solution path if there are data."""
    mask = volume_mask(fit)
    index = typical_voxel(fit[mask], mask)
    if index is None:
        return None
    if data is None:
        return Example(index, None)
    deviations = fit[index]._results.voxels.get("grad_dev")
    grad_dev = None if deviations is None else deviations[0].ravel(order="F")
    model = _model_at(fit, index, sigma)
    return Example(index, model.solution_path(data[index], grad_dev=grad_dev))


def _model_at(fit: EBPFit, index: tuple[int, ...], sigma: Any) -> EBPModel:
    """Return the model with one voxel's noise level, since it holds no map."""
    if sigma is None:
        return fit.model
    level = float(np.broadcast_to(sigma, fit.shape)[index])
    options: dict[str, Any] = {"sigma": level if level > 0 else None}
    return EBPModel(fit.model.gtab, **fit.model._options() | options)
