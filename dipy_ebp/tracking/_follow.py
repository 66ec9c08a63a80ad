"""The rule that a streamline follows. All is in voxel indices.

Each of the eight voxels around offers the fascicle that is nearest to the heading, and
the streamline steps along their mean, in which nearer ones count for more. Where none
is offered it runs straight on, and that stretch is kept only if it finds one again. It
ends at a fork that follows a merge, where it could only guess which bundle is its own.
"""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._model import EBPFit
from dipy_ebp._solver.jit import EntryPoint, compiled

_STEP = 0.5  # of the voxel's shortest side; a bundle cannot bend much within it

# Enough for a bend whose radius is a voxel and a half. More joins bundles that cross.
_LEAST_COSINE = math.cos(math.radians(33))

# The axons of one bundle stray about this far from its axis.
_SPREAD = math.radians(7)

# Of the interpolation's weight. At half, a streamline is lost at its bundle's edge.
LEAST_SUPPORT = 0.1

# A fit can miss a small bundle for the whole width of a large one that it crosses.
_LONGEST_GAP = 14  # steps

# Bundles that cross at under 45 degrees or so are fitted as one flat fan, whose axis
# would lead each out along the other. They lie a deviation to either side of it.
# A single bundle that bends fans less than the first of these. Draws explore a fan of
# up to the second by themselves.
_LEAST_FANS = math.radians(11), math.radians(16.5)

# A fork turns a streamline for two voxels, so its course is taken from before that.
_LOOK_BACK = 5  # steps

# A streamline expects to repeat its last turn, and a little more, since the weights
# pull it out of bends. A probabilistic one expects less: axons do leave bundles there.
_FORESIGHTS = 1.15, 0.3

# A course is torn between two fascicles that are both this near. Twice this far apart,
# even b=1000 resolves them, so they do not merge.
_TORN_COSINE = math.cos(math.radians(28))

# Neighbours share their errors, but a mean of eight draws has half the error of one.
_WIDENING = 2

Vector = tuple[float, float, float]


class Field(NamedTuple):
    """A fit's fascicles, in the order of their voxels."""

    tissue: Floats  # (X, Y, Z); a streamline ends where it falls to LEAST_SUPPORT
    strides: Floats  # (3,) a step's length, in voxels along each axis
    foresight: float
    starts: Integers  # each voxel's first fascicle, and then their count
    sizes: Floats
    axes: Floats
    sides: Floats  # from a fan's axis to one of its two bundles; else zero
    chances: Floats
    cones: Floats  # as tangents


def make_field(
    fit: EBPFit, tissue: np.ndarray, voxel_size: Floats, probabilistic: bool
) -> Field:
    """Gather a fit's fascicles. They are certain, unless `probabilistic`."""
    present = fit.peak_values > 0
    wide, narrow = np.radians(fit.dispersion[present]).T
    fans, counts = np.sqrt(np.maximum(wide**2 - narrow**2, 0)), present.sum(-1).ravel()
    is_pair = (fans > _LEAST_FANS[bool(probabilistic)]) & (counts.repeat(counts) == 1)
    sides = np.tan(np.minimum(fans, np.pi / 4)) * is_pair
    chances = fit.probabilities[present] if probabilistic else np.ones(len(fans))
    cones = fit.cone_angles[present] if probabilistic else np.zeros(len(fans))
    return Field(
        np.ascontiguousarray(tissue, dtype=float),
        _STEP * voxel_size.min() / voxel_size,
        _FORESIGHTS[bool(probabilistic)],
        np.append(0, counts.cumsum()),
        fit.peak_values[present],
        fit.peak_dirs[present],
        fit.fan_dirs[present] * sides[:, None],
        chances,
        _WIDENING * np.tan(np.radians(cones)),
    )


@EntryPoint
def follow(
    field: Field, draws: Floats, keys: Integers, points: Floats, counts: Integers
) -> None:
    """Fill each row of `points` both ways from the seed in its middle.

    `counts` gets the steps taken backwards and forwards, and the point after the last
    is the one that was refused. A seed's key picks its rows of `draws`, each of which
    is a direction, a tilt in cones, and a number between 0 and 1.
    """
    for seed in range(len(points)):
        line, key = points[seed], keys[seed]
        place = _vector(line[len(line) // 2])
        row = _first_fascicle(field, place, draws[key % len(draws), 4])
        if row >= 0:
            ahead = _add(_vector(field.axes[row]), key % 2 * 2 - 1, field.sides[row])
            ahead, back = _unit(ahead), _scaled(-1, _unit(ahead))
            # A fork on the way out is a merge on the way in.
            counts[seed, 1], forked = _walk(field, draws, key, line, 1, ahead, False)
            counts[seed, 0], _ = _walk(field, draws, key, line, -1, back, forked)


@compiled
def _walk(
    field: Field,
    draws: Floats,
    key: int,
    line: Floats,
    way: int,
    heading: Vector,
    merged: bool,
) -> tuple[int, bool]:
    """Step from the middle of `line`. Return the steps to keep, and if they fork."""
    middle, kept, forked = len(line) // 2, 0, False
    place = behind = _vector(line[middle])
    course = before = heading
    for step in range(1, middle + 1):
        if step > _LOOK_BACK:
            at = middle + way * (step - _LOOK_BACK)
            behind = _vector(line[at])
            (x, y, z), strides = _add(behind, -1, line[at - way]), field.strides
            course = x / strides[0], y / strides[1], z / strides[2]
        expected = _unit(_add(heading, field.foresight, _add(heading, -1, before)))
        before, ahead = heading, _moved(field, place, 0.5, heading)  # in mid-step
        total, support = (0.0, 0.0, 0.0), 0.0
        for corner in range(8):
            voxel, weight = _corner(field, ahead, corner)
            offer, cosine = _offer(field, draws, key, voxel, expected)
            if cosine > _LEAST_COSINE:
                total = _add(total, weight * math.exp((cosine - 1) / _SPREAD**2), offer)
                support += weight
        if support > LEAST_SUPPORT:
            heading = _unit(total)
        place = _moved(field, place, 1.0, heading)
        for axis in range(3):
            line[middle + way * step, axis] = place[axis]
        if step == middle or step - kept > _LONGEST_GAP or not _in_tissue(field, place):
            break
        at_fork, at_fan, is_plain = _choices(field, ahead, course)
        if merged and (at_fork or at_fan):
            break
        # A merge is a fork seen backwards. A fan is one only if one bundle leaves it.
        from_fork, from_fan, _ = _choices(field, behind, heading)
        merged, forked = merged or from_fork or from_fan and is_plain, forked or at_fork
        if support > LEAST_SUPPORT:
            kept = step
    return kept, forked


@compiled
def _offer(
    field: Field, draws: Floats, key: int, voxel: int, heading: Vector
) -> tuple[Vector, float]:
    """Return a voxel's nearest fascicle to a heading, as drawn, and their cosine."""
    best, most = heading, 0.0
    for row in range(field.starts[voxel], field.starts[voxel + 1]):
        # A hash, so that a streamline meets the same draw at each step in a voxel.
        mixed = (key + row) * 0x45D9F3B & 0xFFFFFFFF
        draw = draws[((mixed ^ mixed >> 16) * 0x45D9F3B >> 16) % len(draws)]
        if draw[4] < field.chances[row]:
            axis, side = _vector(field.axes[row]), field.sides[row]
            if field.cones[row]:
                tilt = _unit(_add(_vector(draw), -_dot(axis, draw), axis))
                axis = _add(axis, draw[3] * field.cones[row], tilt)
            offer = _scaled(math.copysign(1, _dot(heading, axis)), axis)
            offer = _unit(_add(offer, math.copysign(1, _dot(heading, side)), side))
            if _dot(offer, heading) > most:
                best, most = offer, _dot(offer, heading)
    return best, most


@compiled
def _choices(field: Field, place: Vector, course: Vector) -> tuple[bool, bool, bool]:
    """Tell if a course is torn by two fascicles, or a fan, and if neither is there."""
    at_fork, at_fan, is_plain = False, False, True
    for corner in range(8):
        voxel, weight = _corner(field, place, corner)
        nearest = second = 0.0
        for row in range(field.starts[voxel], field.starts[voxel + 1] * (weight > 0)):
            cosine, side = abs(_dot(course, field.axes[row])), field.sides[row]
            nearest, second = max(nearest, cosine), max(second, min(nearest, cosine))
            at_fan |= 2 * abs(_dot(course, side)) < _dot(side, side)
            is_plain &= not (second or _dot(side, side))
        at_fork |= second > _TORN_COSINE
    return at_fork, at_fan, is_plain


@compiled
def _first_fascicle(field: Field, place: Vector, share: float) -> int:
    """Return a fascicle of the nearest voxel that has any, or else -1.

    It is the one at a share of the way through their sizes, so the largest at 0.
    """
    first, last, most = -1, -1, 0.0
    for corner in range(8):
        voxel, weight = _corner(field, place, corner)
        if weight > most and field.starts[voxel + 1] > field.starts[voxel]:
            first, last, most = field.starts[voxel], field.starts[voxel + 1], weight
    left = 0.0
    for row in range(first, last):
        left += share * field.sizes[row]
    while first < last - 1 and left > field.sizes[first]:
        first, left = first + 1, left - field.sizes[first]
    return first


@compiled
def _in_tissue(field: Field, place: Vector) -> bool:
    for axis in range(3):
        if not -0.5 <= place[axis] < field.tissue.shape[axis] - 0.5:
            return False
    total = 0.0
    for corner in range(8):
        voxel, weight = _corner(field, place, corner)
        total += weight * field.tissue.flat[voxel]
    return total > LEAST_SUPPORT


@compiled
def _corner(field: Field, place: Vector, corner: int) -> tuple[int, float]:
    """Return the number and the trilinear weight of one of the eight voxels around."""
    voxel, weight = 0, 1.0
    for axis in range(3):
        index, size = math.floor(place[axis]) + (corner >> axis & 1), field.tissue.shape
        weight *= 1 - abs(place[axis] - index)
        voxel = voxel * size[axis] + min(max(index, 0), size[axis] - 1)
    return voxel, weight


@compiled
def _moved(field: Field, place: Vector, steps: float, heading: Vector) -> Vector:
    (x, y, z), strides = heading, field.strides
    return _add(place, steps, (x * strides[0], y * strides[1], z * strides[2]))


@compiled
def _vector(row: Floats) -> Vector:
    return row[0], row[1], row[2]


@compiled
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@compiled
def _add(a: Vector, times: float, b: Vector) -> Vector:
    return a[0] + times * b[0], a[1] + times * b[1], a[2] + times * b[2]


@compiled
def _scaled(times: float, a: Vector) -> Vector:
    return times * a[0], times * a[1], times * a[2]


@compiled
def _unit(a: Vector) -> Vector:
    return _scaled(1 / math.sqrt(_dot(a, a)), a)
