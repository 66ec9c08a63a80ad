"""The orientation distribution of a voxel's fascicles."""

import math
from typing import NamedTuple

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver.exponential import exp_negative
from dipy_ebp._solver.jit import EntryPoint, compiled
from dipy_ebp._solver.kernel import project
from dipy_ebp._solver.products import four_dots
from dipy_ebp._solver.simd import WIDTH, load, sqrt, store

# Every lobe is at least this wide, so that DIPY's spheres, whose vertices are about
# 8 degrees apart, cannot miss it.
LEAST_WIDTH = math.sin(math.radians(5))

# Two lobes of unequal height keep a peak each if they are this many widths apart.
_LEAST_SEPARATION = 3.3


CONE_IN_DEVIATIONS = math.sqrt(-2 * math.log(0.05))  # for a round Gaussian

# For a fit that has no cones: the one that blurs every lobe by the least width.
USUAL_CONE = math.degrees(LEAST_WIDTH * CONE_IN_DEVIATIONS)

# A fascicle that is as likely as not to be 20 degrees out is about this uncertain.
DOUBTFUL_WIDTH = math.sin(math.radians(20))

# The row of a table of nodes that receives the ODF, after their x, y and z.
SAMPLES = 3

_Vector = tuple[float, float, float]


class Lobes(NamedTuple):
    """What the ODFs of some voxels are made of."""

    counts: Integers  # these three have a row a voxel
    doubtful_weights: Floats
    doubtful_dirs: Floats
    fractions: Floats  # and the rest have one a fascicle, voxel after voxel
    cones: Floats
    spreads: Floats
    dirs: Floats
    fan_dirs: Floats


@compiled
def _vector(vectors: Floats, row: int) -> _Vector:
    return vectors[row, 0], vectors[row, 1], vectors[row, 2]


@compiled
def _widths(
    lobes: Lobes, first: int, count: int, j: int, least: float
) -> tuple[float, float]:
    """Return a lobe's two widths, held in so that it hides no neighbour's peak.

    Axons that stray from a bundle's axis to all sides come back to it, and a streamline
    that followed them would not. So only the spread of a fan beyond that is kept.
    """
    room, (x, y, z) = math.inf, _vector(lobes.dirs, j)
    for k in range(first, first + count):
        if k != j:
            other = _vector(lobes.dirs, k)
            cosine = x * other[0] + y * other[1] + z * other[2]
            room = min(room, math.acos(min(abs(cosine), 1.0)) / _LEAST_SEPARATION)
    blur = math.radians(lobes.cones[j]) / CONE_IN_DEVIATIONS
    fanning = max(lobes.spreads[j, 0] ** 2 - lobes.spreads[j, 1] ** 2, 0.0)
    wide = math.sqrt(fanning + blur * blur)
    return max(min(wide, room), least), max(min(blur, room), least)


@compiled
def _add_lobe(
    nodes: Table,
    mass: float,
    axes: tuple[_Vector, _Vector],
    widths: tuple[float, float],
) -> None:
    """Add a Gaussian on the disc of sines about an axis, lifted to the sphere."""
    wide, narrow = widths
    height = mass / (4.0 * math.pi * wide * narrow)
    by_wide, by_narrow = 0.5 / (wide * wide), 0.5 / (narrow * narrow)
    for i in range(0, nodes.shape[1], WIDTH):
        c, u = project(nodes, i, axes[0]), project(nodes, i, axes[1])
        exponent = by_wide * u * u + by_narrow * (1.0 - c * c - u * u)
        lobe = height * sqrt(c * c) * exp_negative(exponent)
        store(nodes, SAMPLES, i, load(nodes, SAMPLES, i) + lobe)


@compiled
def _sample(lobes: Lobes, v: int, first: int, least: float, nodes: Table) -> bool:
    """Sample voxel `v`, whose fascicles start at row `first`, unless it has no lobe.

    A lobe integrates to its fraction, and is no narrower than `least`, a sine.
    """
    count, doubtful = lobes.counts[v], lobes.doubtful_weights[v]
    if not (count or doubtful):
        return False
    for i in range(0, nodes.shape[1], WIDTH):
        store(nodes, SAMPLES, i, 0.0)
    for j in range(first, first + count):
        axes = _vector(lobes.dirs, j), _vector(lobes.fan_dirs, j)
        _add_lobe(
            nodes, lobes.fractions[j], axes, _widths(lobes, first, count, j, least)
        )
    if doubtful:
        axes = _vector(lobes.doubtful_dirs, v), (0.0, 0.0, 0.0)
        width = max(DOUBTFUL_WIDTH, least)
        _add_lobe(nodes, doubtful, axes, (width, width))
    return True


@EntryPoint
def sample_lobes(lobes: Lobes, nodes: Table, rows: Integers, out: Floats) -> None:
    """Write each voxel's ODF at the `nodes` to its row of `out`, which has zeros."""
    first = 0
    for v in range(len(rows)):
        if _sample(lobes, v, first, LEAST_WIDTH, nodes):
            for i in range(out.shape[1]):
                out[rows[v], i] = nodes[SAMPLES, i]
        first += lobes.counts[v]


@EntryPoint
def project_lobes(
    lobes: Lobes,
    least: float,
    nodes: Table,
    projection: Table,
    rows: Integers,
    out: Floats,
) -> None:
    """Do as `sample_lobes` does, but write the products with the rows of `projection`.

    BLAS would start threads of its own, and round a voxel differently in each batch.
    """
    first = 0
    for v in range(len(rows)):
        if _sample(lobes, v, first, least, nodes):
            for p in range(0, out.shape[1], 4):
                products = four_dots(projection, p, nodes, SAMPLES)
                for j in range(min(4, out.shape[1] - p)):
                    out[rows[v], p + j] = products[j]
        first += lobes.counts[v]
