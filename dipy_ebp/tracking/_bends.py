"""How far a streamline may turn in each voxel.

One limit cannot serve all. A wide one lets streamlines slip from a straight bundle into
another, and a narrow one stops them in a U-fibre. So each voxel has its own.
"""

import math

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._solver.odf import USUAL_CONE

# The axons of a straight bundle stray about this far from its axis.
_SPREAD = 8.0

# A bundle that turns further from one voxel to the next has a radius of about a voxel,
# and cannot be told from two bundles.
MOST_TURN = 50.0


def allowed_turns(fit: EBPFit, present: np.ndarray, voxel_size: Floats) -> Floats:
    """Return degrees for each fascicle: the least bend in its voxel, and a margin.

    The margin has a cone for the fascicle and one for the streamline's course. It is
    the scan's usual cone: a voxel's own is widest where bundles are easiest to confuse.
    """
    if not present.any():
        return np.zeros(0)
    counts = present.sum(axis=-1)[present.any(axis=-1)]
    bends = _bends(fit.peak_dirs, present, voxel_size)
    bends = np.minimum.reduceat(bends, counts.cumsum() - counts).repeat(counts)
    cones = fit.cone_angles[present] if hasattr(fit, "cone_angles") else USUAL_CONE
    return np.minimum(bends + _SPREAD + 2 * np.median(cones), MOST_TURN)


def _bends(dirs: Floats, present: np.ndarray, voxel_size: Floats) -> Floats:
    """Return each fascicle's mean turn towards the voxels ahead and behind.

    A turn counts only if neither voxel offers a choice: else it may be a fork.
    """
    voxels, axes = np.argwhere(present)[:, :3], dirs[present]
    steps = axes / voxel_size
    steps = np.rint(steps / np.linalg.norm(steps, axis=1, keepdims=True)).astype(int)
    own, rows = dirs[tuple(voxels.T)], np.arange(len(axes))
    least = math.cos(math.radians(MOST_TURN))
    total, sides = np.zeros((2, len(axes)))
    for places in voxels + steps, voxels - steps:
        inside = ((places >= 0) & (places < present.shape[:3])).all(axis=1)
        others = dirs[tuple((places * inside[:, None]).T)]
        cosines = _cosines(others, axes) * inside[:, None]
        nearest = cosines.argmax(axis=1)
        onwards = (cosines > least).sum(axis=1)
        back = (_cosines(own, others[rows, nearest]) > least).sum(axis=1)
        turns = np.degrees(np.arccos(np.minimum(cosines[rows, nearest], 1)))
        total += turns * ((onwards == 1) & (back == 1))
        sides += onwards > 0
    return total / np.maximum(sides, 1)


def _cosines(candidates: Floats, axes: Floats) -> Floats:
    return np.abs(np.einsum("fki,fi->fk", candidates, axes))
