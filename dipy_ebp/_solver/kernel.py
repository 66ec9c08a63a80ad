r"""The signal of one kernel, and its derivatives.

A kernel is the mean of axially symmetric tensors ``radial * I + excess * n n'`` over a
Gaussian cloud of vectors ``n``. The cloud is centred on the kernel's axis, has a mean
squared length of 1, and has the covariance ``A @ A`` in the tangent plane, where::

    A = [[spread + fan_plus, fan_cross], [fan_cross, spread - fan_plus]]

That mean has a closed form. Restriction replaces the radial exponent ``y`` by
``y / (1 + restriction * y)``, so that it levels off at high b as water in axons does.
With no spread, fan or restriction, the kernel is the paper's tensor. The sums here are
for linear b-tensors; `tensor_kernel` has those for a table with other shapes.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.exponential import exp_negative
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.neurites import add_neurites, differentiate_neurites
from dipy_ebp._solver.simd import WIDTH, Lanes, load, sqrt, store
from dipy_ebp._solver.tensor_kernel import (
    add_tensor_kernel,
    differentiate_tensor_kernel,
)

_TISSUE_DIFFUSIVITY = 0.75

# Between `add_kernel` and `differentiate_kernel`, these rows of a kernel are scratch.
_COSINE, _U, _V, _DAMPING, _LEVELLING = range(at.WEIGHT + 1, at.WEIGHT + 6)


@compiled
def first_parameter(kernel: int) -> int:
    """Return where a kernel starts in the parameter vector."""
    return at.N_SHARED + at.PER_KERNEL * kernel


@compiled
def total_weight(values: Floats, count: int) -> float:
    """Return the sum of the anisotropic kernels' weights."""
    weight = 0.0
    for k in range(count):
        weight += values[first_parameter(k)]
    return weight


@register_jitable
def radial_signal(decay: Any, restriction: Any) -> Any:
    """Return the signal across a kernel's axis, which defines its density.

    `decay` is b times the radial diffusivity. It takes arrays outside compiled code.
    """
    return np.exp(-decay / (1.0 + restriction * decay))


@register_jitable
def tissue_signal(b: Any) -> Any:
    """Return the mean signal of typical living tissue, at b in the solver's units.

    Water of many mobilities, and the noise floor, make it slower than exponential.
    """
    base = 1.0 + _TISSUE_DIFFUSIVITY * b / 3.0
    return 1.0 / (base * base * base)


@compiled
def project(vectors: Table, i: int, axis: tuple[float, float, float]) -> Lanes:
    """Return the components along `axis` of the vectors in rows 0 to 2."""
    return (
        load(vectors, 0, i) * axis[0]
        + load(vectors, 1, i) * axis[1]
        + load(vectors, 2, i) * axis[2]
    )


@compiled
def _cloud(values: Floats, row: int) -> tuple[float, float, float, float]:
    """Return the entries uu, uv and vv of A, and the squared length of the mean n."""
    spread = values[row + at.SPREAD]
    plus, cross = values[row + at.FAN_PLUS], values[row + at.FAN_CROSS]
    on_axis = 1.0 - 2.0 * (spread * spread + plus * plus + cross * cross)
    return spread + plus, cross, spread - plus, on_axis


@compiled
def add_kernel(
    scheme: Table, mixture: Solution, k: int, signals: Table, jacobian: Table
) -> None:
    """Add kernel `k` to the clean signal, and leave its shape in its WEIGHT row."""
    values, frame, row = mixture.values, mixture.frames[k], first_parameter(k)
    axis = frame[0, 0], frame[0, 1], frame[0, 2]
    tangent_u = frame[1, 0], frame[1, 1], frame[1, 2]
    tangent_v = frame[2, 0], frame[2, 1], frame[2, 2]
    weight, restriction = values[row + at.WEIGHT], values[at.RESTRICTION]
    excess, radial = values[row + at.EXCESS], values[row + at.RADIAL]
    a_uu, cross, a_vv, on_axis = cloud = _cloud(values, row)
    if len(scheme) > at.B_XX:
        axes = axis, tangent_u, tangent_v
        add_tensor_kernel(scheme, values, row, axes, cloud, signals, jacobian)
        return

    # Two short loops overlap their iterations, where one long one would wait on its
    # own chain of results.
    for i in range(0, scheme.shape[1], WIDTH):
        b = load(scheme, at.B_VALUE, i)
        u, v = project(scheme, i, tangent_u), project(scheme, i, tangent_v)
        z_u, z_v = a_uu * u + cross * v, cross * u + a_vv * v
        variance = z_u * z_u + z_v * z_v  # of n along the gradient
        widening = 1.0 + 2.0 * excess * b * variance
        hindrance = 1.0 + restriction * radial * b
        inverse = 1.0 / (widening * hindrance)
        store(jacobian, row + _COSINE, i, project(scheme, i, axis))
        store(jacobian, row + _U, i, u)
        store(jacobian, row + _V, i, v)
        store(jacobian, row + _DAMPING, i, inverse * hindrance)
        store(jacobian, row + _LEVELLING, i, inverse * widening)

    for i in range(0, scheme.shape[1], WIDTH):
        c, damping = load(jacobian, row + _COSINE, i), load(jacobian, row + _DAMPING, i)
        rate = excess * on_axis * damping * (c * c)
        rate += radial * load(jacobian, row + _LEVELLING, i)
        shape = sqrt(damping) * exp_negative(load(scheme, at.B_VALUE, i) * rate)
        store(jacobian, row + at.WEIGHT, i, shape)
        store(signals, at.CLEAN, i, load(signals, at.CLEAN, i) + weight * shape)


@compiled
def differentiate_kernel(
    scheme: Table, values: Floats, k: int, signals: Table, by: int, jacobian: Table
) -> None:
    """After `add_kernel`, fill its rows of the Jacobian, times ``signals[by]``."""
    row = first_parameter(k)
    weight, excess = values[row + at.WEIGHT], values[row + at.EXCESS]
    radial = values[row + at.RADIAL]
    spread, plus = values[row + at.SPREAD], values[row + at.FAN_PLUS]
    a_uu, cross, a_vv, on_axis = cloud = _cloud(values, row)
    if len(scheme) > at.B_XX:
        differentiate_tensor_kernel(scheme, values, row, cloud, signals, by, jacobian)
        return
    rows = jacobian[row:]
    for i in range(0, scheme.shape[1], WIDTH):
        c, u, v = load(rows, _COSINE, i), load(rows, _U, i), load(rows, _V, i)
        damping, levelling = load(rows, _DAMPING, i), load(rows, _LEVELLING, i)
        b = load(scheme, at.B_VALUE, i)
        by_weight = load(rows, at.WEIGHT, i) * load(signals, by, i)
        store(rows, at.WEIGHT, i, by_weight)

        loss = -weight * b * by_weight
        by_radial = loss * levelling * levelling
        store(rows, at.RADIAL, i, by_radial)
        by_restriction = load(jacobian, at.RESTRICTION, i)
        by_restriction -= radial * radial * b * by_radial
        store(jacobian, at.RESTRICTION, i, by_restriction)

        z_u, z_v = a_uu * u + cross * v, cross * u + a_vv * v
        damped_loss, c2 = loss * damping, c * c
        damped_mean = on_axis * damping * c2
        store(rows, at.EXCESS, i, damped_loss * (z_u * z_u + z_v * z_v + damped_mean))

        by_mean = 2.0 * excess * damped_loss
        by_variance = by_mean * (1.0 - 2.0 * excess * b * damped_mean)
        by_z_u, by_z_v = by_variance * z_u, by_variance * z_v
        by_size, by_tilt = -2.0 * by_mean * c2, by_mean * on_axis
        store(rows, at.SPREAD, i, by_z_u * u + by_z_v * v + by_size * spread)
        store(rows, at.FAN_PLUS, i, by_z_u * u - by_z_v * v + by_size * plus)
        store(rows, at.FAN_CROSS, i, by_z_u * v + by_z_v * u + by_size * cross)
        store(rows, at.TILT_U, i, c * (by_tilt * u - by_z_u * a_uu - by_z_v * cross))
        store(rows, at.TILT_V, i, c * (by_tilt * v - by_z_u * cross - by_z_v * a_vv))


@compiled
def evaluate(
    scheme: Table, mixture: Solution, count: int, signals: Table, jacobian: Table
) -> None:
    """Compute the clean signal of a mixture of `count` kernels."""
    weights = mixture.values[0], mixture.values[1], mixture.values[2]
    isotropic = scheme[at.FIRST_ISOTROPIC :]
    for i in range(0, scheme.shape[1], WIDTH):
        store(signals, at.CLEAN, i, project(isotropic, i, weights))
    if len(scheme) > at.B_XX:
        add_neurites(scheme, mixture.values, signals)
    for k in range(count):
        add_kernel(scheme, mixture, k, signals, jacobian)


@compiled
def differentiate(
    scheme: Table, values: Floats, count: int, signals: Table, jacobian: Table
) -> None:
    """After `evaluate`, compute the Jacobian of the clean signal, times the SLOPE."""
    for i in range(0, scheme.shape[1], WIDTH):
        slope = load(signals, at.SLOPE, i)
        for j in range(at.N_ISOTROPIC):
            store(jacobian, j, i, slope * load(scheme, at.FIRST_ISOTROPIC + j, i))
        store(jacobian, at.RESTRICTION, i, 0.0)
    if len(scheme) > at.B_XX:
        differentiate_neurites(scheme, values, signals, jacobian)
    for k in range(count):
        differentiate_kernel(scheme, values, k, signals, at.SLOPE, jacobian)
