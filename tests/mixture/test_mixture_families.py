"""Kernel families against closed forms, and their input checks."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dipy_ebp.mixture import (
    GaussianFamily,
    KernelFamily,
    TensorFamily,
    continuous_basis_pursuit,
    elastic_basis_pursuit,
)

TIMES = np.linspace(0, 3, 20)
BVALS = np.r_[0, np.full(12, 1000), np.full(12, 3000)]
BVECS = np.random.default_rng(0).normal(size=(25, 3))
BVECS /= np.linalg.norm(BVECS, axis=1, keepdims=True)
BVECS[0] = 0


def decay(theta):
    return np.exp(-theta[0] * TIMES)


def test_gaussian_closed_form():
    family = GaussianFamily([[0, 0], [3, 4]], [(0, 1), (0, 1)], width=5)
    assert_allclose(family.evaluate([[0, 0]]), [[1, np.exp(-0.5)]])


def test_tensor_is_stejskal_tanner():
    family = TensorFamily(BVALS, BVECS, radial_bounds=(0, 5e-4))
    axis = np.array([2, -1, 2]) / 3
    tensor = 3e-4 * np.eye(3) + (1.7e-3 - 3e-4) * np.outer(axis, axis)
    expected = np.exp(-BVALS * np.einsum("ni,ij,nj->n", BVECS, tensor, BVECS))
    kernels = family.evaluate([[*axis, 1.7e-3, 3e-4], [*-axis, 1.7e-3, 3e-4]])
    assert_allclose(kernels, [expected, expected])


def test_the_gaussians_jacobian_fits_as_differences_do():
    family = GaussianFamily(BVECS, [(-1, 1)] * 3, width=0.5)
    numeric = KernelFamily(family.evaluate, family.bounds, vectorized=True)
    signal, grid = family.evaluate([[0.3, -0.6, 0.4]])[0], family.grid(3)
    ours, theirs = (
        continuous_basis_pursuit(f, signal, grid) for f in (family, numeric)
    )
    assert_allclose(ours.params, theirs.params, atol=1e-6)


def test_a_family_can_be_pickled():
    family = TensorFamily(BVALS, BVECS, radial_bounds=(0, 5e-4))
    copy, grid = pickle.loads(pickle.dumps(family)), family.grid(5)
    assert_allclose(copy.evaluate(grid), family.evaluate(grid))


def test_box_grid_is_cell_centres_and_skips_fixed_parameters():
    family = KernelFamily(decay, [(0, 4), (7, 7), (0, 1)])
    assert_allclose(family.grid((2, 5, 1)), [[1, 7, 0.5], [3, 7, 0.5]])
    assert family.grid(3).shape == (9, 3)


def test_tensor_grid_covers_the_sphere():
    family = TensorFamily(BVALS, BVECS)
    assert family.grid((10, 3, 4)).shape == (30, 5)
    nearest = np.abs(BVECS[1:] @ family.grid(200)[:, :3].T).max(axis=1)
    # 400 caps of 5.7 degrees have the area of the sphere.
    assert np.degrees(np.arccos(nearest.min())) < 1.6 * 5.7


@pytest.mark.parametrize(
    "bounds", [[(1, 0)], [(0, np.inf)], [(np.nan, 1)], [(0, 1, 2)], [], [(0, 1), (2,)]]
)
def test_bad_bounds(bounds):
    with pytest.raises(ValueError, match="^bounds must"):
        KernelFamily(decay, bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": lambda t: TIMES * np.nan}, "kernel returned NaN"),
        ({"kernel": lambda t: 1.0}, r"kernel must return shape \(N,\)"),
        ({"kernel": lambda t: TIMES[:, None]}, r"kernel must return shape \(N,\)"),
        ({"kernel": lambda t: 1j * TIMES}, "kernel must return real"),
        ({"kernel": decay, "vectorized": True}, r"kernel must return shape \(K, N\)"),
        ({"kernel": decay, "jacobian": decay}, r"jacobian must return shape \(20, 1\)"),
        (
            {"kernel": decay, "jacobian": lambda t: np.full((20, 1), np.inf)},
            "jacobian returned NaN",
        ),
    ],
)
def test_bad_callables(options, message):
    with pytest.raises(ValueError, match=message):
        KernelFamily(bounds=[(0, 1)], **options)


@pytest.mark.parametrize(
    ("fault", "message"),
    [(TIMES * np.nan, "NaN or infinity at theta"), (TIMES[1:], "must return shape")],
)
def test_a_kernel_that_fails_only_during_the_search(fault, message):
    family = KernelFamily(lambda t: fault if t[0] > 0.9 else decay(t), [(0, 1)])
    with pytest.raises(ValueError, match=message):
        elastic_basis_pursuit(family, decay([0.95]), [0.5])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: GaussianFamily(TIMES, [(0, 1)], width=0), "width"),
        (lambda: GaussianFamily(TIMES, [(0, 1)] * 2, width=1), "points must have"),
        (lambda: TensorFamily(BVALS, BVECS.T), "shapes"),
        (lambda: TensorFamily(-BVALS, BVECS), "below 0"),
        (lambda: TensorFamily(BVALS, 2 * BVECS), "unit vectors"),
        (lambda: TensorFamily(BVALS, BVECS, axial_bounds=(0.5, 2)), "mm²/s"),
        (lambda: TensorFamily(BVALS, BVECS, axial_bounds=(2e-3, 0)), "axial_bounds"),
        (lambda: TensorFamily(BVALS, BVECS, radial_bounds=(-1, 0)), "radial_bounds"),
        (lambda: TensorFamily(BVALS, BVECS).evaluate([[0, 0, 0, 1e-3, 0]]), "zero"),
        (lambda: TensorFamily(BVALS, BVECS).evaluate([[1, 1, 0, 1e-3, 0]]), "outside"),
        (lambda: TensorFamily(BVALS, BVECS).grid((5, 2)), "3 entries"),
        (lambda: KernelFamily(decay, [(0, 1)]).grid(0), "shape must be an integer"),
    ],
)
def test_bad_family_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
