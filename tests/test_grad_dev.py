"""Gradient non-linearity, which gives each voxel a table of its own."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scanner import bent, btens_of, scan, tensor_table, water, zeppelins
from simulation import degrees_between, is_correct, make_gtab

from dipy_ebp import EBPFit, EBPModel

GTAB = make_gtab({0: 3, 1000: 24, 2500: 40})
MIXED = tensor_table(LTE={0: 3, 1000: 12, 2500: 24}, PTE={1500: 20}, STE={1000: 8})
COUNTS = np.tile([0, 1, 1, 2], 60)
# Far from symmetric, so that a transposed matrix would show.
DEVIATION = np.array([0.09, 0.08, -0.03, -0.05, -0.07, 0.06, 0.04, -0.06, 0.05])
GRAD_DEV = DEVIATION + np.random.default_rng(0).normal(0, 0.02, (len(COUNTS), 9))
AXIS = np.array([[2.0, -1.0, -2.0]]) / 3


@pytest.fixture(scope="module")
def voxels():
    return scan(GTAB, COUNTS, 60, GRAD_DEV)


@pytest.fixture(scope="module")
def fit(voxels):
    return EBPModel(GTAB).fit(voxels[0], grad_dev=GRAD_DEV)


def tensor_signal(gtab, deviation):
    btens = bent(btens_of(gtab), deviation)
    return 800 * zeppelins(btens, AXIS, 1.7e-3, 0.3e-3)[0] + 200 * water(btens, 3e-3)


@pytest.mark.parametrize("gtab", [GTAB, MIXED], ids=["linear", "mixed"])
def test_a_clean_voxel_gives_its_true_parameters_and_signal(gtab):
    fit = EBPModel(gtab).fit(tensor_signal(gtab, DEVIATION), grad_dev=DEVIATION)
    assert fit.n_fascicles == 1
    assert degrees_between(fit.peak_dirs[0], AXIS[0]) < 0.01
    np.testing.assert_allclose([fit.ad[0], fit.rd[0]], [1.7e-3, 0.3e-3], rtol=0.01)
    np.testing.assert_allclose(fit.densities[0], 800 * np.exp(-0.75), rtol=0.01)
    for table in gtab, make_gtab({1800: 9}):
        expected = tensor_signal(table, DEVIATION)
        np.testing.assert_allclose(fit.predict(table), expected, atol=0.5)


def test_it_is_the_fit_of_the_voxels_own_table(voxels, fit):
    differences = []
    for v in range(12):
        vectors = GTAB.bvecs @ (np.eye(3) + GRAD_DEV[v].reshape(3, 3, order="F")).T
        lengths = np.linalg.norm(vectors, axis=1)
        bvecs = vectors / np.maximum(lengths, 1e-9)[:, None]
        own = EBPModel(gradient_table(GTAB.bvals * lengths**2, bvecs=bvecs))
        expected = own.fit(voxels[0][v])
        assert fit.n_fascicles[v] == expected.n_fascicles
        differences.append(fit[v].predict() - expected.predict())
    # The two searches start from different directions. The noise level is 17.
    assert np.sqrt(np.mean(np.square(differences))) < 1


def test_directions_are_true_and_grey_matter_is_empty(voxels, fit):
    data, truth = voxels
    blind, single = EBPModel(GTAB).fit(data), COUNTS == 1
    errors = [
        degrees_between(f.peak_dirs, truth[:, :1])[single, 0] for f in (fit, blind)
    ]
    assert np.median(errors[0]) < 1 < 3 < np.median(errors[1])
    assert is_correct(truth, fit.peak_dirs).mean() > 0.97
    assert not fit.n_fascicles[COUNTS == 0].any()
    assert blind.n_fascicles[COUNTS == 0].mean() > 0.2


def test_the_prior_is_that_of_a_scan_with_linear_gradients(voxels):
    expected = EBPModel.from_data(GTAB, scan(GTAB, COUNTS, 60)[0]).prior
    strong = GRAD_DEV + 0.05 * np.eye(3).ravel()
    data = scan(GTAB, COUNTS, 60, strong)[0]
    prior = EBPModel.from_data(GTAB, data, grad_dev=strong).prior
    for name in "excess_diffusivity", "sigma":
        assert getattr(prior, name)[0] == pytest.approx(
            getattr(expected, name)[0], 0.04
        )


def test_neighbours_use_each_voxels_table():
    shape, rng = (8, 6, 4), np.random.default_rng(0)
    grad_dev = np.linspace(0.6, 1.2, 8)[:, None, None, None] * np.ones((*shape, 1))
    grad_dev = grad_dev * DEVIATION
    grey = np.indices(shape)[1] > 3
    data = np.zeros((*shape, len(GTAB.bvals)))
    for v in np.ndindex(shape):
        plain = 1000 * water(bent(btens_of(GTAB), grad_dev[v]), 0.8e-3)
        data[v] = plain if grey[v] else tensor_signal(GTAB, grad_dev[v])
    data += rng.normal(0, 20, data.shape)
    model = EBPModel(GTAB, noise_floor=False)
    alone = model.fit(data, grad_dev=grad_dev)
    fit = model.fit(data, grad_dev=grad_dev, spatial=True)
    errors = [degrees_between(f.peak_dirs[~grey, 0], AXIS).mean() for f in (fit, alone)]
    assert errors[0] < errors[1] < 1.5
    np.testing.assert_array_equal(fit.n_fascicles, ~grey)
    assert np.std(fit.predict() - data) < 20


def test_threads_and_masks_do_not_mix_up_the_tables(voxels, fit):
    data, grad_dev = np.tile(voxels[0], (6, 1)), np.tile(GRAD_DEV, (6, 1))
    mask = np.arange(len(data)) % 7 > 0
    grad_dev[~mask] = np.nan
    many = fit.model.fit(data, mask=mask, grad_dev=grad_dev, n_jobs=2)
    expected = np.tile(fit.peak_dirs, (6, 1, 1))
    np.testing.assert_array_equal(many.peak_dirs[mask], expected[mask])


def test_saved_and_indexed_fits_keep_their_deviations(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    assert b'"version": 3' in np.load(tmp_path / "fit.npz")["header"].tobytes()
    loaded = EBPFit.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded[5:9].predict(), fit.predict()[5:9])


def test_zeros_change_nothing(voxels, fit):
    data = voxels[0][:8]
    np.testing.assert_array_equal(
        fit.model.fit(data, grad_dev=np.zeros((8, 9))).peak_dirs,
        fit.model.fit(data).peak_dirs,
    )


@pytest.mark.parametrize(
    ("grad_dev", "message"),
    [
        (GRAD_DEV + np.eye(3).ravel(), r"I \+ L"),
        ((GRAD_DEV + np.eye(3).ravel()) * (COUNTS == 2)[:, None], r"I \+ L"),
        (100 * GRAD_DEV, "fractions"),
        (GRAD_DEV.reshape(-1, 3, 3), r"\(240, 3, 3\).*\(240, 9\)"),
        (GRAD_DEV * np.nan, "finite"),
    ],
)
def test_unusable_deviations(voxels, grad_dev, message):
    with pytest.raises(ValueError, match=message):
        EBPModel(GTAB).fit(voxels[0], grad_dev=grad_dev)


def test_the_published_algorithm_refuses_them(voxels):
    with pytest.raises(ValueError, match="takes no grad_dev"):
        EBPModel.as_published(GTAB).fit(voxels[0], grad_dev=GRAD_DEV)
