"""One thread's record of the best mixture so far of each size."""

from typing import NamedTuple

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.layout import Solution
from dipy_ebp._solver.simd import aligned_zeros

# Columns of Search.scores: the sum of squared residuals, the cost of the parameters
# under their prior, and the noise level.
SQUARES, PRIOR_COST, SIGMA = range(3)

# Columns of a direction. After its axis come the variances of its tilt, along and
# across the way in which it is least certain, and then its kernel's density.
MAJOR, MINOR, DENSITY, _N_COLUMNS = range(3, 7)


class Search(NamedTuple):
    """Most arrays have a row for each number of kernels, from zero."""

    values: Floats
    frames: Floats
    residuals: Table
    scores: Floats
    costs: Floats  # minus twice the log of prior times evidence; infinite until found
    chances: Floats  # of each mixture, once the search is over
    directions: Floats  # a row for each kernel of each mixture
    opinions: Floats  # scratch: what each mixture says about one direction
    suspects: Integers  # scratch: the samples that would be set aside, in order


def new_search(n_measurements: int, max_kernels: int) -> Search:
    """Allocate the record."""
    sizes = max_kernels + 1
    return Search(
        values=np.zeros((sizes, at.n_parameters(max_kernels))),
        frames=np.zeros((sizes, max_kernels, 3, 3)),
        residuals=aligned_zeros(sizes, n_measurements, np.float32),
        scores=np.zeros((sizes, SIGMA + 1)),
        costs=np.zeros(sizes),
        chances=np.zeros(sizes),
        directions=np.zeros((sizes, max_kernels, _N_COLUMNS)),
        opinions=np.zeros((sizes, 3)),
        suspects=np.zeros(n_measurements, dtype=np.int64),
    )


@compiled
def clear(search: Search) -> None:
    """Forget every mixture."""
    for count in range(len(search.costs)):
        search.costs[count] = np.inf


@compiled
def recorded(search: Search, count: int) -> Solution:
    """Return the recorded mixture of `count` kernels."""
    return Solution(search.values[count], search.frames[count])


@compiled
def cheapest(costs: Floats) -> int:
    """Return the most probable number of kernels."""
    best = 0
    for count in range(len(costs)):
        if costs[count] < costs[best]:
            best = count
    return best
