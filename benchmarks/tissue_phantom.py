"""A volume of curved bundles in grey matter and CSF, with the truth in each voxel."""

from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from scipy.spatial import KDTree
from simulation import FREE_WATER, S0, coherent, degrees_between, fanned, unit

SHAPE = 26, 26, 10
_RADII = 3.2, 3.0, 2.8, 2.5, 2.2, 1.8, 1.4, 1.0  # of the bundles, in voxels
_POOL_CENTRE, _POOL_RADIUS = (5, 20, 4.5), 5.5  # of the CSF
_GREY_BRIGHTNESS, _CSF_BRIGHTNESS = 1.25, 2.0  # at b=0, over white matter's
_CLEAR_FRACTION, _CLEAR_DEGREES = 0.2, 30


class Volume(NamedTuple):
    """A noiseless scan, and its fascicles as direction times share of the volume."""

    signal: np.ndarray
    truth: np.ndarray  # (x, y, z, bundles, 3), largest first

    @property
    def fractions(self) -> np.ndarray:
        return np.linalg.norm(self.truth, axis=-1)

    @property
    def empty(self) -> np.ndarray:
        """The voxels that no bundle touches."""
        return self.fractions[..., 0] == 0

    @property
    def clear(self) -> np.ndarray:
        """The voxels with one to three fascicles, none faint and no two alike."""
        present = self.fractions > 0
        faint = present & (self.fractions < _CLEAR_FRACTION)
        apart = degrees_between(self.truth[..., None, :], self.truth[..., None, :, :])
        alike = np.triu(apart < _CLEAR_DEGREES, 1).any(axis=(-2, -1))
        return ~self.empty & ~present[..., 3] & ~faint.any(axis=-1) & ~alike


def _centre_line(rng: np.random.Generator) -> np.ndarray:
    """Return a parabola that runs right through the volume."""
    middle = np.multiply(SHAPE, rng.uniform(0.25, 0.75, 3))
    heading = unit(rng.normal(size=3) * [1, 1, 0.35])
    bend = unit(np.cross(heading, rng.normal(size=3))) / rng.uniform(10, 30)
    along = np.linspace(-30, 30, 1200)[:, None]
    return middle + along * heading + along**2 * bend / 2


def _share_inside(distance: np.ndarray, radius: float) -> np.ndarray:
    """Return a voxel's share of a body, in quarters, as its edge crosses the voxel."""
    return np.round(4 * np.clip(radius - distance + 0.5, 0, 1)) / 4


def make_volume(gtab: GradientTable, seed: int) -> Volume:
    """Return eight bundles on random courses; every third one fans."""
    rng, centres = np.random.default_rng(seed), np.moveaxis(np.indices(SHAPE), 0, -1)
    csf = _share_inside(np.linalg.norm(centres - _POOL_CENTRE, axis=-1), _POOL_RADIUS)
    shares, axes = [], []
    for radius in _RADII:
        points = _centre_line(rng)
        distance, nearest = KDTree(points).query(centres)
        shares.append(_share_inside(distance, radius))
        axes.append(unit(np.gradient(points, axis=0))[nearest])
    fractions = np.array(shares) * (1 - csf) / np.maximum(np.sum(shares, axis=0), 1)

    grey = _GREY_BRIGHTNESS * (1 - csf - fractions.sum(axis=0))
    decay = gtab.bvals * rng.uniform(0.9e-3, 1.1e-3, (*SHAPE, 1))
    signal = grey[..., None] * (0.75 * np.exp(-decay) + 0.25 * np.exp(-0.3 * decay))
    signal += _CSF_BRIGHTNESS * csf[..., None] * np.exp(-gtab.bvals * FREE_WATER)
    for k, x, y, z in np.argwhere(fractions):
        tissue = fanned if k % 3 == 2 else coherent
        signal[x, y, z] += fractions[k, x, y, z] * tissue(gtab, axes[k][x, y, z], rng)

    truth = fractions[..., None] * axes
    truth = np.take_along_axis(truth, np.argsort(-fractions, axis=0)[..., None], axis=0)
    return Volume(S0 * signal, np.moveaxis(truth, 0, -2))


def drop_out(gtab: GradientTable, signal: np.ndarray, seed: int) -> np.ndarray:
    """Return the signal after motion has dimmed two weighted images of each slice."""
    rng, spoiled = np.random.default_rng(seed), signal.copy()
    for z in range(signal.shape[2]):
        images = rng.choice(np.flatnonzero(~gtab.b0s_mask), 2, replace=False)
        spoiled[:, :, z, images] *= rng.uniform(0.1, 0.5, 2)
    return spoiled
