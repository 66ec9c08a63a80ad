"""Joining a voxel's own fit and its guided one into one result."""

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.tables import MAX_FASCICLES, Tables, concatenate
from dipy_ebp._solver.refined.confidence import ANOTHER, REAL

_COLUMNS = "dirs", "probabilities", "cone_angles"
_CONE_SQUARED = 3.0  # times the mean squared error, for a round Gaussian


def blend(own: Tables, guided: Tables, chances: Floats) -> Tables:
    """Return the more probable fit of each voxel, with the doubts that the other casts.

    `chances` are those of the guided fits. Both tables are used up.
    """
    count, everywhere = len(own), np.ones(len(own), dtype=bool)
    trusted = chances > 0.5
    both = concatenate([own, guided])
    chosen, other = (
        both.select(np.arange(count) + count * t) for t in (trusted, ~trusted)
    )
    dirs, probabilities, cones = (chosen.fascicles[name] for name in _COLUMNS)
    voxels = np.repeat(np.arange(count), chosen.counts("fascicles"))
    their_dirs, their_probabilities, their_cones = (
        other.padded("fascicles", name, everywhere, MAX_FASCICLES) for name in _COLUMNS
    )

    cosines = np.abs(np.einsum("fi,fji->fj", dirs, their_dirs[voxels]))
    nearest, apart = (voxels, cosines.argmax(1)), np.arccos(cosines.max(1).clip(max=1))
    weight = np.maximum(chances, 1 - chances)[voxels]
    seconded = (1 - weight) * (apart < REAL) * their_probabilities[nearest]
    chosen.fascicles["probabilities"] = weight * probabilities + seconded

    theirs = their_cones[nearest] ** 2 + _CONE_SQUARED * np.degrees(apart) ** 2
    rest = (1 - weight) * (apart < ANOTHER)
    squares = (weight * cones**2 + rest * theirs) / (weight + rest)
    chosen.fascicles["cone_angles"] = np.sqrt(squares).clip(max=np.degrees(ANOTHER))
    chosen.voxels["like_neighbours"] = chances
    return chosen
