"""How probable a fascicle is, and how well its direction is known."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.search import Search

REAL = math.radians(20)  # a fascicle is real if a true one lies this near
ANOTHER = math.radians(30)  # a true fascicle beyond this is another one
_COVERAGE = 0.95
_BISECTIONS = 10

# Real errors have heavier tails than Laplace's Gaussian, so Student's t with two
# degrees of freedom stands in for it. This scale gives the two the same quartiles.
_T_SCALE = 0.6745 / 0.8165

_WEIGHT, _CENTRE, _SCALE = range(3)  # columns of Search.opinions


@compiled
def _along(frame: Floats, which: int, axis: Floats) -> float:
    x, y, z = frame[which, 0], frame[which, 1], frame[which, 2]
    return x * axis[0] + y * axis[1] + z * axis[2]


@compiled
def _consult(search: Search, axis: Floats) -> int:
    """Note how far from `axis` each probable mixture puts its nearest kernel.

    The squared angle is a quadratic form in Gaussian tilts, and its cube root is nearly
    symmetric (Wilson and Hilferty, 1931). Returns the number of mixtures.
    """
    found = 0
    for count in range(1, len(search.scores)):
        chance, frames = search.scores[count, row.CHANCE], search.frames[count]
        if chance < 1e-4:
            continue
        nearest, highest = 0, -1.0
        for k in range(count):
            cosine = abs(_along(frames[k], 0, axis))
            if cosine > highest:
                nearest, highest = k, cosine
        covariance = search.covariances[count, nearest]
        uu, uv, vv = covariance[row.UU], covariance[row.UV], covariance[row.VV]
        u, v = _along(frames[nearest], 1, axis), _along(frames[nearest], 2, axis)
        mean = math.acos(min(highest, 1.0)) ** 2 + uu + vv + 1e-30
        variance = 2.0 * (uu * uu + 2.0 * uv * uv + vv * vv)
        variance += 4.0 * (uu * u * u + 2.0 * uv * u * v + vv * v * v)
        spread, root = variance / (9.0 * mean * mean) + 1e-12, mean ** (1 / 3)
        opinion = search.opinions[found]
        opinion[_WEIGHT], opinion[_CENTRE] = chance, root * (1.0 - spread)
        opinion[_SCALE] = _T_SCALE * root * math.sqrt(spread)
        found += 1
    return found


@compiled
def _chance_within(opinions: Floats, count: int, root: float) -> float:
    """Return the chance of a fascicle within the angle ``root ** 1.5``."""
    chance = 0.0
    for j in range(count):
        t = (root - opinions[j, _CENTRE]) / opinions[j, _SCALE]
        chance += opinions[j, _WEIGHT] * 0.5 * (1.0 + t / math.sqrt(2.0 + t * t))
    return chance


@compiled
def assess(search: Search, axis: Floats) -> tuple[float, float]:
    """Return the probability of a fascicle along `axis`, and its cone in degrees."""
    count, low, high = _consult(search, axis), 0.0, ANOTHER ** (2 / 3)
    wanted = _COVERAGE * _chance_within(search.opinions, count, high)
    for _ in range(_BISECTIONS):
        middle = 0.5 * (low + high)
        if _chance_within(search.opinions, count, middle) < wanted:
            low = middle
        else:
            high = middle
    probability = _chance_within(search.opinions, count, REAL ** (2 / 3))
    return min(probability, 1.0), math.degrees(high**1.5)
