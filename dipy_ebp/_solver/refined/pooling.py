"""The mean signal of a voxel's neighbours, which owes nothing to the voxel itself."""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import Bundles
from dipy_ebp._solver.jit import EntryPoint, inlined
from dipy_ebp._solver.kernel import evaluate
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import rician_mean
from dipy_ebp._solver.nonlinearity import apply_deviations
from dipy_ebp._solver.predict import restore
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


class Pool(NamedTuple):
    """The weighted means of some centres' neighbours."""

    signals: Floats
    sigmas: Floats
    # The rest is scratch. These two have a row for each voxel of the patch.
    mended: Table  # over its S0, and less the noise floor and any faults
    weights: Floats  # by which a centre at each offset from it hears it
    mean: Floats  # one padded row


@inlined
def _mend(setup: Setup, work: Workspace, patch: Patch, v: int, mended: Table) -> None:
    (scheme, order, _, nominal), signals = setup.table, work.signals
    apply_deviations(nominal, patch.deviations, v, scheme)
    restore(patch.shared, patch.kernels, v, setup.diffusivity_unit, 1.0, work.best)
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
def _weigh(
    setup: Setup, kernels: Bundles, v: int, offsets: Floats, out: Floats
) -> None:
    """Give a voxel weight wherever its kernels run, and little beside them."""
    first, count = kernels.starts[v], kernels.counts[v]
    across = 0.5 / setup.constants.WIDTH_ACROSS**2
    for j in range(len(offsets) // 2):
        x, y, z = offsets[j, 0], offsets[j, 1], offsets[j, 2]
        squared, weight, whole = x * x + y * y + z * z, 0.0, 0.0
        for k in range(first, first + count):
            dirs = kernels.dirs[k]
            ahead = (x * dirs[0] + y * dirs[1] + z * dirs[2]) ** 2
            weight += kernels.fractions[k] * math.exp(-across * (squared - ahead))
            whole += kernels.fractions[k]
        if not count:  # as for a kernel of any direction
            weight, whole = math.exp(-across * squared * 2.0 / 3.0), 1.0
        out[j] = out[len(out) - 1 - j] = weight / whole


@EntryPoint
def pool(
    setup: Setup,
    work: Workspace,
    patch: Patch,
    neighbours: Integers,
    offsets: Floats,
    out: Pool,
) -> None:
    """Average each row of `neighbours`, which lie at `offsets` and are -1 if missing.

    The second half of the offsets mirrors the first. The sums are in double precision,
    so that their order, which follows how the image is stored, leaves no trace in
    single precision.
    """
    order, mean = setup.table.order, out.mean
    for v in range(len(patch.s0)):
        if patch.s0[v] > 0.0:
            _mend(setup, work, patch, v, out.mended)
            _weigh(setup, patch.kernels, v, offsets, out.weights[v])

    for v in range(len(neighbours)):
        for i in range(0, mean.shape[1], WIDTH):
            store(mean, 0, i, 0.0)
        whole = variance = single = 0.0
        for j, other in enumerate(neighbours[v]):
            weight = out.weights[other, j] if other >= 0 else 0.0
            if weight > 0.0:
                whole += weight
                variance += (weight * patch.sigmas[other]) ** 2
                single += weight * patch.sigmas[other] ** 2
                share = splat(weight * patch.s0[other], mean)
                for i in range(0, mean.shape[1], WIDTH):
                    part = share * load(out.mended, other, i)
                    store(mean, 0, i, load(mean, 0, i) + part)
        if whole > 0.0:
            variance += setup.constants.SHARED_NOISE * single * whole
            out.sigmas[v] = math.sqrt(variance) / whole
            for i in range(len(order)):
                out.signals[v, order[i]] = mean[0, i] / whole
