"""A user's family over a space that is not a box, written with public names only."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_ebp.mixture import (
    KernelFamily,
    continuous_basis_pursuit,
    elastic_basis_pursuit,
    l2boost,
)

SQUARE = [(-1, 1), (-1, 1)]
TRUE_DEGREES, TRUE_WEIGHTS = [-177, 50], [2, 1]


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def bearings(degrees):
    return np.c_[np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]


def lobes(params):
    return np.exp(8 * (unit(params) @ bearings(np.arange(0, 360, 6)).T - 1))


def tangents(grid):
    """Cells of an even grid: each reaches along its tangent, halfway to the next."""
    reach = np.tan(np.pi / len(grid))
    for point in grid:
        along = np.array([-point[1], point[0]])
        normals = [along, -along, point, -point]
        yield [reach * along, -reach * along], normals, [reach, reach, 0, 0]


class Ring(KernelFamily):
    def __init__(self, **options):
        options = {"project": unit, **options}
        super().__init__(lobes, SQUARE, vectorized=True, **options)

    def grid(self, shape):
        return bearings(np.arange(shape) * 360 / shape)


SIGNAL = TRUE_WEIGHTS @ lobes(bearings(TRUE_DEGREES))


def strongest(result):
    x, y = result.params[np.argsort(-result.weights)[:2]].T
    return np.degrees(np.arctan2(y, x))


def test_pursuit_recovers_sources_and_stays_on_the_ring():
    ring = pickle.loads(pickle.dumps(Ring()))
    result = elastic_basis_pursuit(ring, SIGNAL, ring.grid(5), refine=True)
    assert_allclose(strongest(result), TRUE_DEGREES, atol=1e-3)
    for step in (*result.path, *l2boost(ring, SIGNAL, max_iter=3).path):
        assert_allclose(np.linalg.norm(step.params, axis=1), 1)


def test_the_oracle_starts_from_the_familys_samples():
    counts = []

    def near_the_weaker_source(count, rng):
        counts.append(count)
        return bearings(rng.uniform(40, 60, count))

    result = l2boost(Ring(sample=near_the_weaker_source), SIGNAL, max_iter=1)
    assert max(counts) > 1
    assert_allclose(strongest(result), [50], atol=0.5)


@pytest.mark.parametrize("form", ["nnls", "constrained"])
def test_continuous_basis_pursuit_moves_within_the_familys_cells(form):
    ring = Ring(cells=tangents)
    result = continuous_basis_pursuit(ring, SIGNAL, ring.grid(45), form=form)
    assert_allclose(np.linalg.norm(result.params, axis=1), 1)
    for degrees, weight in zip(TRUE_DEGREES, TRUE_WEIGHTS, strict=True):
        near = result.params @ bearings(degrees)[0] > 0.9
        moment = result.weights[near] @ result.params[near]
        assert_allclose(moment, weight * bearings(degrees)[0], atol=0.02)


def test_the_default_grid_holds_each_member_once():
    family = KernelFamily(lobes, SQUARE, vectorized=True, project=unit)
    grid = family.grid(4)
    # Of the 16 centres, the 8 on the diagonals fall together in pairs.
    assert grid.shape == (12, 2)
    assert_allclose(family.evaluate(grid), lobes(grid))
    with pytest.raises(ValueError, match="outside"):
        family.evaluate([[0.5, 0.5]])


def test_a_subclass_may_use_the_arguments_names_for_its_own_ends():
    class Specimen(KernelFamily):
        project, cells = "thesis", 40

        def sample(self):
            raise AssertionError

    def fit(kind, solver):
        family = kind(lambda theta: lobes(bearings(theta))[0], [(0, 90)])
        return solver(family, SIGNAL, family.grid(4)).params

    for solver in elastic_basis_pursuit, continuous_basis_pursuit:
        assert_array_equal(fit(Specimen, solver), fit(KernelFamily, solver))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"project": lambda p: p[0]}, r"project must return shape \(1, 2\)"),
        ({"project": lambda p: p * np.nan}, "project returned NaN"),
        ({"sample": lambda n, rng: np.ones(n)}, "sample must return shape"),
        ({"sample": lambda n, rng: np.ones((n, 2))}, "sample's answer holds"),
        ({}, "needs cells"),
        ({"cells": lambda grid: tangents(grid[1:])}, "must return 8 cells, got 7"),
        ({"cells": lambda grid: [c[:2] for c in tangents(grid)]}, "a cell must be"),
        ({"cells": lambda grid: [(grid, grid, [0])] * 8}, "a cell must be"),
    ],
)
def test_a_faulty_space_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        ring = Ring(**options)
        continuous_basis_pursuit(ring, SIGNAL, ring.grid(8))
