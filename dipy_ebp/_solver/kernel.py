r"""The signal of one kernel, and its derivatives.

A kernel is the mean of axially symmetric tensors ``radial * I + excess * n n'`` over a
Gaussian cloud of vectors ``n``. The cloud is centred on the kernel's axis, has a mean
squared length of 1, and has the covariance ``A @ A`` in the tangent plane, where::

    A = [[spread + fan_plus, fan_cross], [fan_cross, spread - fan_plus]]

That mean has a closed form. Restriction replaces the radial exponent ``y`` by
``y / (1 + restriction * y)``, so that it levels off at high b as water in axons does.
With no spread, fan or restriction, the kernel is the paper's tensor.
"""

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Floats, Mixture
from dipy_ebp._solver.simd import WIDTH, Lanes, exp_negative, load, splat, sqrt, store


@compiled
def first_parameter(kernel: int) -> int:
    """Return where a kernel starts in the parameter vector."""
    return at.N_SHARED + at.PER_KERNEL * kernel


@compiled
def _project(scheme: Floats, i: int, frames: Floats, k: int, axis: int) -> Lanes:
    return (
        load(scheme, at.G_X, i) * frames[k, axis, 0]
        + load(scheme, at.G_Y, i) * frames[k, axis, 1]
        + load(scheme, at.G_Z, i) * frames[k, axis, 2]
    )


@compiled
def add_kernel(
    scheme: Floats, mixture: Mixture, k: int, signals: Floats, jacobian: Floats
) -> None:
    """Add kernel `k` to the clean signal and fill its rows of the Jacobian."""
    values, frames = mixture
    row = first_parameter(k)
    weight, restriction = values[row + at.WEIGHT], values[at.RESTRICTION]
    excess, radial = values[row + at.EXCESS], values[row + at.RADIAL]
    spread = values[row + at.SPREAD]
    plus, cross = values[row + at.FAN_PLUS], values[row + at.FAN_CROSS]
    a_uu, a_vv = spread + plus, spread - plus
    on_axis = 1.0 - 2.0 * (spread * spread + plus * plus + cross * cross)

    for i in range(0, scheme.shape[1], WIDTH):
        b = load(scheme, at.B_VALUE, i)
        c = _project(scheme, i, frames, k, 0)
        u = _project(scheme, i, frames, k, 1)
        v = _project(scheme, i, frames, k, 2)

        # The mean, squared, and the variance of n along the gradient.
        z_u, z_v = a_uu * u + cross * v, cross * u + a_vv * v
        mean2, variance = on_axis * c * c, z_u * z_u + z_v * z_v
        x = b * excess
        damping = 1.0 / (1.0 + 2.0 * x * variance)
        axial_exponent = x * damping * mean2
        levelling = 1.0 / (1.0 + restriction * radial * b)
        radial_exponent = radial * b * levelling
        shape = sqrt(damping) * exp_negative(axial_exponent + radial_exponent)
        signal = weight * shape
        store(signals, at.CLEAN, i, load(signals, at.CLEAN, i) + signal)

        by_mean = -2.0 * signal * x * damping
        by_variance = by_mean * (1.0 - 2.0 * axial_exponent)
        by_z_u, by_z_v = by_variance * z_u, by_variance * z_v
        by_size = -2.0 * by_mean * c * c
        loss = -1.0 * signal * b
        store(jacobian, row + at.WEIGHT, i, shape)
        store(
            jacobian, row + at.EXCESS, i, loss * damping * (variance + damping * mean2)
        )
        store(jacobian, row + at.RADIAL, i, loss * levelling * levelling)
        store(jacobian, row + at.SPREAD, i, by_z_u * u + by_z_v * v + by_size * spread)
        store(jacobian, row + at.FAN_PLUS, i, by_z_u * u - by_z_v * v + by_size * plus)
        store(
            jacobian, row + at.FAN_CROSS, i, by_z_u * v + by_z_v * u + by_size * cross
        )
        by_tilt = by_mean * on_axis
        by_tilt_u = by_tilt * u - by_z_u * a_uu - by_z_v * cross
        by_tilt_v = by_tilt * v - by_z_u * cross - by_z_v * a_vv
        store(jacobian, row + at.TILT_U, i, c * by_tilt_u)
        store(jacobian, row + at.TILT_V, i, c * by_tilt_v)
        by_restriction = signal * radial_exponent * radial_exponent
        by_restriction += load(jacobian, at.RESTRICTION, i)
        store(jacobian, at.RESTRICTION, i, by_restriction)


@compiled
def evaluate(
    scheme: Floats, mixture: Mixture, count: int, signals: Floats, jacobian: Floats
) -> None:
    """Compute the clean signal of a mixture of `count` kernels, and its Jacobian."""
    for i in range(0, scheme.shape[1], WIDTH):
        clean = splat(0.0)
        for j in range(at.N_ISOTROPIC):
            shape = load(scheme, at.FIRST_ISOTROPIC + j, i)
            store(jacobian, j, i, shape)
            clean += mixture.values[j] * shape
        store(signals, at.CLEAN, i, clean)
        store(jacobian, at.RESTRICTION, i, splat(0.0))
    for k in range(count):
        add_kernel(scheme, mixture, k, signals, jacobian)
