"""The orientation distribution of a voxel's fascicles."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.fascicles import cosine
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import project
from dipy_ebp._solver.layout import Floats, Integers
from dipy_ebp._solver.simd import WIDTH, exp_negative, load, splat, sqrt, store

# Every lobe is at least this wide, so that DIPY's spheres, whose vertices are about
# 8 degrees apart, cannot miss it.
_LEAST_WIDTH = math.sin(math.radians(5))

# Two lobes of unequal height keep a peak each if they are this many widths apart.
_LEAST_SEPARATION = 3.3


@compiled
def _widths(fascicles: Floats, count: int, j: int) -> tuple[float, float]:
    """Return a lobe's two widths, held in so that it hides no neighbour's peak."""
    room = math.inf
    for k in range(count):
        if k != j:
            angle = math.acos(min(abs(cosine(fascicles, j, k)), 1.0))
            room = min(room, angle / _LEAST_SEPARATION)
    wide = math.hypot(fascicles[j, at.WIDE], _LEAST_WIDTH)
    narrow = math.hypot(fascicles[j, at.NARROW], _LEAST_WIDTH)
    return min(wide, room), min(narrow, room)


@EntryPoint
def odf_batch(ledger: Integers, bundles: Floats, vertices: Floats, out: Floats) -> None:
    """Write each voxel's ODF at the (3, padded) `vertices` to a row of `out`.

    A lobe is a Gaussian on the disc of sines about its axis, lifted to the sphere. It
    integrates to the fascicle's fraction.
    """
    for v in range(len(ledger)):
        fascicles, count = bundles[ledger[v, at.FASCICLES] :], ledger[v, at.N_FASCICLES]
        for i in range(0, out.shape[1], WIDTH):
            store(out, v, i, splat(0.0))
        for j in range(count):
            wide, narrow = _widths(fascicles, count, j)
            height = fascicles[j, at.FRACTION] / (4.0 * math.pi * wide * narrow)
            by_wide, by_narrow = 0.5 / (wide * wide), 0.5 / (narrow * narrow)
            both = fascicles[j, at.AXIS :]
            axis, fan_axis = (both[0], both[1], both[2]), (both[3], both[4], both[5])
            for i in range(0, out.shape[1], WIDTH):
                c, u = project(vertices, i, axis), project(vertices, i, fan_axis)
                exponent = by_wide * u * u + by_narrow * (1.0 - c * c - u * u)
                lobe = height * sqrt(c * c) * exp_negative(exponent)
                store(out, v, i, load(out, v, i) + lobe)
