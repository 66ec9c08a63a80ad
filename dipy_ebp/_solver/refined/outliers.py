"""Setting aside samples that are more probably faults than measurements.

A fault is one more account of a voxel, and is weighed as a kernel is. A drop-out has
any value below the true one. A spike has any value, and is always rare.
"""

import math

import numpy as np

from dipy_ebp._core.acquisition import MIN_DIRECTIONS
from dipy_ebp._core.arrays import Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import tissue_signal
from dipy_ebp._solver.layout import Workspace
from dipy_ebp._solver.noise import likelihood_cost, residual_variance
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.pursuit import EXACT
from dipy_ebp._solver.refined.search import Search, cheapest
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, highest, load, maximum, splat, store

_SPIKE_COST = -2 * math.log(1e-4)
_MOST_SHARE = 0.2  # of the samples; more that disagree with the rest are anatomy
_LEAST_SUSPECT = 3.0  # a squared residual, in variances; it only saves time

# A b0 is this far above the brightest weighted sample, and above their mean, wherever
# the weighting is enough for an exchange to matter. Noise alone seldom is.
_APART, _B0_LIKE = 1.2, 2.75
_FAR = 1.5  # a ratio of b0s that neither noise nor white matter's own range gives
_B0_SCATTER = 0.05  # of S0, from pulsation and drift


@compiled
def _extremes(signals: Table, which: int) -> tuple[float, float]:
    """Return how far a row reaches below zero, and above it."""
    below = above = splat(0.0, signals)
    for i in range(0, signals.shape[1], WIDTH):
        value = load(signals, which, i)
        below, above = maximum(below, 0.0 - value), maximum(above, value)
    return highest(below), highest(above)


@compiled
def _weigh_faults(
    setup: Setup, work: Workspace, search: Search, count: int
) -> tuple[float, int]:
    """Return how far faults could lower a mixture's cost, and how many it takes.

    ``search.suspects`` is left with them.
    """
    noise, signals, n_b0 = work.noise, work.signals, setup.table.n_b0
    n_used, left = noise[at.N_USED], search.scores[count, row.SQUARES]
    for i in range(0, signals.shape[1], WIDTH):
        store(signals, at.ERROR, i, load(search.residuals, count, i))
    for i in range(n_b0 if n_b0 > 1 else 0):
        signals[at.ERROR, i] = 0.0
    # The fit leans towards each sample, so its residual understates a fault.
    unleaning = n_used / max(n_used - 2.0 - count, 1.0)
    variance = residual_variance(left, noise, count)
    whole = likelihood_cost(left, noise, count)
    most = int(min(_MOST_SHARE * n_used, n_used - 2 * MIN_DIRECTIONS))

    best, best_number, price = 0.0, 0, 0.0
    for number in range(1, most + 1):
        # Each fault makes the next more probable.
        low = -2.0 * math.log(max(setup.outlier_rate, 0.5 * (number - 1) / n_used))
        below, above = _extremes(signals, at.ERROR)
        lead = unleaning * (above * above - below * below) / variance
        error = above if lead > _SPIKE_COST - low else -below
        fall = unleaning * error * error
        if not fall >= _LEAST_SUSPECT * variance:
            break
        worst = 0
        while signals[at.ERROR, worst] != error and worst + 1 < len(search.suspects):
            worst += 1
        search.suspects[number - 1], signals[at.ERROR, worst] = worst, 0.0
        left = max(left - fall, 0.1 * left)
        noise[at.N_USED] = n_used - number
        variance = residual_variance(left, noise, count)
        span, rarity = 1.0, _SPIKE_COST
        if error < 0.0:
            span, rarity = signals[at.MEASURED, worst] - error, low
        price += rarity + math.log(max(span * span / (2.0 * math.pi * variance), 1.0))
        saving = (
            whole - likelihood_cost(left, noise, count) - number * math.log(variance)
        )
        if saving - price > best:
            best, best_number = saving - price, number
    noise[at.N_USED] = n_used
    return best, best_number


@compiled
def leave_out(setup: Setup, work: Workspace, flags: np.ndarray) -> float:
    """Stop using the flagged samples, and return what the rest were then divided by.

    They are scaled as `load_signal` would have, had the flagged ones been missing.
    """
    signals, (scheme, order, n_b0, _) = work.signals, setup.table
    b0s = weighted = b0_total = total = typical = 0.0
    lost_b0 = False
    for i in range(len(order)):
        if flags[order[i]]:
            lost_b0 |= i < n_b0
            signals[at.USED, i] = signals[at.MEASURED, i] = 0.0
        elif i < n_b0:
            b0s, b0_total = (
                b0s + signals[at.USED, i],
                b0_total + signals[at.MEASURED, i],
            )
        elif signals[at.USED, i]:
            weighted, total = weighted + 1.0, total + abs(signals[at.MEASURED, i])
            typical += scheme[at.FIRST_ISOTROPIC + at.TISSUE_WATER, i]
    work.noise[at.N_USED] = weighted + min(b0s, 1.0)
    if not (lost_b0 and total > 0.0):
        return 1.0
    scale = max(b0_total / b0s, total / weighted) if b0s else max(total / typical, 1.0)
    for i in range(len(order)):
        signals[at.MEASURED, i] /= scale
    return scale


@compiled
def _side_of_fault(setup: Setup, signals: Table, middle: float) -> float:
    """Return 1 if the darker of two b0s is the one to doubt, and else -1.

    It is, unless it suits the weighted signal of tissue and the other is far brighter.
    """
    darker, measured, typical = middle, 0.0, 0.0
    for i in range(len(setup.table.order)):
        if signals[at.USED, i] and i < setup.table.n_b0:
            darker = min(darker, signals[at.MEASURED, i])
        elif signals[at.USED, i]:
            measured += signals[at.MEASURED, i]
            typical += tissue_signal(setup.table.scheme[at.B_VALUE, i])
    expected = measured / typical
    is_sound = 1.0 / _FAR < darker / expected < 2.0  # CSF is up to twice as bright
    return -1.0 if is_sound and _FAR * darker < middle else 1.0


@compiled
def _stray_b0(setup: Setup, work: Workspace, sigma: float) -> int:
    """Return a b0 that lies far from the others, or -1."""
    signals, total, count = work.signals, 0.0, 0.0
    for i in range(setup.table.n_b0):
        total, count = total + signals[at.MEASURED, i], count + signals[at.USED, i]
    furthest, gap = -1, 0.0
    side = 1.0 if count != 2.0 else _side_of_fault(setup, signals, total / count)
    for i in range(setup.table.n_b0 if count >= 2.0 else 0):
        below = total / count - signals[at.MEASURED, i]
        distance = abs(below) if count > 2.0 else side * below
        if signals[at.USED, i] and distance > gap:
            furthest, gap = i, distance
    if furthest < 0:
        return -1
    others = (total - signals[at.MEASURED, furthest]) / (count - 1.0)
    variance = (sigma**2 + (_B0_SCATTER * others) ** 2) * count / (count - 1.0)
    strays = (others - signals[at.MEASURED, furthest]) ** 2 > _SPIKE_COST * variance
    return furthest if strays else -1


@compiled
def flag_exchange(setup: Setup, work: Workspace, flags: np.ndarray) -> bool:
    """Flag a lone b0 and a weighted sample that have changed places.

    No fit can show this, since none can rise above its b0. The sample stands far above
    the others, and the b0 does not.
    """
    measured, (_, order, n_b0, _) = work.signals[at.MEASURED], setup.table
    if n_b0 != 1 or work.noise[at.N_USED] <= 2 * MIN_DIRECTIONS:
        return False
    top, second, total = 1, 0.0, measured[1]
    for i in range(2, len(order)):
        second, total = (
            max(second, min(measured[i], measured[top])),
            total + measured[i],
        )
        top = i if measured[i] > measured[top] else top
    mean = (total - measured[top]) / (work.noise[at.N_USED] - 2.0)
    if not measured[0] < _APART * second < measured[top] > _B0_LIKE * mean:
        return False
    flags[order[0]] = flags[order[top]] = True
    return True


@compiled
def flag_faults(
    setup: Setup, work: Workspace, search: Search, flags: np.ndarray
) -> bool:
    """Flag what the most probable account calls faults, if anything."""
    least, chosen = math.inf, -1
    hopeless = search.costs[cheapest(search.costs)] + 3.0 * setup.constants.REACH
    for count in range(len(search.scores)):
        cost, saving, number = search.costs[count], 0.0, 0
        if cost < hopeless and search.scores[count, row.SQUARES] > 100 * EXACT:
            saving, number = _weigh_faults(setup, work, search, count)
        if cost - saving < least:
            least, chosen = cost - saving, count if number else -1

    number = _weigh_faults(setup, work, search, chosen)[1] if chosen >= 0 else 0
    for j in range(number):
        flags[setup.table.order[search.suspects[j]]] = True
    b0 = _stray_b0(setup, work, search.scores[cheapest(search.costs), row.SIGMA])
    if b0 >= 0:
        flags[setup.table.order[b0]] = True
    return number > 0 or b0 >= 0
