"""One thread's record of the best mixture so far of each size."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.simd import aligned_zeros

# Columns of Search.scores. COST is minus twice the log of a mixture's posterior
# probability, up to a constant, and is infinite until such a mixture is found. PENALTY
# is the part of it that is not misfit, and STRAIN the part of that which comes from
# unusual parameters. ANGULAR is the part of SQUARES that varies with direction.
COST, PENALTY, STRAIN, SQUARES, ANGULAR, SIZE, SIGMA, INFLATION, CHANCE = range(9)
N_SCORES = CHANCE + 1

# Entries of a covariance in the tangents u and v.
UU, UV, VV = range(3)


class Search(NamedTuple):
    """Each array but `suspects` has a row for each number of kernels, from zero."""

    values: Floats
    frames: Floats
    covariances: Floats  # (sizes, kernels, 3) of each kernel's direction
    residuals: Table
    scores: Floats
    opinions: Floats  # scratch: what each size says about one direction
    suspects: Integers  # scratch: the samples that would be set aside, in order


def new_search(n_measurements: int, max_kernels: int) -> Search:
    """Allocate the record."""
    sizes = max_kernels + 1
    return Search(
        values=np.zeros((sizes, at.n_parameters(max_kernels))),
        frames=np.zeros((sizes, max_kernels, at.N_FRAME_ROWS, 3)),
        covariances=np.zeros((sizes, max_kernels, 3)),
        residuals=aligned_zeros(sizes, n_measurements, np.float32),
        scores=np.zeros((sizes, N_SCORES)),
        opinions=np.zeros((sizes, 3)),
        suspects=np.zeros(n_measurements, dtype=np.int64),
    )


@compiled
def recorded(search: Search, count: int) -> Solution:
    """Return the recorded mixture of `count` kernels."""
    return Solution(search.values[count], search.frames[count])


@compiled
def cheapest(search: Search, least: int) -> int:
    """Return the most probable number of kernels from `least` up, or 0 if none is."""
    best, lowest = 0, np.inf
    for count in range(least, len(search.scores)):
        if search.scores[count, COST] < lowest:
            best, lowest = count, search.scores[count, COST]
    return best
