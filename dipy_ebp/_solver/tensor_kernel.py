r"""The kernel of `kernel` under any b-tensor ``B``, and its derivatives.

It is the mean of ``exp(-excess * n'Bn)`` over the same Gaussian cloud, times the same
radial decay. In the kernel's frame, let ``T`` be the tangent block of ``B``, and ``q``
the tangent part of its axial column. The cloud's standard variables, weighted by their
signal, have the covariance ``C = inv(I + 2 excess A T A)``, and a mean in proportion to
``y = -2 excess C A q``. Each derivative of the logarithm is a moment of that Gaussian.

A linear table gives the same values by the shorter sums in `kernel`.
"""

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.exponential import exp_negative
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import WIDTH, Lanes, load, sqrt, store

Vector = tuple[float, float, float]
Pair = tuple[Lanes, Lanes]
Symmetric = tuple[Lanes, Lanes, Lanes]  # the entries uu, uv and vv
Cloud = tuple[float, float, float, float]  # A, and the squared length of the mean n

# Until it is differentiated, these rows of a kernel hold B in its frame.
_AXIAL, _Q_U, _Q_V, _T_UU, _T_UV, _T_VV = range(at.WEIGHT + 1, at.WEIGHT + 7)


@compiled
def between(scheme: Table, i: int, left: Vector, right: Vector) -> Lanes:
    """Return ``left' B right`` for the measurements from column `i`."""
    (a, b, c), (x, y, z) = left, right
    return (
        load(scheme, at.B_XX, i) * (a * x)
        + load(scheme, at.B_XY, i) * (a * y + b * x)
        + load(scheme, at.B_XZ, i) * (a * z + c * x)
        + load(scheme, at.B_YY, i) * (b * y)
        + load(scheme, at.B_YZ, i) * (b * z + c * y)
        + load(scheme, at.B_ZZ, i) * (c * z)
    )


@compiled
def _times(matrix: Symmetric, vector: Pair) -> Pair:
    (uu, uv, vv), (u, v) = matrix, vector
    return uu * u + uv * v, uv * u + vv * v


@compiled
def _weighted_cloud(
    rows: Table, i: int, root: Vector, excess: float
) -> tuple[Symmetric, Pair, Lanes]:
    """Return C, y, and the axial part of ``B n`` at the weighted mean ``(1, A y)``."""
    tangent = load(rows, _T_UU, i), load(rows, _T_UV, i), load(rows, _T_VV, i)
    uu, uv = _times(root, _times(tangent, (root[0], root[1])))
    vv = _times(root, _times(tangent, (root[1], root[2])))[1]
    uu, uv, vv = 1.0 + 2.0 * excess * uu, 2.0 * excess * uv, 1.0 + 2.0 * excess * vv
    inverse = 1.0 / (uu * vv - uv * uv)
    covariance = vv * inverse, 0.0 - uv * inverse, uu * inverse
    p_u, p_v = _times(root, (load(rows, _Q_U, i), load(rows, _Q_V, i)))
    y_u, y_v = _times(covariance, (-2.0 * excess * p_u, -2.0 * excess * p_v))
    return covariance, (y_u, y_v), load(rows, _AXIAL, i) + p_u * y_u + p_v * y_v


@compiled
def add_tensor_kernel(
    scheme: Table,
    values: Floats,
    row: int,
    frame: tuple[Vector, Vector, Vector],
    cloud: Cloud,
    signals: Table,
    jacobian: Table,
) -> None:
    """Do as `add_kernel` does, for the kernel whose parameters start at `row`."""
    (axis, u, v), rows = frame, jacobian[row:]
    root, on_axis = (cloud[0], cloud[1], cloud[2]), cloud[3]
    weight, excess = values[row + at.WEIGHT], values[row + at.EXCESS]
    radial, restriction = values[row + at.RADIAL], values[at.RESTRICTION]
    for i in range(0, scheme.shape[1], WIDTH):
        store(rows, _AXIAL, i, between(scheme, i, axis, axis))
        store(rows, _Q_U, i, between(scheme, i, axis, u))
        store(rows, _Q_V, i, between(scheme, i, axis, v))
        store(rows, _T_UU, i, between(scheme, i, u, u))
        store(rows, _T_UV, i, between(scheme, i, u, v))
        store(rows, _T_VV, i, between(scheme, i, v, v))
    for i in range(0, scheme.shape[1], WIDTH):
        (uu, uv, vv), _, axial = _weighted_cloud(rows, i, root, excess)
        decay = radial * load(scheme, at.B_VALUE, i)
        exponent = excess * on_axis * axial + decay / (1.0 + restriction * decay)
        shape = sqrt(uu * vv - uv * uv) * exp_negative(exponent)
        store(rows, at.WEIGHT, i, shape)
        store(signals, at.CLEAN, i, load(signals, at.CLEAN, i) + weight * shape)


@compiled
def differentiate_tensor_kernel(
    scheme: Table,
    values: Floats,
    row: int,
    cloud: Cloud,
    signals: Table,
    by: int,
    jacobian: Table,
) -> None:
    """Do as `differentiate_kernel` does, after `add_tensor_kernel`."""
    root, on_axis, rows = (cloud[0], cloud[1], cloud[2]), cloud[3], jacobian[row:]
    weight, excess = values[row + at.WEIGHT], values[row + at.EXCESS]
    radial, restriction = values[row + at.RADIAL], values[at.RESTRICTION]
    spread, plus, cross = values[row + at.SPREAD], values[row + at.FAN_PLUS], root[1]
    for i in range(0, scheme.shape[1], WIDTH):
        (c_uu, c_uv, c_vv), y, axial = _weighted_cloud(rows, i, root, excess)
        tangent = load(rows, _T_UU, i), load(rows, _T_UV, i), load(rows, _T_VV, i)
        n_u, n_v = _times(root, y)
        r_u, r_v = _times(tangent, (n_u, n_v))  # and then the tangent part of B n
        r_u, r_v = r_u + load(rows, _Q_U, i), r_v + load(rows, _Q_V, i)
        by_weight = load(rows, at.WEIGHT, i) * load(signals, by, i)
        store(rows, at.WEIGHT, i, by_weight)

        loss, b = -weight * by_weight, load(scheme, at.B_VALUE, i)
        hindrance = 1.0 + restriction * radial * b
        by_radial = loss * b / (hindrance * hindrance)
        store(rows, at.RADIAL, i, by_radial)
        by_restriction = load(jacobian, at.RESTRICTION, i)
        by_restriction -= radial * radial * b * by_radial
        store(jacobian, at.RESTRICTION, i, by_restriction)

        # G = T A C + on_axis r y' is half the slope of the mean of n'Bn in A.
        g_uu, g_vu = _times(tangent, _times(root, (c_uu, c_uv)))
        g_uv, g_vv = _times(tangent, _times(root, (c_uv, c_vv)))
        y_u, y_v = on_axis * y[0], on_axis * y[1]
        g_uu, g_vv = g_uu + r_u * y_u, g_vv + r_v * y_v
        g_cross = g_uv + g_vu + r_u * y_v + r_v * y_u
        mean = g_uu * root[0] + g_cross * cross + g_vv * root[2] + on_axis * axial
        store(rows, at.EXCESS, i, loss * mean)

        by_mean = 2.0 * excess * loss
        store(rows, at.SPREAD, i, by_mean * (g_uu + g_vv - 2.0 * spread * axial))
        store(rows, at.FAN_PLUS, i, by_mean * (g_uu - g_vv - 2.0 * plus * axial))
        store(rows, at.FAN_CROSS, i, by_mean * (g_cross - 2.0 * cross * axial))
        store(rows, at.TILT_U, i, by_mean * on_axis * (r_u - n_u * axial) + loss * n_u)
        store(rows, at.TILT_V, i, by_mean * on_axis * (r_v - n_v * axial) + loss * n_v)
