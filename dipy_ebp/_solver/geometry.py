"""Moving, copying and orienting the kernels of a mixture."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution


@compiled
def copy_kernel(source: Solution, i: int, target: Solution, j: int) -> None:
    """Copy kernel `i` of one mixture over kernel `j` of another, or of the same."""
    for p in range(at.PER_KERNEL):
        target.values[first_parameter(j) + p] = source.values[first_parameter(i) + p]
    for axis in range(3):
        for d in range(3):
            target.frames[j, axis, d] = source.frames[i, axis, d]


@compiled
def copy_mixture(source: Solution, target: Solution, count: int) -> None:
    """Copy the shared parameters and `count` kernels."""
    for p in range(at.N_SHARED):
        target.values[p] = source.values[p]
    for k in range(count):
        copy_kernel(source, k, target, k)


@compiled
def set_axis(frames: Floats, k: int, x: float, y: float, z: float) -> None:
    """Give kernel `k` a unit axis, and any two tangents that complete the frame."""
    sign = math.copysign(1.0, z)
    a = -1.0 / (sign + z)
    frames[k, 0, 0], frames[k, 0, 1], frames[k, 0, 2] = x, y, z
    frames[k, 1, 0] = 1.0 + sign * x * x * a
    frames[k, 1, 1] = sign * x * y * a
    frames[k, 1, 2] = -sign * x
    frames[k, 2, 0], frames[k, 2, 1], frames[k, 2, 2] = x * y * a, sign + y * y * a, -y


@compiled
def tilt(frames: Floats, k: int, along_u: float, along_v: float) -> None:
    """Turn a frame, without twist, until its axis points at a tangent offset."""
    cosine = 1.0 / math.sqrt(1.0 + along_u * along_u + along_v * along_v)
    to_u, to_v = along_u * cosine, along_v * cosine
    for d in range(3):
        old = frames[k, 0, d]
        new = cosine * old + to_u * frames[k, 1, d] + to_v * frames[k, 2, d]
        halfway = (old + new) / (1.0 + cosine)
        frames[k, 0, d] = new
        frames[k, 1, d] -= to_u * halfway
        frames[k, 2, d] -= to_v * halfway


@compiled
def fan(values: Floats, k: int) -> tuple[float, float, float]:
    """Return the size of a kernel's fan, and its wide axis in the tangents u and v."""
    plus = values[first_parameter(k) + at.FAN_PLUS]
    cross = values[first_parameter(k) + at.FAN_CROSS]
    size = math.sqrt(plus * plus + cross * cross)
    # Each of these is along the bisector of u and (plus, cross), and not too short.
    u, v = (
        (size + plus, cross)
        if plus >= 0.0
        else (abs(cross), math.copysign(size - plus, cross))
    )
    length = math.sqrt(u * u + v * v)
    return (size, u / length, v / length) if length > 0.0 else (size, 1.0, 0.0)
