"""Ending a streamline where it can only guess which of two bundles it is in.

Where bundles kiss, or cross too narrowly to be resolved, two fascicles merge into one
and then fork again. A streamline that has come through both takes either branch by
chance. A fork alone is a bundle that branches, and stops nothing.
"""

import math

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._support import voxels_around

# A fork can be read from a voxel past it, and starts to turn a streamline a voxel
# before it. So the course is taken from a voxel before that.
_LOOK_BACK = 6  # points, half a voxel apart

# Fascicles that are twice this far apart are resolved even at b=1000, and do not merge.
_NEAR = 27  # degrees

# A course in the middle half of the angle between two fascicles belongs to neither.
_CLEARLY_NEARER = 3


class Bottlenecks:
    """The voxels of a volume in which one course can be near to two fascicles."""

    def __init__(self, dirs: Floats, present: np.ndarray, voxel_size: Floats) -> None:
        self._dirs, self._voxel_size = dirs, voxel_size
        several = present.sum(axis=-1) > 1
        cosines = np.abs(np.triu(dirs[several] @ dirs[several].swapaxes(1, 2), 1))
        least = math.cos(math.radians(2 * _NEAR))
        self._narrow = np.zeros_like(several)
        self._narrow[several] = cosines.max(axis=(1, 2)) > least

    def sure_parts(self, lines: list[Floats], seeds: list[int]) -> list[slice]:
        """Return the part of each streamline that its seed reaches without a guess.

        The streamlines are in voxel indices, and `seeds` gives each one's seed point.
        """
        counts, points = np.array([len(line) for line in lines]), np.concatenate(lines)
        voxels, weights = voxels_around(points, self._narrow.shape)
        near = np.nonzero(self._narrow[voxels] & (weights > 0))
        fascicles = self._dirs[tuple(index[near] for index in voxels)]
        owners = np.arange(len(lines)).repeat(counts)[near[0]]
        first, last = (counts.cumsum() - counts)[owners], counts.cumsum()[owners] - 1

        def torn(shift: int) -> np.ndarray:
            ahead, behind = ((near[0] + shift + d).clip(first, last) for d in (1, -1))
            courses = (points[ahead] - points[behind]) * self._voxel_size
            return _is_between(fascicles, courses)

        places, merges, forks = near[0] - first, torn(_LOOK_BACK), torn(-_LOOK_BACK)
        parts = [slice(0, count) for count in counts]
        for at in np.intersect1d(owners[merges], owners[forks]):
            own = owners == at
            parts[at] = _part(
                places[own & merges], places[own & forks], seeds[at], counts[at]
            )
        return parts


def _is_between(fascicles: Floats, courses: Floats) -> np.ndarray:
    lengths = np.linalg.norm(courses, axis=1, keepdims=True)
    cosines = np.abs(np.einsum("pki,pi->pk", fascicles, courses))
    cosines = np.sort(cosines)[:, -2:] / np.where(lengths > 0, lengths, 1)
    second, nearest = np.degrees(np.arccos(np.minimum(cosines, 1))).T
    return (second < _NEAR) & (second < _CLEARLY_NEARER * nearest)


def _part(merges: np.ndarray, forks: np.ndarray, seed: int, count: int) -> slice:
    """Return the points around the seed, up to a fork that follows a merge.

    Run backwards, a fork is a merge. A seed between the two keeps the nearer.
    """
    start, stop = 0, count
    for merge in np.unique(merges):
        for fork in forks[forks > merge][:1]:
            if seed - merge <= fork - seed:
                stop = min(stop, fork)
            else:
                start = max(start, merge + 1)
    return slice(start, stop)
