"""Draws from a fit's posterior: which fascicles exist, and where they point."""

import numpy as np

from dipy_ebp._core.arrays import Floats


def draw_fascicles(
    dirs: Floats, probabilities: Floats, cone_angles: Floats, rng: np.random.Generator
) -> Floats:
    """Return a unit vector for each fascicle that exists in one draw, and else zero.

    The arguments are the fit's arrays, or the same part of each. A fascicle is tilted
    by an angle that falls within its cone 95% of the time.
    """
    tilts = rng.standard_normal(dirs.shape)
    tilts -= dirs * _dot(tilts, dirs)
    lengths = np.sqrt(_dot(tilts, tilts))
    angles = np.radians(cone_angles) * _in_cones(rng.random(cone_angles.shape))
    angles = np.minimum(angles, np.pi / 2)[..., None]
    exists = (rng.random(probabilities.shape) < probabilities)[..., None]
    tilts *= exists * np.sin(angles) / lengths
    return tilts + dirs * (exists * np.cos(angles))


def draw_table(count: int, rng: np.random.Generator) -> Floats:
    """Return rows of a direction, a tilt in cones, and a number between 0 and 1."""
    towards, tilts = rng.standard_normal((count, 3)), _in_cones(rng.random(count))
    return np.column_stack([towards, tilts, rng.random(count)])


def _in_cones(quantiles: Floats) -> Floats:
    """Return tilts that follow Student's t with two degrees, as the fit's errors do."""
    return np.sqrt(quantiles / (1 - quantiles) * 0.05 / 0.95)


def _dot(first: Floats, second: Floats) -> Floats:
    return np.einsum("...i,...i->...", first, second)[..., None]
