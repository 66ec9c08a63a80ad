"""A bundle's streamlines at equal numbers of nodes, and each one's weight there."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from dipy.tracking.streamline import length, set_number_of_points

from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._direction import courses, is_backwards
from dipy_ebp.tracking._space import batches

N_POINTS = 100  # on a streamline; fewer would cut corners, and give the wrong headings

# These only keep the weights finite, in a flat bundle and exactly at its core.
_LEAST_VARIANCE, _LEAST_SQUARE = 1e-10, 1e-12


def resampled(streamlines: Any, n_points: int) -> Iterator[Floats]:
    """Yield (streamlines, points, 3) arrays whose streamlines all run as most did.

    Streamlines of no length are left out.
    """
    course = None
    for batch in batches(streamlines):
        if lines := [line for line in batch if length(line)]:
            nodes = np.array(set_number_of_points(lines, nb_points=n_points))
            each = courses(nodes)
            if course is None:  # which no stray streamline can sway
                course = np.linalg.svd(each, full_matrices=False)[2][0]
                course *= 1 if np.median(each @ course) > 0 else -1
            backwards = each @ course < 0
            nodes[backwards] = nodes[backwards, ::-1]
            yield nodes
    if course is None:
        raise ValueError("The bundle has no streamlines, or none of any length.")


def as_pyafq_runs(streamlines: Any) -> np.ndarray:
    """Return a bundle as (streamlines, `N_POINTS`, 3), running as pyAFQ's would."""
    lines = np.concatenate(list(resampled(streamlines, N_POINTS)), dtype=np.float32)
    span = np.mean(lines[:, -1] - lines[:, 0], axis=0)
    return lines[:, ::-1] if is_backwards(span) else lines


class Core:
    """The mean and the spread of a bundle at each node.

    It gives the weights of DIPY's ``gaussian_weights``, which needs the whole bundle in
    memory and inverts a matrix for every point.
    """

    def __init__(self, batches: Iterable[Floats]) -> None:
        self.count = 0
        first: Any = 0.0
        second: Any = 0.0
        for nodes in batches:
            if not self.count:
                origin = nodes[0].copy()  # sums about it lose no precision
            offsets = (nodes - origin).swapaxes(0, 1)
            first += offsets.sum(axis=1)
            second += offsets.swapaxes(1, 2) @ offsets
            self.count += len(nodes)
        mean = first / self.count
        self.centres = origin + mean
        self.covariance = second / self.count - mean[:, :, None] * mean[:, None]

    def distances(self, nodes: Floats, covariance: Floats) -> Floats:
        """Return the Mahalanobis distances from the core, as (streamlines, nodes)."""
        inverse = np.linalg.inv(covariance + _LEAST_VARIANCE * np.eye(3))
        offsets = (nodes - self.centres).swapaxes(0, 1)
        squares = np.einsum("nsi,nsi->sn", offsets @ inverse, offsets)
        return np.sqrt(np.maximum(squares, _LEAST_SQUARE))
