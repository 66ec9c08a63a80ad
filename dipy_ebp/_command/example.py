"""Choosing the voxel that the sheet shows in detail."""

from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._fit import EBPFit
from dipy_ebp._model import EBPModel
from dipy_ebp._path import SolutionPath


class Example(NamedTuple):
    """The voxel that the sheet shows in detail."""

    voxel: tuple[int, ...]
    path: SolutionPath


def choose_example(
    voxels: EBPFit, mask: np.ndarray, data: np.ndarray, sigma: Any
) -> Example | None:
    """Return a typical crossing, or failing that a typical single fascicle."""
    for slot in 1, 0:
        sizes = voxels.fractions[:, slot]
        if sizes.any():
            ranked = np.argsort(sizes)[-np.count_nonzero(sizes) :]
            position = np.flatnonzero(mask)[ranked[3 * len(ranked) // 4]]
            index = tuple(map(int, np.unravel_index(position, mask.shape)))
            model = voxels.model
            if np.ndim(sigma):  # the model does not hold a map
                known = float(sigma[index]) or None
                model = EBPModel(model.gtab, **{**model._options(), "sigma": known})
            return Example(index, model.solution_path(data[index]))
    return None
