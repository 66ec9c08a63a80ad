"""The prior's share of the objective: minus twice its log density."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Solution

# Each parameter's prior is a Student's t, so that unusual tissue can overrule it.
TAIL_DOF = 16.0

# A Dirichlet prior on the kernels' weights, even unless neighbours say otherwise. It
# steadies narrow crossings, where a change of weight can stand in for one of direction.
BALANCE = 4.0

# Where there are fascicles, they tend to fill the voxel: the prior density of their
# summed share of S0 grows as this power of it. Noise mimics only faint ones.
_FULLNESS = 3.0

# No real bundle has exactly a kernel's shape, and a second kernel beside the first
# always mends some of that misfit, which more measurements do not average away. So a
# pair of kernels must remove this share of the residual, times their squared cosine.
_SHAPE_ERROR = 0.03


@compiled
def _along_anchor(frames: Floats, k: int, which: int) -> float:
    product = 0.0
    for d in range(3):
        product += frames[k, at.ANCHOR, d] * frames[k, which, d]
    return product


@compiled
def anchor_precision(frames: Floats, k: int) -> float:
    """Return how firmly neighbours hold a kernel's direction; zero if they do not."""
    return _along_anchor(frames, k, at.ANCHOR)


@compiled
def _centre(prior: Floats, frames: Floats, p: int) -> float:
    k, kind = divmod(p - at.N_SHARED, at.PER_KERNEL)
    if k >= 0 and kind == at.FAN_PLUS:
        return frames[k, at.HINT, at.HINTED_FAN]
    if k >= 0 and kind == at.SPREAD:
        return frames[k, at.HINT, at.HINTED_SPREAD] or prior[at.MEAN, p]
    return prior[at.MEAN, p]


@compiled
def expected_weight(frames: Floats, count: int, k: int) -> float:
    """Return the weight that the prior expects of a kernel, over the mean weight."""
    total = 0.0
    for j in range(count):
        total += frames[j, at.HINT, at.HINTED_WEIGHT]
    return count * frames[k, at.HINT, at.HINTED_WEIGHT] / total


@compiled
def prior_cost(prior: Floats, mixture: Solution, count: int) -> float:
    """Return the cost of straying from typical tissue; zero at the prior's centre."""
    (values, frames), surprise, pull = mixture, 1.0, 0.0
    for p in range(first_parameter(count)):
        offset = values[p] - _centre(prior, frames, p)
        surprise *= 1.0 + offset * offset * prior[at.PRECISION, p] * (1.0 / TAIL_DOF)
    evenness, weight = 1.0, total_weight(values, count)
    for k in range(count):
        expected = expected_weight(frames, count, k)
        ratio = count * values[first_parameter(k)] / weight
        evenness *= ratio if expected == 1.0 else (ratio / expected) ** expected
        pull += anchor_precision(frames, k) - _along_anchor(frames, k, 0) ** 2
    return TAIL_DOF * math.log(surprise) - 2.0 * BALANCE * math.log(evenness) + pull


@compiled
def add_prior(
    prior: Floats, mixture: Solution, count: int, variance: float, normal: Floats
) -> None:
    """Add the prior's curvature and slope, times `variance`, to normal equations."""
    (values, frames), size = mixture, first_parameter(count)
    for p in range(size):
        offset, precision = (
            values[p] - _centre(prior, frames, p),
            prior[at.PRECISION, p],
        )
        softening = 1.0 + offset * offset * precision * (1.0 / TAIL_DOF)
        stiffness = variance * precision / softening
        normal[p, p] += stiffness
        normal[size, p] -= stiffness * offset

    strength, weight = variance * BALANCE, total_weight(values, count)
    for j in range(count):
        p = first_parameter(j)
        for tangent, q in enumerate((p + at.TILT_U, p + at.TILT_V)):
            towards = _along_anchor(frames, j, 0) * _along_anchor(
                frames, j, tangent + 1
            )
            normal[size, q] += variance * towards
            normal[q, q] += variance * anchor_precision(frames, j)
        own = expected_weight(frames, count, j) / values[p]
        normal[size, p] += strength * (own - count / weight)
        normal[p, p] += strength * own / values[p]
        for k in range(j, count):
            q = first_parameter(k)
            coupling = (
                count / weight - own - expected_weight(frames, count, k) / values[q]
            )
            normal[p, q] += strength * coupling / weight


@compiled
def crowding_cost(mixture: Solution, count: int, noise: Floats) -> float:
    """Return the cost of kernels that lie close together.

    It takes part in choosing the number of kernels only, so it biases no direction.
    """
    frames, overlap = mixture.frames, 0.0
    for j in range(count):
        for k in range(j):
            cosine = 0.0
            for d in range(3):
                cosine += frames[j, 0, d] * frames[k, 0, d]
            overlap += cosine * cosine
    return _SHAPE_ERROR * noise[at.N_USED] * overlap


@compiled
def fullness_cost(share: float) -> float:
    """Return the cost of the fascicles' summed share of S0, if there are any."""
    return -2.0 * math.log((_FULLNESS + 1.0) * share**_FULLNESS)
