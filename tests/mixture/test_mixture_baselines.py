"""Grid NNLS, L2Boost and continuous basis pursuit."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dipy_ebp.mixture import (
    GaussianFamily,
    KernelFamily,
    TensorFamily,
    continuous_basis_pursuit,
    grid_nnls,
    l2boost,
)

POINTS = np.linspace(0, 1, 60)
BUMPS = GaussianFamily(POINTS, [(0, 1)], width=0.05)
PLANE = GaussianFamily(
    np.random.default_rng(0).random((80, 2)), [(0, 1), (0, 1)], width=0.2
)
BVECS = np.random.default_rng(0).normal(size=(90, 3))
BVECS /= np.linalg.norm(BVECS, axis=1, keepdims=True)
TENSORS = TensorFamily(np.full(90, 3000), BVECS)
FORMS = ["nnls", "constrained"]


def noisy(family, params):
    noise = np.random.default_rng(1).normal(size=family.n_measurements)
    return [1, 0.6] @ family.evaluate(params) + 0.02 * noise


def test_grid_nnls_matches_cvxpy():
    signal, grid = noisy(BUMPS, [0.27, 0.71]), BUMPS.grid(15)
    weights = cp.Variable(15, nonneg=True)
    loss = cp.sum_squares(signal - weights @ BUMPS.evaluate(grid))
    optimum = cp.Problem(cp.Minimize(loss + 3 * (1 - cp.sum(weights)) ** 2)).solve(
        solver=cp.CLARABEL
    )
    result = grid_nnls(BUMPS, signal, grid, penalty=3, total=1)
    assert_allclose(result.objective, optimum, rtol=1e-6)
    assert_allclose(result.params, grid[weights.value > 1e-6])


def test_l2boost_finds_separated_bumps_and_never_revises_a_weight():
    result = l2boost(BUMPS, [1, 0.6] @ BUMPS.evaluate([0.23, 0.81]), max_iter=2)
    assert_allclose(result.params, [[0.23], [0.81]], atol=1e-4)
    assert_allclose(result.weights, [1, 0.6], atol=1e-4)
    assert_array_equal(result.path[1].weights, result.weights[:1])


@pytest.mark.parametrize("options", [{}, {"penalty": 1.0, "total": 1.5}])
@pytest.mark.parametrize(
    ("family", "grid", "truth"),
    [
        (BUMPS, [0.05, 0.2, 0.3, 0.55, 0.68, 0.9], [0.27, 0.71]),
        (PLANE, PLANE.grid((3, 4)), [[0.3, 0.4], [0.8, 0.7]]),
        (
            TENSORS,
            TENSORS.grid((12, 2, 1)),
            [[1, 0, 0, 1.7e-3, 0], [0, 0.6, 0.8, 1e-3, 0]],
        ),
    ],
    ids=["line", "plane", "sphere"],
)
def test_both_forms_of_cbp_agree(family, grid, truth, options):
    signal = noisy(family, truth)
    first, second = (
        continuous_basis_pursuit(family, signal, grid, form=form, **options)
        for form in FORMS
    )
    span = np.maximum(np.ptp(family.bounds, axis=1), 1e-12)
    assert_allclose(first.weights, second.weights, atol=1e-4)
    assert_allclose(first.params / span, second.params / span, atol=1e-3)
    assert_allclose(first.predict(), second.predict(), atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_cbp_is_exact_for_a_kernel_linear_in_its_parameters(form):
    family = KernelFamily(
        lambda t: 1 + t[0] * POINTS + t[1] * POINTS**2, [(0, 1), (-2, 2)]
    )
    signal = 3 * family.evaluate([[0.9, -1.3]])[0]
    result = continuous_basis_pursuit(family, signal, family.grid(1), form=form)
    assert_allclose(result.params, [[0.9, -1.3]], atol=1e-5)
    assert_allclose(result.weights, [3], atol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_cbp_leaves_the_grid_on_the_sphere(form):
    family = TensorFamily(np.full(90, 1000), BVECS, axial_bounds=(1.5e-3, 1.5e-3))
    axis = np.array([2, -1, 2]) / 3
    signal, grid = family.evaluate([[*axis, 1.5e-3, 0]])[0], family.grid(40)

    def mean_angle(result):
        angles = np.arccos(np.abs(result.params[:, :3] @ axis))
        return np.average(angles, weights=result.weights)

    result = continuous_basis_pursuit(family, signal, grid, form=form)
    assert_allclose(np.linalg.norm(result.params[:, :3], axis=1), 1)
    assert mean_angle(result) < mean_angle(grid_nnls(family, signal, grid)) / 2


def test_spherical_cells_hold_exactly_the_nearest_directions():
    grid = TENSORS.grid(15)
    axes = grid[:, :3]
    nearest = np.abs(BVECS @ axes.T).argmax(axis=1)
    for index, cell in enumerate(TENSORS._cells(grid)):
        offsets = np.zeros((len(BVECS), 5))
        offsets[:, :3] = BVECS / (BVECS @ axes[index])[:, None] - axes[index]
        inside = (offsets @ cell.normals.T <= cell.limits + 1e-12).all(axis=1)
        assert_array_equal(inside, nearest == index)


@pytest.mark.parametrize("form", FORMS)
def test_cbp_of_no_signal_is_empty(form):
    result = continuous_basis_pursuit(BUMPS, np.zeros(60), BUMPS.grid(5), form=form)
    assert result.params.shape == (0, 1)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        (BUMPS, {"grid": [0.5], "form": "sdp"}, "form must be"),
        (BUMPS, {"grid": [0.5, 0.5]}, "exactly once"),
        (PLANE, {"grid": PLANE.grid(2)[:3]}, "every combination"),
        (TENSORS, {"grid": TENSORS.grid(2)}, "one plane"),
        (
            TENSORS,
            {"grid": [[*v, 1e-3, 0] for v in np.r_[np.eye(3), -np.eye(3)]]},
            "one axis twice",
        ),
    ],
)
def test_bad_cbp_arguments(family, options, message):
    with pytest.raises(ValueError, match=message):
        continuous_basis_pursuit(family, np.ones(family.n_measurements), **options)
