"""Finding the fascicle that a streamline follows, at each of its points."""

import math

import numba
import numpy as np

from dipy_ebp._core.arrays import Floats, Integers

# A fascicle further off than this is another one, as it is for the fit's cones.
_LEAST_COSINE = math.cos(math.radians(30))

# Columns of what `match` returns. The weighted sums of the values follow them.
FITTED, MATCHED, SUMS = range(3)


def headings(points: Floats, counts: Integers, reach: float) -> Floats:
    """Return unit chords, from `reach` before each point to `reach` after it.

    A chord is parallel to a curve's tangent, and ignores a probabilistic tracker's
    zigzag. It is zero for a streamline of no length.
    """
    ends = counts.cumsum()
    first, last = np.repeat([ends - counts, ends - 1], counts, axis=1)
    steps = np.linalg.norm(np.diff(points, axis=0, prepend=0), axis=1)
    steps[first] = 0
    arc = steps.cumsum()
    behind = np.maximum(arc.searchsorted(arc - reach, "right") - 1, first)
    chords = points[np.minimum(arc.searchsorted(arc + reach), last)] - points[behind]
    return chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-30)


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
        for a, b, c in np.ndindex(2, 2, 2):
            i, j, k = math.floor(x) + a, math.floor(y) + b, math.floor(z) + c
            weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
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
                for n in range(values.shape[1]):
                    out[p, SUMS + n] += weight * values[nearest, n]
    return out
