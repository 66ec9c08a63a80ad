"""Refitting a mixture's weights, with its kernels held still."""

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.nnls import nnls
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.refined.refine import misfit
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, store

_LEAST_RIDGE = 0.01  # on one shell, only the prior tells the isotropic kernels apart


@compiled
def _weight_index(j: int) -> int:
    return j if j < at.N_ISOTROPIC else first_parameter(j - at.N_ISOTROPIC)


@compiled
def refit_weights(setup: Setup, work: Workspace, mixture: Solution, count: int) -> None:
    """Refit all weights by NNLS."""
    signals, jacobian, size = work.signals, work.jacobian, at.N_ISOTROPIC + count
    weights, variance = work.weights, max(work.noise[at.SIGMA], _LEAST_RIDGE) ** 2
    normal = work.system.normal
    misfit(setup, work, mixture, count)
    for i in range(0, signals.shape[1], WIDTH):
        without_floor = load(signals, at.CLEAN, i) + load(signals, at.RESIDUAL, i)
        store(signals, at.TARGET, i, without_floor)
        used = load(signals, at.USED, i)
        for j in range(at.N_ISOTROPIC):
            shape = load(setup.table.scheme, at.FIRST_ISOTROPIC + j, i)
            store(jacobian, j, i, used * shape)
        for k in range(count):
            p = first_parameter(k)
            store(jacobian, p, i, used * load(jacobian, p, i))
    for j in range(size):
        p = _weight_index(j)
        weights[j] = mixture.values[p]
        normal[size, j] = dot(jacobian, p, signals, at.TARGET)
        for k in range(j, size):
            normal[j, k] = dot(jacobian, p, jacobian, _weight_index(k))
        normal[j, j] += variance * setup.prior[at.PRECISION, p]
    nnls(work.system, size, weights)
    for j in range(size):
        mixture.values[_weight_index(j)] = weights[j]


@compiled
def drop_weakest(mixture: Solution, count: int) -> int:
    """Drop the kernel of least weight, and count the rest."""
    values, weakest = mixture.values, 0
    for k in range(count):
        if values[first_parameter(k)] < values[first_parameter(weakest)]:
            weakest = k
    copy_kernel(mixture, count - 1, mixture, weakest)
    return count - 1


@compiled
def prune(mixture: Solution, count: int) -> int:
    """Drop the kernels that have no weight, and count the rest."""
    kept = 0
    for k in range(count):
        if mixture.values[first_parameter(k)] > 0.0:
            copy_kernel(mixture, k, mixture, kept)
            kept += 1
    return kept
