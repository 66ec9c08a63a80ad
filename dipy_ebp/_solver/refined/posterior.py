"""What all of a voxel's mixtures together say of a fascicle."""

import math

from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.constants import SAME_ANGLE
from dipy_ebp._solver import output as out
from dipy_ebp._solver.fascicles import along
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.search import Search, cheapest
from dipy_ebp._solver.refined.setup import Setup

# These define the outputs.
_REAL = math.radians(SAME_ANGLE)
_ANOTHER = math.radians(30)  # a true fascicle beyond this is another one
_COVERAGE = 0.95

_NEGLIGIBLE = 1e-4  # a mixture's chance

_WEIGHT, _CENTRE, _SCALE = range(3)  # columns of Search.opinions


@compiled
def normalise(setup: Setup, search: Search) -> float:
    """Write the chance of each of a search's mixtures, and return their joint cost."""
    costs, chances = search.costs, search.chances
    sigma = search.scores[cheapest(costs), row.SIGMA]
    for count in range(1, len(costs)):
        costs[count] += 2.0 * (setup.background_snr * sigma) ** 4
    least, total = costs[cheapest(costs)], 0.0
    for count in range(len(costs)):
        chances[count] = math.exp(0.5 * (least - costs[count]))
        total += chances[count]
    for count in range(len(costs)):
        chances[count] /= total
    return least - 2.0 * math.log(total)


@compiled
def _consult(search: Search, axis: Floats) -> int:
    """Note how far from `axis` each probable mixture puts its nearest kernel.

    The squared angle is a quadratic form in Gaussian tilts, and its cube root is nearly
    symmetric (Wilson and Hilferty, 1931). Mixtures differ mostly in the way in which
    they are least certain. Returns the number of mixtures.
    """
    found = 0
    for count in range(1, len(search.chances)):
        if search.chances[count] < _NEGLIGIBLE:
            continue
        rows, nearest, highest = search.directions[count], 0, -1.0
        for k in range(count):
            cosine = abs(along(rows, k, 0, axis[0], axis[1], axis[2]))
            if cosine > highest:
                nearest, highest = k, cosine
        major, minor = rows[nearest, row.MAJOR], rows[nearest, row.MINOR]
        offset = math.acos(min(highest, 1.0)) ** 2
        mean = offset + major + minor + 1e-30
        variance = 2.0 * (major * major + minor * minor) + 4.0 * major * offset
        spread, root = variance / (9.0 * mean * mean) + 1e-12, mean ** (1 / 3)
        opinion = search.opinions[found]
        opinion[_WEIGHT], opinion[_CENTRE] = search.chances[count], root * (1 - spread)
        opinion[_SCALE] = root * math.sqrt(spread)
        found += 1
    return found


@compiled
def _chance_within(opinions: Floats, count: int, root: float) -> float:
    """Return the chance of a fascicle within the angle ``root ** 1.5``.

    Real errors have heavier tails than Laplace's Gaussian, so Student's t with two
    degrees of freedom stands in for it.
    """
    chance = 0.0
    for j in range(count):
        t = (root - opinions[j, _CENTRE]) / opinions[j, _SCALE]
        chance += opinions[j, _WEIGHT] * 0.5 * (1.0 + t / math.sqrt(2.0 + t * t))
    return chance


@compiled
def assess(search: Search, axis: Floats) -> tuple[float, float]:
    """Return the probability of a fascicle along `axis`, and its cone in degrees."""
    count, opinions = _consult(search, axis), search.opinions
    low, high = 0.0, _ANOTHER ** (2 / 3)
    wanted = _COVERAGE * _chance_within(opinions, count, high)
    for _ in range(10):
        middle = 0.5 * (low + high)
        if _chance_within(opinions, count, middle) < wanted:
            low = middle
        else:
            high = middle
    probability = _chance_within(opinions, count, _REAL ** (2 / 3))
    return min(probability, 1.0), math.degrees(high**1.5)


@compiled
def _owner(fascicles: Floats, kernel: Floats) -> int:
    """Return the fascicle that is nearest to a kernel, or -1 if all are too far."""
    nearest, highest = -1, math.cos(_ANOTHER)
    for j in range(len(fascicles)):
        cosine = abs(along(fascicles, j, out.AXIS, kernel[0], kernel[1], kernel[2]))
        if cosine > highest:
            nearest, highest = j, cosine
    return nearest


@compiled
def mean_density(search: Search, fascicles: Floats, j: int) -> float:
    """Return the density of fascicle `j`, averaged over the mixtures that hold it.

    That of the chosen mixture alone would jump whenever a rival took its place.
    """
    total, held = 0.0, 1e-300
    for count in range(1, len(search.chances)):
        chance, rows, density = search.chances[count], search.directions[count], 0.0
        for k in range(count if chance > _NEGLIGIBLE else 0):
            if _owner(fascicles, rows[k]) == j:
                density += rows[k, row.DENSITY]
        if density:
            total, held = total + chance * density, held + chance
    return total / held
