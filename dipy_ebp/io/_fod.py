"""A fit's FOD as MRtrix3 needs it: a density, in its basis and frame."""

import dataclasses

import numpy as np
from numpy.polynomial import legendre

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._results.odf import project_odf
from dipy_ebp._solver.odf import LEAST_WIDTH

UNIT = 1 / np.sqrt(4 * np.pi)  # the first coefficient of a function with integral 1

# To MRtrix3 an all-zero FOD is outside the image, where ACT lets streamlines end.
_LEAST_DENSITY = 1e-4

# For a lobe that integrates to 1. A voxel may hold more, and MRtrix3 cuts off at 0.1.
_MOST_RINGING = 0.075
_MOST_LACK = 0.25  # as in the sharpest of CSD's lobes
_N_ANGLES, _WIDTH_STEP = 128, 0.002


def make_fod(
    voxels: EBPFit, masses: Floats, gain: Floats, rotation: Floats, n_threads: int
) -> np.ndarray:
    """Return the FODs of a list of voxels, in single precision as saved.

    Each fascicle's lobe integrates to its row of `masses`. A doubtful one has only a
    share of S0, which its voxel's `gain` turns into a mass.
    """
    results, order = voxels._results, voxels.model.sh_order_max
    doubtful = results.voxels.get("doubtful_weight", 0) * gain
    lobes = dataclasses.replace(
        results,
        voxels=results.voxels | {"doubtful_weight": doubtful},
        fascicles=results.fascicles | {"fractions": masses},
    )
    every, least = np.ones(len(lobes), bool), _least_width(order)
    basis = order, "tournier07", False
    fod = project_odf(lobes, every, *basis, n_threads, least, rotation).astype(
        np.float32
    )
    fod[:, 0] = np.maximum(fod[:, 0], _LEAST_DENSITY * UNIT)
    return fod


def _least_width(sh_order_max: int) -> float:
    """Return the width of the narrowest lobe that a series of this order can hold.

    A truncated series rings around a narrower one. MRtrix3 takes the crests for fibres,
    and counts what the troughs lack towards the lobe's density.
    """
    cosines, weights = legendre.leggauss(_N_ANGLES)
    cosines, weights = cosines[cosines > 0], 4 * np.pi * weights[cosines > 0]
    orders = np.arange(0, sh_order_max + 1, 2)
    basis = legendre.legvander(cosines, sh_order_max)[:, orders]
    for width in np.arange(LEAST_WIDTH, 1, _WIDTH_STEP):
        lobe = weights * cosines * np.exp((cosines**2 - 1) / (2 * width**2))
        series = basis @ ((2 * orders + 1) * (lobe @ basis)) / (4 * np.pi * lobe.sum())
        crests = series[:-1][np.diff(series) < 0]  # it rises towards the axis
        lack = -weights @ np.minimum(series, 0)
        if crests.max(initial=0) < _MOST_RINGING and lack < _MOST_LACK:
            break
    return float(width)
