"""What isotropic tissue loses under planar and spherical b-tensors.

Grey matter is full of neurites that point every way. Linear b-tensors cannot tell them
from slow isotropic water, but other shapes weight each one more, and kernels would be
added to explain that. So the voxel's restriction, which says how much of its water is
confined, also sets how far its stationary and tissue water fall as such sticks do.
"""

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.exponential import exp_negative
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import WIDTH, Lanes, load, store


@compiled
def _tissue(scheme: Table, values: Floats, i: int) -> tuple[Lanes, Lanes]:
    """Return the tissue's signal if b were linear, and the share that is left."""
    water = load(scheme, at.FIRST_ISOTROPIC + at.TISSUE_WATER, i)
    left = exp_negative(values[at.RESTRICTION] * load(scheme, at.STICK_LOSS, i))
    return values[at.STATIONARY] + values[at.TISSUE_WATER] * water, left


@compiled
def add_neurites(scheme: Table, values: Floats, signals: Table) -> None:
    """Take from the clean signal what its neurites lose under other shapes."""
    for i in range(0, scheme.shape[1], WIDTH):
        tissue, left = _tissue(scheme, values, i)
        store(signals, at.CLEAN, i, load(signals, at.CLEAN, i) - tissue * (1.0 - left))


@compiled
def differentiate_neurites(
    scheme: Table, values: Floats, signals: Table, jacobian: Table
) -> None:
    """Bring the shared rows of the Jacobian into line with `add_neurites`."""
    for i in range(0, scheme.shape[1], WIDTH):
        tissue, left = _tissue(scheme, values, i)
        for j in range(at.FREE_WATER):
            store(jacobian, j, i, left * load(jacobian, j, i))
        slope = load(signals, at.SLOPE, i) * load(scheme, at.STICK_LOSS, i)
        store(jacobian, at.RESTRICTION, i, 0.0 - slope * tissue * left)
