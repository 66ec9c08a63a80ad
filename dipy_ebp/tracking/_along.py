"""An output of the fascicle that each streamline follows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._matching import FITTED
from dipy_ebp.tracking._outputs import Outputs, warn_if_outside
from dipy_ebp.tracking._space import batches


def along(
    fit: EBPFit,
    streamlines: Any,
    affine: ArrayLike | None = None,
    output: str = "densities",
) -> list[Floats]:
    """Return, at each point of each streamline, an output of the fascicle it follows.

    In each of the eight voxels around a point, that is the fascicle nearest to the
    streamline's course, if it is within 30 degrees. Their values are interpolated.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes, as `load_scan` gives them.
    streamlines : iterable of ndarray, or StatefulTractogram
        Each of shape (points, 3), running either way. A StatefulTractogram may be in
        any of DIPY's spaces, and is left as it is.
    affine : array_like, shape (4, 4), optional
        From the fit's voxel indices to the streamlines' millimetres. By default,
        `fit.affine`.
    output : str, optional
        The name of any per-fascicle array of the fit.

    Returns
    -------
    list of ndarray
        Each of shape (points,), or (points, 2) for ``dispersion``, or (points, 3) for
        ``peak_dirs`` and ``fan_dirs``, which stay in array axes.

    Warns
    -----
    UserWarning
        If most points lie outside the fitted voxels.

    Notes
    -----
    A voxel with no matching fascicle counts as zero for both densities, ``fractions``,
    ``peak_values`` and ``probabilities``, so a lesion that erases a fascicle reads as
    a total loss. The other outputs describe a fascicle that is there, and are NaN
    where less than half of the weight falls on voxels that have it.

    Voxels that were not fitted are left out. Every output is NaN where all eight are,
    and along a streamline of no length.
    """
    outputs = Outputs(fit, check_volume(fit, affine), [output])
    values, inside, n_points = [], 0.0, 0
    for lines in batches(streamlines):
        sums, ends = outputs.along(lines), np.cumsum([len(line) for line in lines])
        values += np.split(outputs.mean(output, sums), ends[:-1])
        inside, n_points = inside + sums[:, FITTED].sum(), n_points + len(sums)
    if n_points:
        warn_if_outside(inside / n_points)
    return values
