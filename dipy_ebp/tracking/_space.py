"""Streamlines in the scanner's space, and whether they lie in a volume."""

from collections.abc import Iterator
from copy import deepcopy
from itertools import islice
from typing import Any

import numpy as np
from dipy.io.stateful_tractogram import StatefulTractogram

from dipy_ebp._core.arrays import Floats

MARGIN = 0.01  # voxels, inside a volume's faces; files keep only single precision

_BATCH = 1000  # streamlines, whose working arrays then take some tens of megabytes


def batches(streamlines: Any) -> Iterator[list[Floats]]:
    """Yield checked streamlines in scanner space, so few at once that memory holds."""
    if isinstance(streamlines, StatefulTractogram):
        moved = deepcopy(streamlines)
        moved.to_rasmm()
        moved.to_center()
        streamlines = moved.streamlines
    remaining = iter(streamlines)
    while lines := [np.array(line, float) for line in islice(remaining, _BATCH)]:
        if odd := [line.shape for line in lines if line.shape[1:] != (3,)]:
            raise ValueError(
                f"A streamline must have shape (points, 3), got {odd[0]}. Put a "
                "single streamline in a list."
            )
        if not np.isfinite(np.concatenate(lines)).all():
            raise ValueError("A streamline has a point that is NaN or infinite.")
        yield lines


def in_volume(places: Floats, shape: tuple[int, ...]) -> np.ndarray:
    """Tell which voxel coordinates lie in a volume, and would still once saved."""
    inside = (places >= MARGIN - 0.5) & (places <= np.subtract(shape, 0.5 + MARGIN))
    return np.asarray(inside.all(axis=-1))
