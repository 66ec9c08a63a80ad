"""Simulated voxels with known fascicles, and the score of peaks against them.

Nothing here comes from dipy_ebp, so an error in its kernel cannot cancel out. The tests
use this module too.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable, gradient_table
from dipy.core.sphere import HemiSphere, disperse_charges
from scipy.spatial.transform import Rotation

S0 = 1000.0
FREE_WATER = 3e-3
MATCH_DEGREES = 15

Tissue = Callable[[GradientTable, np.ndarray, np.random.Generator], np.ndarray]


class Scene(NamedTuple):
    """Noisy voxels, and their true fascicles as direction times fraction."""

    gtab: GradientTable
    data: np.ndarray
    truth: np.ndarray  # (voxels, 3, 3), zero padded

    @property
    def count(self) -> np.ndarray:
        return count_peaks(self.truth)


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale vectors to unit length, leaving zeros as they are."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def degrees_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the angle between axes; 90 if either is zero."""
    sine = np.linalg.norm(np.cross(first, second), axis=-1)
    cosine = np.abs(np.sum(first * second, axis=-1))
    return np.where(sine + cosine > 0, np.degrees(np.arctan2(sine, cosine)), 90.0)


def count_peaks(peaks: np.ndarray) -> np.ndarray:
    """Count the non-zero vectors of each voxel."""
    return np.any(peaks != 0, axis=-1).sum(axis=-1)


def make_gtab(shells: dict[float, int], seed: int = 0) -> GradientTable:
    """Return evenly spread directions, given the number for each b-value."""
    rng, bvecs = np.random.default_rng(seed), []
    for b, count in shells.items():
        start = HemiSphere(xyz=unit(rng.normal(size=(count, 3))))
        bvecs.append(
            disperse_charges(start, 200)[0].vertices if b else 0 * start.vertices
        )
    bvals = np.repeat(list(shells), list(shells.values()))
    return gradient_table(bvals, bvecs=np.vstack(bvecs))


def tensors(
    gtab: GradientTable, axes: np.ndarray, axial: float = 1.7e-3, radial: float = 0.3e-3
) -> np.ndarray:
    """Return the signal of an axially symmetric tensor along each axis."""
    cosines = np.asarray(axes) @ gtab.bvecs.T
    return np.exp(-gtab.bvals * (radial + (axial - radial) * cosines**2))


def spread_axes(
    axis: np.ndarray,
    wide: float,
    narrow: float,
    rng: np.random.Generator,
    size: int = 100,
) -> np.ndarray:
    """Return axes scattered about one, by two standard deviations in degrees."""
    across = unit(np.cross(axis, rng.normal(size=3)))
    turns = np.radians([wide, narrow]) * rng.normal(size=(size, 2))
    turns = turns @ np.array([across, np.cross(axis, across)])
    return Rotation.from_rotvec(np.vstack([turns, -turns])).apply(np.array(axis))


def _two_compartments(
    gtab: GradientTable, axes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    axonal, axial = rng.uniform(0.4, 0.7), rng.uniform(1.7e-3, 2.4e-3)
    inside = tensors(gtab, axes, axial, 0.0)
    outside = tensors(gtab, axes, 0.9 * axial, rng.uniform(0.5e-3, 0.9e-3))
    return np.mean(axonal * inside + (1 - axonal) * outside, axis=0)


def gaussian(
    gtab: GradientTable, axis: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """A tensor whose diffusivities vary from fascicle to fascicle."""
    return tensors(
        gtab, axis, rng.uniform(1.3e-3, 2.1e-3), rng.uniform(0.2e-3, 0.45e-3)
    )


def coherent(
    gtab: GradientTable, axis: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Sticks and the hindered water between them, nearly parallel."""
    spread = rng.uniform(4, 12)
    return _two_compartments(gtab, spread_axes(axis, spread, spread, rng), rng)


def fanned(
    gtab: GradientTable, axis: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The same in a flat fan, which resembles a narrow crossing."""
    axes = spread_axes(axis, rng.uniform(13, 22), rng.uniform(7, 13), rng)
    return _two_compartments(gtab, axes, rng)


def crossing(degrees: float, rng: np.random.Generator) -> np.ndarray:
    """Return two axes that cross at an angle, in a random orientation."""
    angle = np.radians(degrees)
    pair = [[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]
    return Rotation.from_quat(rng.normal(size=4)).apply(pair)


def random_axes(
    count: int, least_degrees: float, rng: np.random.Generator
) -> np.ndarray:
    """Return random axes, no two of them closer than an angle."""
    while True:
        axes = unit(rng.normal(size=(count, 3)))
        if np.abs(np.triu(axes @ axes.T, 1)).max() < np.cos(np.radians(least_degrees)):
            return axes


def add_noise(clean: np.ndarray, sigma: float, rng: np.random.Generator) -> np.ndarray:
    """Return magnitudes with Rician noise."""
    real, imaginary = rng.normal(0, sigma, (2, *clean.shape))
    return np.hypot(clean + real, imaginary)


def make_scene(
    gtab: GradientTable, tissue: Tissue, snr: float, n_voxels: int, seed: int = 0
) -> Scene:
    """Return a third single fascicles, half pairs at 30 to 90 degrees, and triples."""
    rng = np.random.default_rng(seed)
    clean, truth = np.zeros((n_voxels, len(gtab.bvals))), np.zeros((n_voxels, 3, 3))
    for voxel, count in enumerate(rng.choice([1, 1, 2, 2, 2, 3], n_voxels)):
        pair = count == 2
        axes = (
            crossing(rng.uniform(30, 90), rng) if pair else random_axes(count, 45, rng)
        )
        water, fractions = rng.uniform(0, 0.25), rng.uniform(1, 2.5, count)
        fractions *= (1 - water) / fractions.sum()
        truth[voxel, :count] = axes * fractions[:, None]
        clean[voxel] = water * np.exp(-gtab.bvals * FREE_WATER)
        clean[voxel] += fractions @ [tissue(gtab, axis, rng) for axis in axes]
    return Scene(gtab, add_noise(S0 * clean, S0 / snr, rng), truth)


def is_correct(truth: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return which voxels have just one peak near each true fascicle, and no other."""
    close = degrees_between(truth[:, :, None], peaks[:, None, :3]) < MATCH_DEGREES
    close |= ~truth.any(axis=-1)[:, :, None] & ~peaks[:, None, :3].any(axis=-1)
    pairings = [
        close[:, range(3), p].all(axis=1) for p in itertools.permutations(range(3))
    ]
    return np.any(pairings, axis=0) & (count_peaks(peaks) == count_peaks(truth))
