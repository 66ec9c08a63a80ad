"""Checking an atlas's bundles, and bringing them to one form."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._direction import is_backwards
from dipy_ebp.tracking._nodes import resampled
from dipy_ebp.tracking._space import Batches

N_POINTS = 100
N_GUIDES = 1000  # for each bundle; more would change its profile by less than a rescan


def check_atlas(atlas: Mapping[str, Any]) -> dict[str, Floats]:
    """Return each bundle as (streamlines, `N_POINTS`, 3), running as pyAFQ's do.

    A large bundle is thinned evenly to `N_GUIDES`.
    """
    if not isinstance(atlas, Mapping):
        raise TypeError(
            f"atlas must map names to streamlines, got {type(atlas).__name__}. For a "
            "folder, use dipy_ebp.io.load_atlas."
        )
    if not atlas:
        raise ValueError("The atlas has no bundles.")
    bundles: dict[str, np.ndarray] = {}
    for name, streamlines in atlas.items():
        try:
            batches = list(resampled(Batches(streamlines), N_POINTS))
        except ValueError as error:
            raise ValueError(f"The atlas's bundle {name}: {error}") from None
        if not batches:
            raise ValueError(f"The atlas's bundle {name} has no streamlines.")
        lines = np.concatenate(batches, dtype=np.float32)
        lines = lines[
            np.linspace(0, len(lines) - 1, min(len(lines), N_GUIDES), dtype=int)
        ]
        backwards = is_backwards((lines[:, -1] - lines[:, 0]).mean(axis=0))
        bundles[name] = lines[:, ::-1] if backwards else lines
    return bundles


def sample_points(
    bundles: dict[str, Floats], count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return some points of the atlas, and their unit tangents.

    A bundle's count of streamlines says little of its size, so only its root counts.
    """
    lines = list(bundles.values())
    shares = np.sqrt([len(each) for each in lines])
    shares *= [np.linalg.norm(np.diff(each, axis=1), axis=2).mean() for each in lines]
    ends = []
    for each, share in zip(lines, shares / shares.sum(), strict=True):
        rows, at = rng.integers(
            (len(each), N_POINTS - 1), size=(int(share * count) + 1, 2)
        ).T
        ends.append(np.stack([each[rows, at], each[rows, at + 1]], axis=1))
    first, second = rng.permutation(np.concatenate(ends, dtype=float)).swapaxes(0, 1)
    lengths = np.linalg.norm(second - first, axis=1)
    moving = lengths > 0
    return (first + second)[moving] / 2, (second - first)[moving] / lengths[
        moving, None
    ]
