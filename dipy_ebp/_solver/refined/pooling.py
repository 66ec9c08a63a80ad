"""Averaging the signals of the neighbours that resemble a voxel."""

import math
from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.bundles import Bundles
from dipy_ebp._solver.jit import EntryPoint, compiled, inlined
from dipy_ebp._solver.kernel import evaluate
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import rician_mean
from dipy_ebp._solver.predict import restore
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, load, splat, store, total


class Patch(NamedTuple):
    """Some voxels and their first fits, in the solver's axes."""

    data: Floats
    outliers: np.ndarray
    s0: Floats  # 0 for a voxel that was not fitted
    sigmas: Floats
    shared: Floats  # the parameters that belong to no kernel
    kernels: Bundles
    # These two are scratch, in units of each voxel's S0.
    signals: Table  # as measured, less the noise floor and any faults
    patterns: Table  # the part of the fitted signal that varies with direction


class Pool(NamedTuple):
    """The weighted means of some centres' neighbours."""

    weights: Floats  # (centres, offsets); they come in as logarithms
    signals: Floats
    sigmas: Floats  # if the neighbours' noise were independent
    scratch: Floats  # one padded row


@inlined
def _describe(setup: Setup, work: Workspace, patch: Patch, v: int) -> None:
    """Fill one voxel's rows of the patch's signals and patterns."""
    (scheme, order, _), signals, basis = (
        setup.table,
        work.signals,
        setup.isotropic_basis,
    )
    restore(patch.shared, patch.kernels, v, setup.diffusivity_unit, work.best)
    evaluate(scheme, work.best, patch.kernels.counts[v], signals, work.jacobian)
    gain = 1.0 / patch.s0[v]
    for i in range(0, scheme.shape[1], WIDTH):
        clean, floor = load(signals, at.CLEAN, i), splat(0.0, signals)
        if setup.rician:
            floor = rician_mean(clean, gain * patch.sigmas[v])[0] - clean
        store(patch.signals, v, i, floor * load(scheme, at.WEIGHTED, i))
        store(patch.patterns, v, i, clean * load(signals, at.USED, i))
    for i in range(len(order)):
        sample = gain * patch.data[v, order[i]] - patch.signals[v, i]
        sound = math.isfinite(sample) and not patch.outliers[v, order[i]]
        patch.signals[v, i] = sample if sound else signals[at.CLEAN, i]
    for j in range(len(basis)):
        mean = dot(basis, j, patch.patterns, v)
        for i in range(0, scheme.shape[1], WIDTH):
            rest = load(patch.patterns, v, i) - mean * load(basis, j, i)
            store(patch.patterns, v, i, rest)


@compiled
def _distance(patch: Patch, own: int, other: int) -> float:
    """Return how far apart two voxels' fitted patterns are, in chi-squared units."""
    gain, squares = 1.0 / patch.s0[own], splat(0.0, patch.patterns)
    ratio = gain * patch.s0[other]
    for i in range(0, patch.patterns.shape[1], WIDTH):
        gap = load(patch.patterns, own, i) - ratio * load(patch.patterns, other, i)
        squares += gap * gap
    variance = (gain * patch.sigmas[own]) ** 2 + (gain * patch.sigmas[other]) ** 2
    return total(squares) / variance


@inlined
def _weigh(
    patch: Patch, own: int, neighbours: Integers, tolerance: float, weights: Floats
) -> None:
    highest, whole = -math.inf, 0.0
    for j in range(len(weights)):
        other, distance = neighbours[j], math.inf
        if other >= 0 and patch.s0[other] > 0.0 and patch.s0[own] > 0.0:
            distance = _distance(patch, own, other)
        weights[j] -= distance / tolerance if distance < math.inf else math.inf
        highest = max(highest, weights[j])
    for j in range(len(weights)):
        weights[j] = math.exp(weights[j] - highest) if highest > -math.inf else 0.0
        whole += weights[j]
    for j in range(len(weights) if whole else 0):
        weights[j] /= whole


@EntryPoint
def pool(
    setup: Setup,
    work: Workspace,
    patch: Patch,
    centres: Integers,
    neighbours: Integers,
    tolerance: float,
    out: Pool,
) -> None:
    """Average each centre's neighbours, without itself. Unheard ones get no weight.

    A weight falls by a factor of e for each `tolerance` of `_distance`.
    The sums are in double precision, so that their order, which follows how the image
    is stored, leaves no trace in single precision.
    """
    order, mean = setup.table.order, out.scratch
    for i in range(len(order)):
        work.signals[at.USED, i] = 1.0
    for v in range(len(patch.s0)):
        if patch.s0[v] > 0.0:
            _describe(setup, work, patch, v)

    for v in range(len(centres)):
        _weigh(patch, centres[v], neighbours[v], tolerance, out.weights[v])
        for i in range(0, mean.shape[1], WIDTH):
            store(mean, 0, i, 0.0)
        variance = 0.0
        for j in range(neighbours.shape[1]):
            weight, other = out.weights[v, j], neighbours[v, j]
            if weight > 0.0:
                variance += (weight * patch.sigmas[other]) ** 2
                share = splat(weight * patch.s0[other], mean)
                for i in range(0, mean.shape[1], WIDTH):
                    part = share * load(patch.signals, other, i)
                    store(mean, 0, i, load(mean, 0, i) + part)
        out.sigmas[v] = math.sqrt(variance)
        for i in range(len(order)):
            out.signals[v, order[i]] = mean[0, i]
