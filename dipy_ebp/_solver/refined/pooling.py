"""A voxel's neighbours: their mean signal, and how much they differ from it."""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import Bundles
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.kernel import evaluate
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import rician_mean
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.predict import restore
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, splat, store


class Patch(NamedTuple):
    """Some voxels and their fits alone, in the solver's axes."""

    data: Floats
    deviations: Floats  # or empty
    outliers: np.ndarray
    s0: Floats  # 0 for a voxel that was not fitted
    sigmas: Floats
    shared: Floats  # the parameters that belong to no kernel
    kernels: Bundles
    offsets: Floats  # of a voxel's neighbours; the second half mirrors the first


class Pool(NamedTuple):
    """Scratch arrays. The first two have a row for each voxel of the patch."""

    mended: Table  # over its S0, and less the noise floor and any faults
    reach: Floats  # its weight at each offset
    weights: Floats  # of the present voxel's neighbours; they sum to 1
    total: Floats  # one padded row
    mean: Floats  # of those neighbours, in the order of the scan


@inlined
def _mend(setup: Setup, work: Workspace, patch: Patch, v: int, mended: Table) -> None:
    (scheme, order, _, nominal), signals = setup.table, work.signals
    apply_deviations(nominal, patch.deviations, v, scheme)
    restore(patch.shared, patch.kernels, v, setup.diffusivity_unit, work.best)
    evaluate(scheme, work.best, patch.kernels.counts[v], signals, work.jacobian)
    gain = 1.0 / patch.s0[v]
    for i in range(0, scheme.shape[1], WIDTH):
        clean, floor = load(signals, at.CLEAN, i), splat(0.0, signals)
        if setup.rician:
            floor = rician_mean(clean, gain * patch.sigmas[v])[0] - clean
        store(mended, v, i, floor * load(scheme, at.WEIGHTED, i))
    for i in range(len(order)):
        sample = gain * patch.data[v, order[i]] - mended[v, i]
        sound = math.isfinite(sample) and not patch.outliers[v, order[i]]
        mended[v, i] = sample if sound else signals[at.CLEAN, i]


@inlined
def _reach(patch: Patch, v: int, out: Floats) -> None:
    """Give a voxel weight wherever its kernels run, and less a voxel beside them."""
    kernels, offsets = patch.kernels, patch.offsets
    first, count = kernels.starts[v], kernels.counts[v]
    for j in range(len(offsets) // 2):
        x, y, z = offsets[j, 0], offsets[j, 1], offsets[j, 2]
        squared, weight, whole = x * x + y * y + z * z, 0.0, 0.0
        for k in range(first, first + count):
            dirs = kernels.dirs[k]
            ahead = (x * dirs[0] + y * dirs[1] + z * dirs[2]) ** 2
            weight += kernels.fractions[k] * math.exp(0.5 * (ahead - squared))
            whole += kernels.fractions[k]
        if not count:  # as for a kernel of any direction
            weight, whole = math.exp(-squared / 3.0), 1.0
        out[j] = out[len(out) - 1 - j] = weight / whole


@inlined
def prepare(setup: Setup, work: Workspace, patch: Patch, pool: Pool) -> None:
    """Make each voxel of the patch ready to be a neighbour."""
    for v in range(len(patch.s0)):
        if patch.s0[v] > 0.0:
            _mend(setup, work, patch, v, pool.mended)
            _reach(patch, v, pool.reach[v])


@inlined
def average(setup: Setup, patch: Patch, pool: Pool, neighbours: Integers) -> float:
    """Fill ``pool.mean`` and return its noise level, or 0 if all neighbours are -1.

    The sums are in double precision, so that their order, which follows how the image
    is stored, leaves no trace in single precision.
    """
    weights, total, whole, variance = pool.weights, pool.total, 0.0, 0.0
    shared = setup.constants.SHARED_NOISE * setup.noise_inflation
    for j, other in enumerate(neighbours):
        weights[j] = pool.reach[other, j] if other >= 0 else 0.0
        whole += weights[j]
    for i in range(0, total.shape[1], WIDTH):
        store(total, 0, i, 0.0)
    for j, other in enumerate(neighbours):
        if weights[j] > 0.0:
            weights[j] /= whole
            share_left = weights[j] + shared
            variance += share_left * weights[j] * patch.sigmas[other] ** 2
            share = splat(weights[j] * patch.s0[other], total)
            for i in range(0, total.shape[1], WIDTH):
                part = share * load(pool.mended, other, i)
                store(total, 0, i, load(total, 0, i) + part)
    for i, measurement in enumerate(setup.table.order):
        pool.mean[measurement] = total[0, i]
    return math.sqrt(variance)


@compiled
def variation(
    patch: Patch, pool: Pool, neighbours: Integers, signals: Table, scale: float
) -> float:
    """Return the variance among neighbours, less noise, of a linear measure.

    That is the inner product of TARGET with their signals, over `scale`.
    """
    mean = square = noise = 0.0
    for j, other in enumerate(neighbours):
        if pool.weights[j] > 0.0:
            value = (
                dot(signals, at.TARGET, pool.mended, other) * patch.s0[other] / scale
            )
            mean += pool.weights[j] * value
            square += pool.weights[j] * value * value
            noise += pool.weights[j] * (patch.sigmas[other] / scale) ** 2
    noise *= dot(signals, at.TARGET, signals, at.TARGET)
    return max(square - mean * mean - noise, 0.0)
