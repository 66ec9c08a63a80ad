"""The published algorithm's active set: adding, refitting and pruning plain tensors.

Its kernels are those of ``work.best``, and their signals are the rows of `columns`.
"""

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, set_axis
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import add_kernel, first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.nnls import nnls
from dipy_ebp._solver.products import dot, screen
from dipy_ebp._solver.published.setup import MAX_KERNELS, Setup
from dipy_ebp._solver.simd import WIDTH, load, splat, store

_GRID_TOLERANCE = 1e-9


@compiled
def set_tensor(mixture: Solution, k: int, tensor: Floats) -> None:
    """Make kernel `k` the unit-weight tensor ``(x, y, z, axial, radial)``."""
    row = first_parameter(k)
    for p in range(at.PER_KERNEL):
        mixture.values[row + p] = 0.0
    mixture.values[row + at.WEIGHT] = 1.0
    mixture.values[row + at.EXCESS] = tensor[3] - tensor[4]
    mixture.values[row + at.RADIAL] = tensor[4]
    set_axis(mixture.frames, k, tensor[0], tensor[1], tensor[2])


@compiled
def refit(work: Workspace, columns: Floats, count: int) -> int:
    """Refit all weights by NNLS, prune, update the residual, and count what is left."""
    signals, best, weights = work.signals, work.best, work.weights
    for j in range(count):
        for i in range(0, signals.shape[1], WIDTH):
            store(
                signals, at.TARGET, i, load(columns, j, i) * load(signals, at.USED, i)
            )
        for k in range(j, count):
            work.system.normal[j, k] = dot(signals, at.TARGET, columns, k)
        work.system.normal[count, j] = dot(signals, at.TARGET, signals, at.MEASURED)
        weights[j] = best.values[first_parameter(j)]
    nnls(work.system, count, weights)

    kept = 0
    for j in range(count):
        if weights[j] > 0.0:
            copy_kernel(best, j, best, kept)
            best.values[first_parameter(kept)] = weights[j]
            for i in range(0, signals.shape[1], WIDTH):
                store(columns, kept, i, load(columns, j, i))
            kept += 1
    for i in range(0, signals.shape[1], WIDTH):
        clean = splat(0.0, signals)
        for k in range(kept):
            clean += best.values[first_parameter(k)] * load(columns, k, i)
        residual = load(signals, at.MEASURED, i) - clean
        store(signals, at.ERROR, i, residual)
        store(signals, at.RESIDUAL, i, residual * load(signals, at.USED, i))
    return kept


@compiled
def grow(setup: Setup, work: Workspace, columns: Floats, count: int) -> int:
    """Admit the kernel that has been placed after the active ones, and refit."""
    row = first_parameter(count)
    add_kernel(setup.table.scheme, work.best, count, work.signals, work.jacobian)
    for i in range(0, columns.shape[1], WIDTH):
        store(columns, count, i, load(work.jacobian, row + at.WEIGHT, i))
    work.best.values[row + at.WEIGHT] = 0.0
    return refit(work, columns, count + 1)


@compiled
def grid_nnls(setup: Setup, work: Workspace, columns: Floats, count: int) -> int:
    """Solve NNLS over all atoms, by Lawson and Hanson's method from the present set."""
    count = refit(work, columns, count)
    squares = dot(work.signals, at.RESIDUAL, work.signals, at.RESIDUAL)
    while count < MAX_KERNELS:
        atom, slope = screen(setup.atoms, work.signals, at.RESIDUAL)
        if slope < _GRID_TOLERANCE:
            break
        set_tensor(work.best, count, setup.grid[atom])
        count, before = grow(setup, work, columns, count), squares
        squares = dot(work.signals, at.RESIDUAL, work.signals, at.RESIDUAL)
        if not squares < before:
            break
    return count
