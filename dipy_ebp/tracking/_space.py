"""Checking that a fit, an affine and streamlines belong together."""

from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any

import numpy as np
from dipy.io.stateful_tractogram import StatefulTractogram
from nibabel.affines import apply_affine

from dipy_ebp._core.arrays import Floats, Integers

MARGIN = 0.01  # voxels, inside a volume's faces; files keep only single precision

_BATCH = 2000  # streamlines, whose working arrays then take some tens of megabytes


class Batches:
    """Streamlines in scanner space, a batch at a time and as often as is needed.

    A batch is its streamlines' points in one array, and how many each has.
    """

    def __init__(self, streamlines: Any) -> None:
        self._affine = None
        if isinstance(streamlines, StatefulTractogram):
            self._affine = _to_scanner(streamlines)
            streamlines = streamlines.streamlines
        once = isinstance(streamlines, Iterator)
        self._streamlines = list(streamlines) if once else streamlines

    def __iter__(self) -> Iterator[tuple[Floats, Integers]]:
        remaining = iter(self._streamlines)
        while lines := [np.asarray(line) for line in islice(remaining, _BATCH)]:
            for line in lines:
                if line.shape[1:] != (3,):
                    raise ValueError(
                        f"A streamline must have shape (points, 3), got {line.shape}. "
                        "Put a single streamline in a list."
                    )
            points = np.concatenate(lines, dtype=float)
            if not np.isfinite(points).all():
                raise ValueError("A streamline has a point that is NaN or infinite.")
            if self._affine is not None:
                points = apply_affine(self._affine, points)
            yield points, np.array([len(line) for line in lines], dtype=np.int64)


def split(rows: np.ndarray, counts: Integers) -> list[np.ndarray]:
    """Return the rows of each streamline of a batch."""
    ends = counts.cumsum().tolist()
    return [rows[start:end] for start, end in pairwise([0, *ends])]


def _to_scanner(tractogram: StatefulTractogram) -> Floats:
    """Find the affine from any of DIPY's spaces, by letting it move four points."""
    probe = StatefulTractogram(
        [np.eye(4, 3)],
        tractogram.space_attributes,
        tractogram.space,
        origin=tractogram.origin,
    )
    probe.to_rasmm()
    probe.to_center()
    *axes, origin = probe.streamlines[0].astype(float)
    return np.vstack([np.column_stack([*(axes - origin), origin]), [0, 0, 0, 1]])


def in_volume(places: Floats, shape: tuple[int, ...]) -> np.ndarray:
    """Tell which voxel coordinates lie in a volume, and would still once saved."""
    inside = (places >= MARGIN - 0.5) & (places <= np.subtract(shape, 0.5 + MARGIN))
    return np.asarray(inside.all(axis=-1))
