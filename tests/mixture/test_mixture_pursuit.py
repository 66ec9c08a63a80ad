"""Recovery, stopping, penalties and input checks of elastic basis pursuit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_ebp.mixture import (
    GaussianFamily,
    KernelFamily,
    TensorFamily,
    cross_validate_total,
    elastic_basis_pursuit,
    grid_nnls,
)

POINTS = np.linspace(0, 1, 60)
BUMPS = GaussianFamily(POINTS, [(0, 1)], width=0.05)
GRID = BUMPS.grid(8)
CLEAN = [1, 0.6] @ BUMPS.evaluate([0.27, 0.71])
NOISY = CLEAN + 0.15 * np.random.default_rng(0).normal(size=60)
HELD_OUT = np.arange(60) % 3 == 0


def heaviest(result, count):
    order = np.argsort(-result.weights)[:count]
    return result.params[order], result.weights[order]


@pytest.mark.parametrize("n_dims", [1, 2, 4])
def test_recovers_off_grid_gaussians(n_dims):
    rng = np.random.default_rng(n_dims)
    family = GaussianFamily(rng.random((150, n_dims)), [(0, 1)] * n_dims, width=0.2)
    centres = np.array([[0.23], [0.81]]) + rng.uniform(-0.05, 0.05, (2, n_dims))
    signal = [1, 0.6] @ family.evaluate(centres)
    result = elastic_basis_pursuit(family, signal, None, refine=True)
    params, weights = heaviest(result, 2)
    assert not len(result.path[0].weights)
    assert_allclose(params, centres, atol=1e-5)
    assert_allclose(weights, [1, 0.6], atol=1e-5)


def test_recovers_crossing_tensors_at_the_pole_and_the_equator():
    bvecs = np.random.default_rng(0).normal(size=(60, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    family = TensorFamily(np.tile([1000, 3000], 30), bvecs, radial_bounds=(0, 5e-4))
    truth = np.array([[0, 0, 1, 1.7e-3, 2e-4], [0.6, 0.8, 0, 1.2e-3, 0]])
    signal = [0.6, 0.4] @ family.evaluate(truth)
    result = elastic_basis_pursuit(family, signal, family.grid(6), refine=True)
    params, weights = heaviest(result, 2)
    assert_allclose(np.abs(params[:, :3]), truth[:, :3], atol=1e-3)
    assert_allclose(params[:, 3:], truth[:, 3:], atol=2e-6)
    assert_allclose(weights, [0.6, 0.4], atol=2e-3)


@pytest.mark.parametrize("analytic", [False, True])
def test_user_family_is_called_within_bounds_and_counted(analytic):
    calls = []

    def decay(theta):
        calls.append(theta[0])
        return np.exp(-theta[0] * POINTS)

    def slope(theta):
        return (-POINTS * decay(theta))[:, None]

    family = KernelFamily(decay, [(1, 4)], jacobian=slope if analytic else None)
    calls.clear()
    # The true rate is out of bounds, so the best kernel lies on the bound.
    result = elastic_basis_pursuit(family, np.exp(-5 * POINTS), [2.0], refine=True)
    assert_allclose(result.params, [[4]])
    assert 1 <= min(calls) <= max(calls) <= 4
    assert result.n_evaluations == len(calls)


@pytest.mark.parametrize("total", [0.0, 3.0])
def test_penalised_weight_closed_form(total):
    family = GaussianFamily(POINTS, [(0.27, 0.27)], width=0.05)
    kernel = family.evaluate([0.27])[0]
    result = elastic_basis_pursuit(family, NOISY, None, penalty=2, total=total)
    weight = (kernel @ NOISY + 2 * total) / (kernel @ kernel + 2)
    error = np.sum((NOISY - weight * kernel) ** 2)
    assert_allclose(result.weights, [weight])
    assert_allclose(result.objective, error + 2 * (total - weight) ** 2)
    assert_allclose(result.path[-1].train_error, error / 60)


def test_starts_from_grid_nnls():
    start = elastic_basis_pursuit(BUMPS, NOISY, GRID, max_iter=0)
    assert start.stop_reason == "max_iter"
    assert_array_equal(start.weights, grid_nnls(BUMPS, NOISY, GRID).weights)


@pytest.mark.parametrize("patience", [1, 3])
def test_validation_stops_the_path_and_selects_its_minimum(patience):
    whole = elastic_basis_pursuit(
        BUMPS, NOISY, GRID, validation=HELD_OUT, patience=None
    )
    result = elastic_basis_pursuit(
        BUMPS, NOISY, GRID, validation=HELD_OUT, patience=patience
    )
    errors = [it.validation_error for it in result.path]
    assert (whole.stop_reason, result.stop_reason) == ("converged", "validation")
    assert errors == [it.validation_error for it in whole.path[: len(errors)]]
    assert result.selected == np.argmin(errors) == len(errors) - 1 - patience
    assert_allclose(min(errors), np.mean((result.predict() - NOISY)[HELD_OUT] ** 2))


def test_rows_outside_train_do_not_move_the_path():
    train = np.arange(0, 60, 2)
    altered = np.where(np.arange(60) % 2, 99, NOISY)
    result = elastic_basis_pursuit(BUMPS, altered, GRID, train=train, max_iter=4)
    subset = GaussianFamily(POINTS[train], [(0, 1)], width=0.05)
    alone = elastic_basis_pursuit(subset, NOISY[train], GRID, max_iter=4)
    assert_allclose(result.predict(), alone.predict(family=BUMPS), atol=1e-6)


def test_a_seed_repeats_the_path():
    first, second = (elastic_basis_pursuit(BUMPS, NOISY, GRID, seed=3) for _ in "12")
    assert_array_equal(first.params, second.params)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_result_follows_the_units_of_the_signal(scale):
    plain = elastic_basis_pursuit(BUMPS, NOISY, GRID, refine=True)
    scaled = elastic_basis_pursuit(BUMPS, scale * NOISY, GRID, refine=True)
    assert_allclose(scaled.objective / scale**2, plain.objective, rtol=1e-6)


@pytest.mark.parametrize("level", [0.0, -1.0])
def test_signal_with_nothing_to_fit_gives_the_empty_mixture(level):
    result = elastic_basis_pursuit(BUMPS, np.full(60, level), GRID)
    assert result.params.shape == (0, 1)
    assert (result.stop_reason, result.gap_bound) == ("converged", 0)
    assert_array_equal(result.predict(), np.zeros(60))


def test_cross_validation_finds_the_true_total():
    grid = BUMPS.grid(50)  # Holds both true kernels.
    assert cross_validate_total(BUMPS, CLEAN, grid) == pytest.approx(1.6)


def test_cross_validation_matches_leave_one_out_by_hand():
    rows = np.arange(0, 60, 3)
    candidates = [0.0, 1.0, 2.0, 3.0, 6.0]

    def error(total):
        return sum(
            grid_nnls(
                BUMPS,
                NOISY,
                GRID,
                penalty=1,
                total=total,
                train=rows[rows != row],
                validation=[row],
            )
            .path[0]
            .validation_error
            for row in rows
        )

    chosen = cross_validate_total(
        BUMPS, NOISY, GRID, candidates=candidates, train=rows, n_folds=len(rows)
    )
    assert chosen == min(candidates, key=error)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"validation": []}, "validation set is empty"),
        ({"validation": np.zeros(60, bool)}, "validation set is empty"),
        ({"validation": np.ones(60, bool)}, "train set is empty"),
        ({"validation": np.ones(5, bool)}, "validation mask must have shape"),
        ({"validation": [60]}, "between 0 and 59"),
        ({"validation": [0.5]}, "row indices"),
        ({"validation": [1, 1]}, "twice"),
        ({"validation": [1], "train": [1, 2]}, "share rows"),
        ({"signal": NOISY[1:]}, "signal has shape"),
        ({"signal": NOISY * np.nan}, "signal must be finite"),
        ({"grid": [1.5]}, "grid holds .* outside"),
        ({"grid": []}, "grid is empty"),
        ({"grid": np.zeros((3, 2))}, "grid must have shape"),
        ({"penalty": -1}, "penalty must be"),
        ({"total": 1}, "unless penalty is positive"),
        ({"patience": 0}, "patience"),
        ({"max_iter": 2.5}, "max_iter"),
        ({"n_restarts": 0}, "n_restarts"),
        ({"tol": np.nan}, "tol"),
        ({"oracle": lambda r: [2.0]}, "oracle's answer holds .* outside"),
        ({"oracle": lambda r: [np.nan]}, "oracle's answer must be finite"),
        ({"oracle": lambda r: [0.1, 0.2]}, "oracle's answer must have shape"),
    ],
)
def test_bad_solver_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        elastic_basis_pursuit(BUMPS, **{"signal": NOISY, "grid": GRID, **options})


@pytest.mark.parametrize(
    "options", [{"penalty": 0}, {"n_folds": 1}, {"n_folds": 61}, {"candidates": []}]
)
def test_bad_cross_validation_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cross_validate_total(BUMPS, NOISY, GRID, **options)
