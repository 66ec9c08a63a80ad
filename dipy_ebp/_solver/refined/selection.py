"""Choosing among the recorded mixtures, and choosing which fascicles to show."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver import output as out
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.kernel import total_weight
from dipy_ebp._solver.output import Output
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.confidence import assess
from dipy_ebp._solver.refined.prior import fullness_cost
from dipy_ebp._solver.refined.search import Search, cheapest

# The background of a multi-coil image has an SNR of about 3, and never holds a bundle.
LEAST_SNR, _BACKGROUND_COST = 5.0, 40.0

_DOUBTFUL = 0.25  # the least chance of any fascicle for which the ODF shows a lobe


@compiled
def weigh_sizes(search: Search) -> float:
    """Turn costs into probabilities, and return the cost of all sizes together."""
    scores, best = search.scores, cheapest(search, 1)
    if best:
        values = search.values[best]
        weight = total_weight(values, best)
        share = weight / (weight + values[0] + values[1] + values[2])
        cost = fullness_cost(share)
        if LEAST_SNR * scores[cheapest(search, 0), row.SIGMA] > 1.0:
            cost += _BACKGROUND_COST
        for count in range(1, len(scores)):
            scores[count, row.COST] += cost
            scores[count, row.PENALTY] += cost

    least, total = scores[cheapest(search, 0), row.COST], 0.0
    for count in range(len(scores)):
        scores[count, row.CHANCE] = math.exp(0.5 * (least - scores[count, row.COST]))
        total += scores[count, row.CHANCE]
    for count in range(len(scores)):
        scores[count, row.CHANCE] /= total
    return least - 2.0 * math.log(total)


@compiled
def choose_size(search: Search, useful: float) -> int:
    """Return the mixture most likely to be true and to have every direction right.

    At low b, a voxel can show that it holds more than one direction without showing
    where the others lie.
    """
    chosen, highest = 0, 0.0
    if 1.0 - search.scores[0, row.CHANCE] < _DOUBTFUL:
        return chosen
    for count in range(1, len(search.scores)):
        chance = search.scores[count, row.CHANCE]
        for k in range(count if chance else 0):
            covariance = search.covariances[count, k]
            chance *= -math.expm1(
                -(useful**2) / (covariance[row.UU] + covariance[row.VV])
            )
        if chance > highest:
            chosen, highest = count, chance
    return chosen


@compiled
def show(search: Search, output: Output, v: int) -> None:
    """Keep the fascicles of voxel `v` that are more probable than not.

    The largest needs only that some fascicle is. The largest of those that fail is kept
    apart, for the ODF.
    """
    rows, voxel, shown = output.fascicles[v], output.voxels[v], 0
    presence = 1.0 - search.scores[0, row.CHANCE]
    for j in range(output.ledger[out.N_FASCICLES, v]):
        fraction = rows[j, out.FRACTION]
        probability, cone = assess(search, rows[j, out.AXIS :])
        rows[j, out.PROBABILITY], rows[j, out.CONE] = probability, cone
        if (probability if j else presence) > 0.5:
            for column in range(rows.shape[1]):
                rows[shown, column] = rows[j, column]
            shown += 1
        elif voxel[out.DOUBTFUL_WEIGHT] == 0.0:
            voxel[out.DOUBTFUL_WEIGHT] = fraction * probability
            for d in range(3):
                voxel[out.DOUBTFUL_AXIS + d] = rows[j, out.AXIS + d]

    if output.ledger[out.N_FASCICLES, v]:
        tissue = 1.0 - voxel[at.FREE_WATER]
        fibres = tissue - voxel[at.STATIONARY] - voxel[at.TISSUE_WATER]
        voxel[out.STOPPING] = presence * fibres / tissue
    output.ledger[out.N_FASCICLES, v] = shown
