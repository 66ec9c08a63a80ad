"""Finding the fascicle that a streamline follows, at each of its points."""

import math

import numba
import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp.tracking._support import corner

# A fascicle further off than this is another one, as it is for the fit's cones.
MATCH_DEGREES = 30
_LEAST_COSINE = math.cos(math.radians(MATCH_DEGREES))

# Columns of what `match` returns. The weighted sums of the values follow them.
FITTED, MATCHED, SUMS = range(3)


@numba.njit(nogil=True)
def headings(points: Floats, counts: Integers, reach: float) -> Floats:
    """Return unit chords, from `reach` before each point to `reach` after it.

    A chord is parallel to a curve's tangent, and ignores a probabilistic tracker's
    zigzag. It is zero for a streamline of no length.
    """
    out, arc = np.zeros(points.shape), np.zeros(len(points))
    last = -1
    for count in counts:
        first, last = last + 1, last + count
        for i in range(first + 1, last + 1):
            square = 0.0
            for d in range(3):
                square += (points[i, d] - points[i - 1, d]) ** 2
            arc[i] = arc[i - 1] + math.sqrt(square)
        behind = ahead = first
        for i in range(first, last + 1):
            while arc[i] - arc[min(behind + 1, last)] >= reach:
                behind += 1
            while ahead < last and arc[ahead] - arc[i] < reach:
                ahead += 1
            square = 0.0
            for d in range(3):
                out[i, d] = points[ahead, d] - points[behind, d]
                square += out[i, d] ** 2
            scale = 1 / math.sqrt(square) if square else 0.0
            for d in range(3):
                out[i, d] *= scale
    return out


@numba.njit(nogil=True)
def match(
    places: Floats,
    axes: Floats,
    rows: np.ndarray,
    starts: Integers,
    dirs: Floats,
    values: Floats,
) -> Floats:
    """Sum trilinear weights, and values, over the eight voxels around each place.

    `rows` numbers the fitted voxels, and is -1 elsewhere. The fascicles of voxel ``v``
    are rows ``starts[v]`` to ``starts[v + 1]`` of `dirs` and `values`.
    """
    out = np.zeros((len(places), SUMS + values.shape[1]))
    nx, ny, nz = rows.shape
    for p in range(len(places)):
        x, y, z = places[p, 0], places[p, 1], places[p, 2]
        u, v, w = axes[p, 0], axes[p, 1], axes[p, 2]
        if not (-1 < x < nx and -1 < y < ny and -1 < z < nz and (u or v or w)):
            continue
        for number in range(8):
            i, j, k, weight = corner(x, y, z, number)
            if not (0 <= i < nx and 0 <= j < ny and 0 <= k < nz) or rows[i, j, k] < 0:
                continue
            out[p, FITTED] += weight
            nearest, highest = -1, _LEAST_COSINE
            for f in range(starts[rows[i, j, k]], starts[rows[i, j, k] + 1]):
                cosine = abs(dirs[f, 0] * u + dirs[f, 1] * v + dirs[f, 2] * w)
                if cosine > highest:
                    nearest, highest = f, cosine
            if nearest >= 0:
                out[p, MATCHED] += weight
                for c in range(values.shape[1]):
                    out[p, SUMS + c] += weight * values[nearest, c]
    return out
