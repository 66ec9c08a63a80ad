"""The compiled parts, each against an independent computation."""

import numba
import numpy as np
import pytest
from scanner import tensor_table, zeppelins
from scipy import optimize, stats
from simulation import make_gtab, tensors

from dipy_ebp._core.acquisition import read_table
from dipy_ebp._solver import (
    exponential,
    geometry,
    kernel,
    linalg,
    nnls,
    noise,
    products,
    simd,
)
from dipy_ebp._solver import layout as at

GTAB = make_gtab({0: 2, 1000: 15, 3000: 22})
N = len(GTAB.bvals)
MIXED = tensor_table(LTE={0: 2, 3000: 12}, PTE={1000: 7, 6000: 15}, STE={2000: 3})
either_table = pytest.mark.parametrize("gtab", [GTAB, MIXED], ids=["linear", "mixed"])


@numba.njit
def _elementwise(x, sigma, out):
    for i in range(0, x.shape[1], simd.WIDTH):
        value = simd.load(x, 0, i)
        mean, slope, share = noise.rician_mean(value, sigma)
        for row, result in enumerate(
            (exponential.exp_negative(value), mean, slope, share)
        ):
            simd.store(out, row, i, result)


@numba.njit
def _evaluate(scheme, mixture, axis, tilt, signals, jacobian):
    geometry.set_axis(mixture.frames, 0, axis[0], axis[1], axis[2])
    geometry.tilt(mixture.frames, 0, tilt[0], tilt[1])
    kernel.evaluate(scheme, mixture, 1, signals, jacobian)
    kernel.differentiate(scheme, mixture.values, 1, signals, jacobian)


@numba.njit
def _gram(rows, size, like, out):
    products.gram(rows, size, simd.splat(1.0, like), out)


@numba.njit
def _screen(atoms, signals):
    return products.screen(atoms, signals, 0)


@numba.njit
def _solve(work, size, non_negative):
    if non_negative:
        nnls.nnls(work.system, size, work.weights)
        return True
    return linalg.solve(work.system, size)


AXIS = np.array([2.0, -1.0, -2.0]) / 3


def evaluate(values, dtype=float, gtab=GTAB):
    work = at.new_workspace(N, 1, dtype)
    work.best.values[:], work.signals[at.SLOPE] = values, 1
    scheme = at.make_scheme(read_table(gtab), 1e-3, dtype=dtype)
    _evaluate(scheme, work.best, AXIS, values[-2:], work.signals, work.jacobian)
    return work.signals[at.CLEAN, :N], work.jacobian[:, :N], work.best.frames[0, :3]


def elementwise(x, sigma=1.0):
    out = np.zeros((4, len(x)))
    _elementwise(x[None], sigma, out)
    return out


def test_exponential():
    x = np.linspace(0, 99, 8000)
    np.testing.assert_allclose(elementwise(x)[0], np.exp(-x), rtol=1e-12)


def test_exponential_in_single_precision():
    x = np.linspace(0, 25, 8000, dtype=np.float32)
    np.testing.assert_allclose(elementwise(x)[0], np.exp(-x.astype(float)), rtol=3e-7)


def test_rician_moments():
    x, sigma = np.linspace(0, 40, 400), 2.0
    _, mean, slope, share = elementwise(x, sigma)
    exact = stats.rice(x / sigma, scale=sigma)
    np.testing.assert_allclose(mean, exact.mean(), atol=1e-3 * sigma)
    np.testing.assert_allclose(share, exact.var() / sigma**2, atol=0.01)
    by_difference = (elementwise(x + 1e-6, sigma)[1] - mean) / 1e-6
    np.testing.assert_allclose(slope, by_difference, atol=1e-5)


def test_kernel_without_spread_is_the_tensor():
    signal = evaluate(np.array([0.1, 0, 0.2, 0, 0.7, 1.4, 0.3, 0, 0, 0, 0, 0]))[0]
    expected = 0.1 + 0.2 * np.exp(-GTAB.bvals * 3e-3) + 0.7 * tensors(GTAB, AXIS)
    np.testing.assert_allclose(signal, expected, rtol=1e-11)


def test_dispersed_kernel_is_the_mean_of_its_tensors():
    values = np.array([0, 0, 0, 0, 1, 1.4, 0.3, 0.2, 0.06, -0.04, 0, 0])
    signal, _, frame = evaluate(values)
    root = np.array([[0.26, -0.04], [-0.04, 0.14]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    cloud = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    vectors = np.sqrt(1 - np.sum(root**2)) * frame[0] + cloud @ root @ frame[1:]
    mean = np.average(tensors(GTAB, vectors), 0, np.outer(weights, weights).ravel())
    np.testing.assert_allclose(signal, mean, rtol=1e-9)


@pytest.mark.parametrize("cloud", [(0, 0, 0), (0.2, 0.06, -0.04), (0.4, 0.14, 0.14)])
def test_kernel_is_the_mean_of_its_tensors_under_any_b_tensor(cloud):
    signal, _, frame = evaluate(np.r_[0, 0, 0, 0, 1, 1.4, 0.3, cloud, 0, 0], gtab=MIXED)
    spread, plus, cross = cloud
    root = np.array([[spread + plus, cross], [cross, spread - plus]])
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    draws = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    vectors = np.sqrt(1 - np.sum(root**2)) * frame[0] + draws @ root @ frame[1:]
    each = zeppelins(MIXED.btens, vectors, 1.7e-3, 0.3e-3)
    mean = np.average(each, 0, np.outer(weights, weights).ravel())
    np.testing.assert_allclose(signal, mean, rtol=1e-8)


@either_table
def test_jacobian_matches_differences(gtab):
    values = np.array([0.1, 0.2, 0.1, 0.7, 0.6, 1.4, 0.3, 0.2, 0.06, -0.04, 0, 0])
    differences = [
        (evaluate(values + step, gtab=gtab)[0] - evaluate(values - step, gtab=gtab)[0])
        / 2e-5
        for step in 1e-5 * np.eye(len(values))
    ]
    np.testing.assert_allclose(evaluate(values, gtab=gtab)[1], differences, atol=1e-6)


@either_table
def test_single_precision_is_only_rounding(gtab):
    values = np.array([0.1, 0.2, 0.1, 0.7, 0.6, 1.4, 0.3, 0.2, 0.06, -0.04, 0, 0])
    for single, double in zip(
        evaluate(values, np.float32, gtab), evaluate(values, gtab=gtab), strict=True
    ):
        np.testing.assert_allclose(single, double, atol=5e-7)


def test_tilt_keeps_the_frame_orthonormal():
    frame = evaluate(np.r_[np.full(10, 0.1), 0.7, -0.4])[2]
    np.testing.assert_allclose(frame @ frame.T, np.eye(3), atol=1e-14)
    assert frame[0] @ AXIS == pytest.approx(1 / np.sqrt(1 + 0.7**2 + 0.4**2))


@pytest.mark.parametrize("size", [4, 12, 28])
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-5), (float, 1e-12)])
def test_gram(size, dtype, error):
    rows = simd.aligned(np.random.default_rng(0).normal(size=(size, 37)), np.float32)
    out, exact = np.zeros((32, 32)), rows.astype(float) @ rows.T
    _gram(rows, size, np.zeros(1, dtype), out)
    np.testing.assert_allclose(np.triu(out[:size, :size]), np.triu(exact), atol=error)


@pytest.mark.parametrize("seed", range(6))
def test_screen(seed):
    rows = simd.aligned(np.random.default_rng(seed).normal(size=(21, 37)), np.float32)
    correlations = rows[1:] @ rows[0]
    best, highest = _screen(rows[1:], rows[:1])
    assert best == correlations.argmax()
    assert highest == pytest.approx(correlations.max(), rel=1e-5)


def least_squares(size, seed):
    rng, work = np.random.default_rng(seed), at.new_workspace(8, 30)
    design, target = rng.normal(size=(40, size)) + 1, rng.normal(size=40) + 1
    # Nothing but the upper triangle and the right-hand side may be read.
    work.system.normal[:], work.system.factor[:] = np.nan, np.nan
    work.system.normal[np.triu_indices(size)] = (design.T @ design)[
        np.triu_indices(size)
    ]
    work.system.normal[size, :size] = design.T @ target
    return work, design, target


@pytest.mark.parametrize("size", [3, 4, 7, 8, 13, 28])
def test_solve_with_a_pinned_unknown(size):
    work, design, target = least_squares(size, size)
    work.system.vectors[linalg.PINNED] = np.nan
    work.system.vectors[linalg.PINNED, 1] = 0.5
    assert _solve(work, size, False)
    free = np.linalg.lstsq(
        np.delete(design, 1, 1), target - 0.5 * design[:, 1], rcond=None
    )[0]
    np.testing.assert_allclose(
        work.system.vectors[linalg.STEP, :size], np.insert(free, 1, 0.5), atol=1e-10
    )


def test_solve_refuses_an_indefinite_matrix():
    work = least_squares(5, 0)[0]
    work.system.vectors[linalg.PINNED], work.system.normal[4, 4] = np.nan, -1
    assert not _solve(work, 5, False)


@pytest.mark.parametrize("size", [1, 3, 8, 17, 30])
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_nnls_matches_scipy(size, start):
    work, design, target = least_squares(size, size)
    work.weights[:] = start
    _solve(work, size, True)
    expected = optimize.nnls(design, target)[0]
    np.testing.assert_allclose(work.weights[:size], expected, atol=1e-9)
