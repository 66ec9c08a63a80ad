"""Checking an atlas's bundles, and bringing them to one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from dipy.tracking.streamline import length

from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._nodes import N_POINTS, as_pyafq_runs

N_GUIDES = 1000  # for each bundle; more would change its profile by less than a rescan
_N_SAMPLED = 4500  # points; several for each unknown of the warp


def check_atlas(atlas: Mapping[str, Any]) -> dict[str, Floats]:
    """Return each bundle as (streamlines, `N_POINTS`, 3), thinned to `N_GUIDES`."""
    if not (isinstance(atlas, Mapping) and atlas):
        raise ValueError(
            "atlas must map one or more names to streamlines. For a folder, use "
            "dipy_ebp.io.load_atlas."
        )
    bundles = {}
    for name, streamlines in atlas.items():
        try:
            lines = as_pyafq_runs(streamlines)
        except ValueError as error:
            raise ValueError(f"The atlas's bundle {name}: {error}") from None
        rows = np.linspace(0, len(lines) - 1, min(len(lines), N_GUIDES), dtype=int)
        bundles[name] = lines[rows]
    return bundles


def sample_points(
    bundles: dict[str, Floats], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return some points of the atlas, and their unit tangents."""
    # A bundle's count of streamlines says little of its size, so only its root counts.
    sizes = np.array([len(b) ** 0.5 * length(list(b)).mean() for b in bundles.values()])
    pairs = []
    for lines, share in zip(bundles.values(), sizes / sizes.sum(), strict=True):
        count = int(share * _N_SAMPLED) + 1
        rows, at = rng.integers((len(lines), N_POINTS - 1), size=(count, 2)).T
        pairs.append(
            np.hstack([lines[rows, at], lines[rows, at + 1] - lines[rows, at]])
        )
    points, steps = np.hsplit(rng.permutation(np.concatenate(pairs, dtype=float)), 2)
    moving = steps.any(axis=1)
    lengths = np.linalg.norm(steps[moving], axis=1, keepdims=True)
    return (points + steps / 2)[moving], steps[moving] / lengths
