"""The orientation distribution of a voxel's fascicles."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.bundles import Bundles
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import project
from dipy_ebp._solver.simd import WIDTH, exp_negative, load, splat, sqrt, store

# Every lobe is at least this wide, so that DIPY's spheres, whose vertices are about
# 8 degrees apart, cannot miss it.
_LEAST_WIDTH = math.sin(math.radians(5))

# Two lobes of unequal height keep a peak each if they are this many widths apart.
_LEAST_SEPARATION = 3.3


@compiled
def _vector(vectors: Floats, row: int) -> tuple[float, float, float]:
    return vectors[row, 0], vectors[row, 1], vectors[row, 2]


@compiled
def _widths(fascicles: Bundles, v: int, j: int) -> tuple[float, float]:
    """Return a lobe's two widths, held in so that it hides no neighbour's peak."""
    room, (x, y, z) = math.inf, _vector(fascicles.dirs, j)
    for k in range(fascicles.starts[v], fascicles.starts[v] + fascicles.counts[v]):
        if k != j:
            other = _vector(fascicles.dirs, k)
            cosine = x * other[0] + y * other[1] + z * other[2]
            room = min(room, math.acos(min(abs(cosine), 1.0)) / _LEAST_SEPARATION)
    wide = math.hypot(fascicles.spreads[j, 0], _LEAST_WIDTH)
    narrow = math.hypot(fascicles.spreads[j, 1], _LEAST_WIDTH)
    return min(wide, room), min(narrow, room)


@EntryPoint
def odf_batch(fascicles: Bundles, vertices: Floats, out: Floats) -> None:
    """Write each voxel's ODF at the (3, padded) `vertices` to a row of `out`.

    A lobe is a Gaussian on the disc of sines about its axis, lifted to the sphere. It
    integrates to the fascicle's fraction.
    """
    for v in range(len(out)):
        for i in range(0, out.shape[1], WIDTH):
            store(out, v, i, splat(0.0))
        for j in range(fascicles.starts[v], fascicles.starts[v] + fascicles.counts[v]):
            wide, narrow = _widths(fascicles, v, j)
            height = fascicles.fractions[j] / (4.0 * math.pi * wide * narrow)
            by_wide, by_narrow = 0.5 / (wide * wide), 0.5 / (narrow * narrow)
            axis, fan_axis = _vector(fascicles.dirs, j), _vector(fascicles.fan_dirs, j)
            for i in range(0, out.shape[1], WIDTH):
                c, u = project(vertices, i, axis), project(vertices, i, fan_axis)
                exponent = by_wide * u * u + by_narrow * (1.0 - c * c - u * u)
                lobe = height * sqrt(c * c) * exp_negative(exponent)
                store(out, v, i, load(out, v, i) + lobe)
