"""The earth mover's distance and the split of directions."""

from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.stats import wasserstein_distance

from dipy_ebp.metrics import earth_movers_distance, split_directions

X, Y, Z = np.eye(3)


def random_axes(count, seed):
    vectors = np.random.default_rng(seed).normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def on_equator(angles):
    return np.c_[np.cos(angles), np.sin(angles), np.zeros(len(angles))]


@pytest.mark.parametrize(
    ("angle", "expected"), [(1e-8, 1e-8), (0.3, 0.3), (2, np.pi - 2), (np.pi, 0)]
)
def test_distance_of_two_axes_is_their_acute_angle(angle, expected):
    distance = earth_movers_distance([X], [1], on_equator([angle]), [7])
    assert distance == pytest.approx(expected, abs=1e-14)


def test_distance_on_an_arc_matches_the_closed_form_on_a_line():
    rng = np.random.default_rng(0)
    a, b = rng.uniform(0, 1.5, 9), rng.uniform(0, 1.5, 14)
    # Weights that span many orders of magnitude, as NNLS returns.
    u, v = rng.random(9) ** 12, rng.random(14) ** 12
    distance = earth_movers_distance(on_equator(a), u, on_equator(b), v)
    assert distance == pytest.approx(wasserstein_distance(a, b, u, v), abs=1e-9)


def test_distance_of_equal_weights_is_the_best_matching():
    a, b = random_axes(5, 0), random_axes(5, 1)
    angles = np.arccos(np.abs(a @ b.T))
    best = min(angles[range(5), order].mean() for order in permutations(range(5)))
    scales = np.array([[1], [-1], [3], [-0.1], [1]])
    assert earth_movers_distance(a, [1] * 5, scales * b, [2] * 5) == pytest.approx(best)


def test_distance_ignores_zero_padding():
    distance = earth_movers_distance([X, Y, 0 * Z], [3, 1, 0], [X], [1])
    assert distance == pytest.approx(np.pi / 8)


@pytest.mark.parametrize(
    ("directions", "weights", "message"),
    [
        ([X], [0], "weights_b has no positive"),
        (np.empty((0, 3)), [], "weights_b has no positive"),
        ([X, Y], [2, -1], "non-negative"),
        ([X], [np.nan], "finite"),
        ([X], [1, 1], "weights_b must have shape"),
        (X, [1], "directions_b must have shape"),
        ([0 * X], [1], "zero vector"),
        ([np.nan * X], [1], "directions_b must be finite"),
    ],
)
def test_bad_distributions(directions, weights, message):
    with pytest.raises(ValueError, match=message):
        earth_movers_distance([X], [1], directions, weights)


@pytest.mark.parametrize("count", [2, 3, 31, 64])
def test_split_is_a_repeatable_partition(count):
    axes = random_axes(count, 0)
    first, second = split_directions(axes)
    assert len(first) - len(second) == count % 2
    assert_array_equal(np.sort(np.r_[first, second]), np.arange(count))
    signs = np.where(np.arange(count) % 3, 1, -1)[:, None]
    assert_array_equal(split_directions(signs * axes)[0], first)


def test_split_alternates_around_a_circle():
    first, _ = split_directions(on_equator(np.arange(20) * np.pi / 20))
    assert (np.diff(first) == 2).all()


def test_split_separates_repeats_and_opposites():
    axes = random_axes(15, 0)
    first, _ = split_directions(np.r_[axes, axes[:7], -axes[7:]])
    assert_array_equal(np.sort(first % 15), np.arange(15))


def test_split_covers_the_sphere_better_than_chance():
    z = (np.arange(150) + 0.5) / 150
    axes = on_equator(np.arange(150) * 2.399963) * np.sqrt(1 - z**2)[:, None]
    axes[:, 2] = z
    cosines = np.abs(random_axes(4000, 0) @ axes.T)

    def widest_hole(halves):
        return max(np.arccos(cosines[:, half].max(axis=1).min()) for half in halves)

    rng = np.random.default_rng(0)
    chance = [widest_hole(rng.permutation(150).reshape(2, 75)) for _ in range(100)]
    assert widest_hole(split_directions(axes)) < min(chance)


@pytest.mark.parametrize(
    ("directions", "message"),
    [([X], "at least 2"), ([X, 0 * X], "zero vector"), (np.ones((3, 5)), "shape")],
)
def test_bad_directions_to_split(directions, message):
    with pytest.raises(ValueError, match=message):
        split_directions(directions)
