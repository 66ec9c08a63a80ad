"""What must not change a result."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from simulation import degrees_between

from dipy_ebp import EBPModel

seeds = st.integers(0, 2**32 - 1)


@pytest.fixture(scope="module")
def fit(scene):
    return EBPModel(scene.gtab).fit(scene.data, n_jobs=1)


def assert_same_but_for_rounding(fit, other, rotation=None):
    directions = other.peak_dirs if rotation is None else other.peak_dirs @ rotation
    np.testing.assert_array_equal(other.n_fascicles, fit.n_fascicles)
    np.testing.assert_allclose(other.fractions, fit.fractions, atol=1e-6)
    assert degrees_between(directions, fit.peak_dirs)[fit.fractions > 0].max() < 1e-4


def assert_identical(fit, other):
    for name in "peak_dirs", "peak_values", "dispersion", "sigma", "S0":
        np.testing.assert_array_equal(getattr(other, name), getattr(fit, name))


@given(seeds)
def test_rotation(scene, fit, seed):
    rotation = Rotation.from_quat(
        np.random.default_rng(seed).normal(size=4)
    ).as_matrix()
    gtab = gradient_table(scene.gtab.bvals, bvecs=scene.gtab.bvecs @ rotation.T)
    assert_same_but_for_rounding(fit, EBPModel(gtab).fit(scene.data), rotation)


@given(seeds)
def test_order_of_measurements(scene, fit, seed):
    order = np.random.default_rng(seed).permutation(len(scene.gtab.bvals))
    gtab = gradient_table(scene.gtab.bvals[order], bvecs=scene.gtab.bvecs[order])
    assert_same_but_for_rounding(fit, EBPModel(gtab).fit(scene.data[:, order]))


@given(seeds)
def test_sign_of_b_vectors(scene, fit, seed):
    signs = np.random.default_rng(seed).choice([-1, 1], (len(scene.gtab.bvals), 1))
    gtab = gradient_table(scene.gtab.bvals, bvecs=signs * scene.gtab.bvecs)
    assert_identical(fit, EBPModel(gtab).fit(scene.data))


@given(st.floats(-12, 12))
def test_scale(scene, fit, exponent):
    scaled = fit.model.fit(scene.data * 10**exponent)
    assert_same_but_for_rounding(fit, scaled)
    np.testing.assert_allclose(scaled.sigma, fit.sigma * 10**exponent, rtol=1e-6)


@given(seeds, st.integers(1, 2000), st.integers(1, 4))
def test_batch_and_thread_count(scene, fit, seed, size, n_jobs):
    voxels = np.random.default_rng(seed).integers(len(scene.data), size=size)
    assert_identical(fit[voxels], fit.model.fit(scene.data[voxels], n_jobs=n_jobs))


def test_wild_neighbours_leave_no_trace(scene, fit):
    data = np.repeat(scene.data, 2, axis=0)
    rng = np.random.default_rng(0)
    data[::2] = rng.choice([0, 1, -1, 1e300, 1e-300, np.nan, 5e3], data[::2].shape)
    with pytest.warns(UserWarning, match="flagged"):
        mixed = fit.model.fit(data)
    assert_identical(fit, mixed[1::2])
    assert np.isfinite(mixed.peak_dirs).all()
    assert np.isfinite(mixed.shm_coeff).all()
