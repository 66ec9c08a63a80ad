"""Measuring how far the volumes of a scan lie from each other.

A volume that has moved by a small field ``u`` differs from its fit by ``-u`` times the
image's gradient. So each volume's residuals are regressed on that product, for fields
that are linear in position: those of a turn, a shift and eddy currents.
"""

from collections.abc import Callable

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels

_SAMPLE = 5000  # voxels
_LEAST_VOXELS = 1000  # fewer lie in a crop or a slab, with too few edges to go by
_LEAST_EXPLAINED = 0.05  # of the residuals; chance explains 12 in the number of voxels
_STEPS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def measure_motion(
    data: np.ndarray,
    mask: np.ndarray,
    weighted: np.ndarray,
    candidates: Integers,
    errors: Callable[[Integers], Floats],
) -> float:
    """Return how far the weighted volumes lie from their mean, if the scan shows that.

    The distance is a root mean square, in voxels, and is too small beyond about one.
    `errors` gives the residuals at C-order positions, such as the `candidates`.
    """
    some = candidates[:: len(candidates) // _SAMPLE + 1]
    places = np.transpose(np.unravel_index(some, mask.shape))
    places = places[((places > 0) & (places + 1 < mask.shape)).all(axis=1)]
    around = np.ravel_multi_index(tuple((places[:, None] + _STEPS).T), mask.shape)
    inner = np.flatnonzero(mask.ravel()[around].all(axis=0))
    if len(inner) < _LEAST_VOXELS:
        return 0.0
    places, around = places[inner], around[:, inner]
    means = np.array([read_voxels(data, at)[:, weighted].mean(axis=1) for at in around])
    residuals = errors(np.ravel_multi_index(tuple(places.T), mask.shape))[:, weighted]
    gradients = np.nan_to_num((means[:3] - means[3:]).T / 2, posinf=0, neginf=0)
    residuals = np.nan_to_num(residuals, posinf=0, neginf=0)
    # With this basis, a field's sum of squares is that of its coefficients.
    basis = np.linalg.qr(np.column_stack([np.ones(len(places)), places]))[0]
    design = (gradients[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    fields = np.linalg.lstsq(design, residuals, rcond=None)[0]
    if np.sum((design @ fields) ** 2) <= _LEAST_EXPLAINED * np.sum(residuals**2):
        return 0.0
    return float(np.sqrt(np.sum(fields**2) / residuals.size))
