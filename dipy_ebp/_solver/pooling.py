"""Averaging the signals of the neighbours that resemble a voxel."""

import math
from typing import NamedTuple

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._solver.jit import EntryPoint
from dipy_ebp._solver.products import dot
from dipy_ebp._solver.simd import WIDTH, load, store

# Noise alone puts two fits of the same tissue about 10 apart, in chi-squared units. A
# neighbour that is five times as far has a third of the weight. Were the test sharper,
# a voxel would pick the neighbours that share its noise.
_TOLERANCE = 50.0

# Rows of the levels that `pool` writes.
SIGMA, SHARED, N_LEVELS = range(3)


class Patch(NamedTuple):
    """First fits of some voxels. Rows of signals are padded."""

    signals: Floats  # as measured, less the noise floor and any faults
    patterns: Floats  # the part of the fitted signal that varies with direction
    residuals: Floats  # likewise, and of unit length
    sigmas: Floats  # 0 for a voxel that was not fitted


@EntryPoint
def pool(
    patch: Patch,
    centres: Integers,
    neighbours: Integers,
    remoteness: Floats,
    weights: Floats,
    pooled: Floats,
    levels: Floats,
) -> None:
    """Add each centre's weighted mean of its neighbours, without itself, to `pooled`.

    `remoteness` is minus the log weight of each offset, and `weights` is scratch.
    `levels` receives the mean's sigma if the neighbours' noise were independent, and
    the correlation of their residuals with the centre's.
    """
    signals, patterns, residuals, sigmas = patch
    for v in range(len(centres)):
        own, highest = centres[v], -math.inf
        power = dot(patterns, own, patterns, own)
        for j in range(len(weights)):
            other, weights[j] = neighbours[v, j], -math.inf
            if other >= 0 and sigmas[other] > 0.0 and sigmas[own] > 0.0:
                distance = power - 2.0 * dot(patterns, own, patterns, other)
                distance += dot(patterns, other, patterns, other)
                distance /= sigmas[own] ** 2 + sigmas[other] ** 2
                weights[j] = -remoteness[j] - distance / _TOLERANCE
                highest = max(highest, weights[j])
        if not highest > -math.inf:
            continue

        total = variance = shared = 0.0
        for j in range(len(weights)):
            weight, other = math.exp(weights[j] - highest), neighbours[v, j]
            if weight > 0.0:
                total += weight
                variance += (weight * sigmas[other]) ** 2
                shared += weight * dot(residuals, own, residuals, other)
                for i in range(0, pooled.shape[1], WIDTH):
                    part = weight * load(signals, other, i)
                    store(pooled, v, i, load(pooled, v, i) + part)
        for i in range(0, pooled.shape[1], WIDTH):
            store(pooled, v, i, load(pooled, v, i) * (1.0 / total))
        levels[SIGMA, v], levels[SHARED, v] = (
            math.sqrt(variance) / total,
            shared / total,
        )
