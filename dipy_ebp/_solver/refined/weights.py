"""Refitting a mixture's weights, with its kernels held still."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.linalg import PINNED, RIDGE, STEP, solve
from dipy_ebp._solver.nnls import nnls
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.refined.refine import misfit
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, splat, store

_LEAST_RIDGE = 0.01  # on one shell, only the prior tells the isotropic kernels apart


@compiled
def weight_index(j: int) -> int:
    return j if j < at.N_ISOTROPIC else first_parameter(j - at.N_ISOTROPIC)


@compiled
def weight_equations(
    setup: Setup, work: Workspace, mixture: Solution, count: int
) -> None:
    """Set up the normal equations of the weights alone."""
    signals, jacobian, size = work.signals, work.jacobian, at.N_ISOTROPIC + count
    prior, variance = setup.priors[count], max(work.noise[at.SIGMA], _LEAST_RIDGE) ** 2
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
        p = weight_index(j)
        normal[size, j] = dot(jacobian, p, signals, at.TARGET)
        for k in range(j, size):
            normal[j, k] = dot(jacobian, p, jacobian, weight_index(k))
        normal[j, j] += variance * prior[at.PRECISION, p]
        normal[size, j] += variance * prior[at.PRECISION, p] * prior[at.MEAN, p]


@compiled
def weight_gauge(work: Workspace, count: int, j: int) -> None:
    """After `weight_equations`, make TARGET what measures weight `j` in a signal."""
    (normal, _, vectors), size = work.system, at.N_ISOTROPIC + count
    for k in range(size):
        normal[size, k], vectors[RIDGE, k], vectors[PINNED, k] = j == k, 0.0, math.nan
    solve(work.system, size)
    for i in range(0, work.signals.shape[1], WIDTH):
        gauge = splat(0.0, work.signals)
        for k in range(size):
            gauge += vectors[STEP, k] * load(work.jacobian, weight_index(k), i)
        store(work.signals, at.TARGET, i, gauge)


@compiled
def refit_weights(setup: Setup, work: Workspace, mixture: Solution, count: int) -> None:
    """Refit all weights by NNLS."""
    weights, size = work.weights, at.N_ISOTROPIC + count
    weight_equations(setup, work, mixture, count)
    for j in range(size):
        weights[j] = mixture.values[weight_index(j)]
    nnls(work.system, size, weights)
    for j in range(size):
        mixture.values[weight_index(j)] = weights[j]


@compiled
def weakest(mixture: Solution, count: int) -> int:
    """Return the kernel of least weight."""
    values, found = mixture.values, 0
    for k in range(count):
        if values[first_parameter(k)] < values[first_parameter(found)]:
            found = k
    return found


@compiled
def drop(mixture: Solution, count: int, k: int) -> int:
    """Replace kernel `k` by the last, and count the rest."""
    copy_kernel(mixture, count - 1, mixture, k)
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
