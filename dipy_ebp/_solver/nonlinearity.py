"""The table that one voxel really gets, where the gradients are not linear."""

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.exponential import exp_negative
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import project
from dipy_ebp._solver.layout import Measurements
from dipy_ebp._solver.simd import (
    WIDTH,
    Lanes,
    aligned,
    load,
    maximum,
    splat,
    sqrt,
    store,
)
from dipy_ebp._solver.tensor_kernel import between

_LEAST_STRETCH = 1e-6  # a gradient that vanishes has no direction to divide out


def writable_table(table: Measurements) -> Measurements:
    """Return a table that `apply_deviations` may write to, on this thread alone."""
    return table._replace(scheme=aligned(table.nominal, table.nominal.dtype))


@compiled
def _trace(scheme: Table, i: int) -> Lanes:
    return (
        load(scheme, at.B_XX, i) + load(scheme, at.B_YY, i) + load(scheme, at.B_ZZ, i)
    )


@compiled
def apply_deviations(nominal: Table, deviations: Floats, v: int, scheme: Table) -> None:
    """Make `scheme` that of voxel `v`. Without deviations it is left as it is."""
    if not len(deviations):
        return
    off = deviations[v]
    x = 1.0 + off[0, 0], off[0, 1], off[0, 2]
    y = off[1, 0], 1.0 + off[1, 1], off[1, 2]
    z = off[2, 0], off[2, 1], 1.0 + off[2, 2]
    for i in range(0, scheme.shape[1], WIDTH):
        # Both forms keep the b of a b0 that has no vector.
        b = load(nominal, at.B_VALUE, i)
        if len(scheme) > at.B_XX:
            store(scheme, at.B_XX, i, between(nominal, i, x, x))
            store(scheme, at.B_XY, i, between(nominal, i, x, y))
            store(scheme, at.B_XZ, i, between(nominal, i, x, z))
            store(scheme, at.B_YY, i, between(nominal, i, y, y))
            store(scheme, at.B_YZ, i, between(nominal, i, y, z))
            store(scheme, at.B_ZZ, i, between(nominal, i, z, z))
            b += _trace(scheme, i) - _trace(nominal, i)
        else:
            bent = (
                project(nominal, i, x),
                project(nominal, i, y),
                project(nominal, i, z),
            )
            stretch = splat(1.0, b)
            for d in range(3):
                straight = load(nominal, at.G_X + d, i)
                stretch += bent[d] * bent[d] - straight * straight
            stretch = maximum(stretch, _LEAST_STRETCH)
            shrink = 1.0 / sqrt(stretch)
            for d in range(3):
                store(scheme, at.G_X + d, i, bent[d] * shrink)
            b *= stretch
        store(scheme, at.B_VALUE, i, b)
        tissue = exp_negative(load(nominal, at.TISSUE_RATE, i) * b)
        store(scheme, at.FIRST_ISOTROPIC + at.TISSUE_WATER, i, tissue)
        free = exp_negative(at.FREE_DIFFUSIVITY * b)
        store(scheme, at.FIRST_ISOTROPIC + at.FREE_WATER, i, free)
