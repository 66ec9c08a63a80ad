"""The prior's share of the score: minus twice its log density, and the derivatives."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import first_parameter, total_weight
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.refined.setup import Setup


@compiled
def _product(frames: Floats, j: int, first: int, k: int, second: int) -> float:
    """Return the inner product of a row of kernel `j`'s frame with one of `k`'s."""
    product = 0.0
    for d in range(3):
        product += frames[j, first, d] * frames[k, second, d]
    return product


@compiled
def anchor_precision(frames: Floats, k: int) -> float:
    """Return how firmly neighbours hold a kernel's direction; zero if they do not."""
    return _product(frames, k, at.ANCHOR, k, at.ANCHOR)


@compiled
def expected_weight(frames: Floats, count: int, k: int) -> float:
    """Return the weight that the prior expects of a kernel, over the mean weight."""
    total = 0.0
    for j in range(count):
        total += frames[j, at.HINT, at.HINTED_WEIGHT]
    return count * frames[k, at.HINT, at.HINTED_WEIGHT] / total


@compiled
def _offset(prior: Floats, mixture: Solution, k: int, kind: int) -> float:
    """Return how far a parameter of kernel `k` lies from its prior's centre."""
    p = first_parameter(k) + kind
    moved = mixture.frames[k, at.SHAPE, kind - at.SPREAD] if kind >= at.SPREAD else 0.0
    return mixture.values[p] - prior[at.MEAN, p] - moved


@compiled
def _surprise(setup: Setup, p: int, squared: float, dof: float) -> float:
    """Return the base of Student's t, whose cost is `dof` times its logarithm."""
    return 1.0 + squared * setup.prior[at.PRECISION, p] / dof


@compiled
def _fan_surprise(setup: Setup, mixture: Solution, k: int) -> float:
    """Return one base for both of a fan's components, so that no side is favoured."""
    squared = _offset(setup.prior, mixture, k, at.FAN_PLUS) ** 2
    squared += _offset(setup.prior, mixture, k, at.FAN_CROSS) ** 2
    return _surprise(setup, at.N_SHARED + at.FAN_PLUS, squared, setup.fan_dof)


@compiled
def prior_cost(setup: Setup, mixture: Solution, count: int, n_used: float) -> float:
    """Return the cost of straying from typical tissue; zero at the prior's centre."""
    (values, frames), prior, constants = mixture, setup.prior, setup.constants
    dof, weight = constants.TAIL_DOF, total_weight(values, count)
    cost, surprise, fanning, evenness = 0.0, 1.0, 1.0, 1.0
    for p in range(at.N_SHARED):
        surprise *= _surprise(setup, p, (values[p] - prior[at.MEAN, p]) ** 2, dof)
    for k in range(count):
        for kind in range(at.EXCESS, at.FAN_PLUS):
            squared = _offset(prior, mixture, k, kind) ** 2
            surprise *= _surprise(setup, at.N_SHARED + kind, squared, dof)
        fanning *= _fan_surprise(setup, mixture, k)
        expected = expected_weight(frames, count, k)
        ratio = count * values[first_parameter(k)] / weight
        evenness *= ratio if expected == 1.0 else (ratio / expected) ** expected
        cost += anchor_precision(frames, k) - _product(frames, k, at.ANCHOR, k, 0) ** 2
        for j in range(k):
            cost += constants.CROWDING * n_used * _product(frames, j, 0, k, 0) ** 2
    if count:
        cost += setup.fan_dof * math.log(fanning)
        cost -= 2.0 * constants.BALANCE * math.log(evenness)
    return cost + dof * math.log(surprise)


@compiled
def faintness_cost(setup: Setup, mixture: Solution, count: int) -> float:
    """Return the cost of the chance that a mixture of this weight is more than noise.

    It belongs to the evidence alone. In the score it would inflate faint fascicles.
    """
    faint = setup.constants.FAINT
    cube = (total_weight(mixture.values, count) / faint) ** 3
    mean = 1.0 - math.gamma(4.0 / 3.0) * faint  # of that chance, from 0 to 1
    return -2.0 * math.log(-math.expm1(-cube) / mean) if count else 0.0


@compiled
def _add_shapes(
    setup: Setup, mixture: Solution, count: int, variance: float, normal: Floats
) -> None:
    size, prior, dof = first_parameter(count), setup.prior, setup.constants.TAIL_DOF
    for p in range(at.N_SHARED):
        offset = mixture.values[p] - prior[at.MEAN, p]
        stiffness = (
            variance * prior[at.PRECISION, p] / _surprise(setup, p, offset**2, dof)
        )
        normal[p, p] += stiffness
        normal[size, p] -= stiffness * offset
    for k in range(count):
        of_fan = _fan_surprise(setup, mixture, k)
        for kind in range(at.EXCESS, at.TILT_U):
            p, offset = first_parameter(k) + kind, _offset(prior, mixture, k, kind)
            base = (
                of_fan if kind >= at.FAN_PLUS else _surprise(setup, p, offset**2, dof)
            )
            stiffness = variance * prior[at.PRECISION, p] / base
            normal[p, p] += stiffness
            normal[size, p] -= stiffness * offset


@compiled
def _add_directions(
    frames: Floats, count: int, crowding: float, variance: float, normal: Floats
) -> None:
    for j in range(count):
        for tangent in range(1, 3):
            pull = _product(frames, j, at.ANCHOR, j, 0)
            pull *= _product(frames, j, at.ANCHOR, j, tangent)
            for k in range(count):
                cosine = _product(frames, j, 0, k, 0)
                pull -= crowding * cosine * _product(frames, j, tangent, k, 0)
            p = first_parameter(j) + at.TILT_U + tangent - 1
            normal[first_parameter(count), p] += variance * pull
            normal[p, p] += variance * anchor_precision(frames, j)


@compiled
def _add_weights(
    setup: Setup, mixture: Solution, count: int, variance: float, normal: Floats
) -> None:
    (values, frames), size = mixture, first_parameter(count)
    strength, weight = variance * setup.constants.BALANCE, total_weight(values, count)
    for j in range(count):
        p = first_parameter(j)
        own = expected_weight(frames, count, j) / values[p]
        normal[size, p] += strength * (own - count / weight)
        normal[p, p] += strength * own / values[p]
        for k in range(j, count):
            q = first_parameter(k)
            other = expected_weight(frames, count, k) / values[q]
            normal[p, q] += strength * (count / weight - own - other) / weight


@compiled
def add_prior(
    setup: Setup,
    mixture: Solution,
    count: int,
    n_used: float,
    variance: float,
    normal: Floats,
) -> None:
    """Add the prior's slope and a positive curvature, times `variance`, to `normal`."""
    _add_shapes(setup, mixture, count, variance, normal)
    if count:
        crowding = setup.constants.CROWDING * n_used
        _add_directions(mixture.frames, count, crowding, variance, normal)
        _add_weights(setup, mixture, count, variance, normal)
