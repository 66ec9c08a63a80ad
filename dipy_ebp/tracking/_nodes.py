"""A bundle's streamlines at equal numbers of nodes, and each one's weight there."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
from dipy.tracking.streamline import set_number_of_points

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp.tracking._direction import courses
from dipy_ebp.tracking._space import split

_LEAST_SEGMENTS = 99  # fewer would cut corners, and give the wrong headings

# These only keep the weights finite, in a flat bundle and exactly at its core.
_LEAST_VARIANCE, _LEAST_SQUARE = 1e-10, 1e-12


def stride(n_points: int) -> int:
    """Return how many segments of a resampled streamline lie between two nodes."""
    return math.ceil(_LEAST_SEGMENTS / (n_points - 1))


def resampled(
    batches: Iterable[tuple[Floats, Integers]], n_points: int, oriented: bool = False
) -> Iterator[Floats]:
    """Yield (streamlines, points, 3) arrays whose streamlines all run one way.

    Streamlines of no length are left out. Those that are `oriented` stay as they are.
    """
    course, size = None, stride(n_points) * (n_points - 1) + 1
    for points, counts in batches:
        lines = [line for line in split(points, counts) if _has_length(line)]
        if not lines:
            continue
        nodes = np.array(set_number_of_points(lines, nb_points=size))
        if oriented:
            yield nodes
            continue
        each = courses(nodes)
        if course is None:  # which no stray streamline can sway
            course = np.linalg.svd(each, full_matrices=False)[2][0]
        backwards = each @ course < 0
        nodes[backwards] = nodes[backwards, ::-1]
        yield nodes


def _has_length(line: Floats) -> bool:
    return len(line) > 1 and (line[0, 0] != line[1, 0] or (line != line[0]).any())


class Core:
    """The mean and the spread of a bundle at each node.

    It gives the weights of DIPY's ``gaussian_weights``, which needs the whole bundle in
    memory and inverts a matrix for every point.
    """

    def __init__(self, batches: Iterable[Floats]) -> None:
        count = 0
        for nodes in batches:
            if not count:
                origin = nodes[0].copy()  # sums about it lose no precision
                first = np.zeros(origin.shape)
                second = np.zeros((len(origin), 3, 3))
            offsets = (nodes - origin).transpose(1, 0, 2)
            first += offsets.sum(axis=1)
            second += offsets.swapaxes(1, 2) @ offsets
            count += len(nodes)
        if not count:
            raise ValueError("The bundle has no streamlines, or none of any length.")
        self.count, mean = count, first / count
        covariance = second / count - mean[:, :, None] * mean[:, None]
        self.centres = origin + mean
        self.radii = np.sqrt(np.abs(covariance.trace(axis1=1, axis2=2)))
        # DIPY keeps only the upper triangle.
        upper = np.triu(covariance) + _LEAST_VARIANCE * np.eye(3)
        self._inverse = np.linalg.inv(upper)

    def weights(self, nodes: Floats) -> Floats:
        """Return the inverse Mahalanobis distances, as (streamlines, nodes)."""
        offsets = (nodes - self.centres).transpose(1, 0, 2)
        squares = np.einsum("nsi,nsi->sn", offsets @ self._inverse, offsets)
        return 1 / np.sqrt(np.maximum(squares, _LEAST_SQUARE))
