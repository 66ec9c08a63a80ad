"""Runs that were joined with unequal gains, and drift along a series."""

import dataclasses
import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scanner import scan, tensor_table
from simulation import add_noise, coherent, is_correct, make_gtab, make_scene
from tissue import make_volume

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp._calibration.gains import learn_gains
from dipy_ebp._core.acquisition import read_table


def joined(*runs):
    tables = [make_gtab(shells, seed) for seed, shells in enumerate(runs)]
    bvals, bvecs = ([getattr(t, name) for t in tables] for name in ("bvals", "bvecs"))
    return gradient_table(np.concatenate(bvals), bvecs=np.vstack(bvecs))


def reordered(gtab, order):
    return gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])


def gains_in(gtab, data):
    return learn_gains(read_table(gtab), data, np.ones(data.shape[:-1], dtype=bool))


def assert_proportional(gains, truth, tolerance=0.01):
    np.testing.assert_allclose(gains / gains.mean(), truth / truth.mean(), tolerance)


TWO_RUNS = joined({0: 3, 1000: 30}, {0: 3, 1000: 30})
STEP, DRIFT = np.repeat([1, 1.25], 33), np.linspace(1, 0.9, 66)
AT_THE_START = make_gtab({0: 6, 1000: 60})


@pytest.fixture(scope="module")
def volume():
    return make_volume(TWO_RUNS, snr=30)


@pytest.fixture(scope="module")
def model(volume):
    with pytest.warns(UserWarning, match=r"a step of \+2[45]\.\d% at volume 33") as log:
        model = EBPModel.from_data(TWO_RUNS, volume.data * STEP)
    assert len(log) == 1
    return model


@pytest.mark.parametrize("spatial", [False, True])
def test_joined_runs_are_fitted_as_well_as_a_steady_scan(volume, model, spatial):
    steady = EBPModel.from_data(TWO_RUNS, volume.data)
    assert steady.gains is None
    expected = steady.fit(volume.data, spatial=spatial)
    fit = model.fit(volume.data * STEP, spatial=spatial)
    assert volume.wrong(fit) < volume.wrong(expected) + 0.01
    assert volume.ghosts(fit) < volume.ghosts(expected) + 0.01
    # The b0s set the scale, so S0 is their mean, as it is without gains.
    assert np.median(fit.S0 / expected.S0) == pytest.approx(1.125, 0.003)


def test_a_model_without_the_scans_gains_warns(volume, model):
    with pytest.warns(UserWarning, match="gain changes by 2[45]%.*from_data"):
        blind = EBPModel(TWO_RUNS).fit(volume.data * STEP)
    assert np.median(blind.rmse) > 1.5 * np.median(model.fit(volume.data * STEP).rmse)
    with pytest.warns(UserWarning, match="gain changes by 2[45]%"):
        model.fit(volume.data)
    with pytest.warns(UserWarning, match="gain changes by 2[45]%"):
        EBPModel(TWO_RUNS, prior=model.prior).fit(volume.data * STEP)


def test_predictions_and_saved_fits_have_the_gains(volume, model, tmp_path):
    data = (volume.data * STEP)[:, :, 3]
    fit = model.fit(data)
    assert_proportional(fit.predict().mean(axis=(0, 1)), data.mean(axis=(0, 1)), 0.02)
    fit.save(tmp_path / "fit.npz")
    assert b'"version": 3' in np.load(tmp_path / "fit.npz")["header"].tobytes()
    for copy in EBPFit.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(copy.predict(), fit.predict())
        np.testing.assert_array_equal(copy.predict(TWO_RUNS), fit.predict())
    other = fit.predict(reordered(TWO_RUNS, np.arange(40)))
    np.testing.assert_allclose(other, (fit.predict() / model.gains)[..., :40])


def test_gains_can_go_with_another_prior(volume, model):
    prior = dataclasses.replace(model.prior, crossing_threshold=5)
    data = volume.data[:, :, 3]
    fit = EBPModel(TWO_RUNS, prior=prior, gains=STEP).fit(data * STEP)
    expected = EBPModel(TWO_RUNS, prior=prior).fit(data)
    np.testing.assert_allclose(fit.fractions, expected.fractions, atol=1e-3)


@pytest.mark.parametrize(
    ("gtab", "truth", "words"),
    [
        (joined(*6 * [{0: 1, 2000: 10}]), DRIFT, r"a drift of -(9|10)\.\d%\.\s"),
        (AT_THE_START, DRIFT, r"a drift of -(9|10)\.\d%\.\s"),
        (AT_THE_START, STEP, "at volume 33"),
        (make_gtab({0: 6, 1000: 30, 3000: 30}), DRIFT, "a drift"),
        (make_gtab({1000: 33, 2500: 33}), DRIFT, "a drift"),
        (joined({0: 1, 1000: 32}, {0: 1, 1000: 32}), STEP, "at volume 33"),
        (joined({0: 1, 1000: 32}, {0: 1, 2500: 32}), STEP, "at volume 33"),
        (joined({1000: 32, 0: 1}, {2500: 32, 0: 1}), STEP, "at volume 33"),
        (TWO_RUNS, np.tile(DRIFT[::2], 2), "a drift.*at volume 33"),
        (joined(*3 * [{0: 1, 1000: 21}]), np.repeat([1, 0.8, 1], 22), "22.*44"),
    ],
)
def test_steps_and_drifts_are_found_and_named(gtab, truth, words):
    clean = np.tile(make_scene(gtab, coherent, snr=1e6, n_voxels=100).data, (10, 1))
    data = add_noise(clean, 1000 / 30, np.random.default_rng(0))
    assert gains_in(gtab, data) is None
    with pytest.warns(UserWarning, match=words):
        assert_proportional(gains_in(gtab, data * truth), truth, 0.015)


def test_a_change_of_shape_is_no_change_of_gain():
    gtab = tensor_table(LTE={0: 2, 2000: 31}, PTE={0: 2, 2000: 20}, STE={2000: 11})
    data = scan(gtab, np.ones(100, int), 30)[0]
    assert gains_in(gtab, data) is None
    with pytest.warns(UserWarning, match="at volume 33"):
        assert_proportional(gains_in(gtab, data * STEP), STEP)


def test_faults_of_single_volumes_and_of_some_voxels_are_not_gains(volume):
    faults = np.ones(66)
    faults[[0, 20, 50]] = 1.2, 0.5, 0
    assert gains_in(TWO_RUNS, volume.data * faults) is None
    with pytest.warns(UserWarning, match="at volume 33"):
        assert_proportional(gains_in(TWO_RUNS, volume.data * faults * STEP), STEP)
    for left in 0, 0.3:  # as at an edge, after the head has moved
        moved = volume.data.copy()
        moved[:4, ..., 33:] *= left
        assert gains_in(TWO_RUNS, moved) is None


@pytest.mark.parametrize("b", [1000, 3000])
def test_a_table_that_spirals_about_one_bundle_shows_no_drift(b):
    gtab, rng = make_gtab({0: 2, b: 30}), np.random.default_rng(0)
    gtab = reordered(gtab, np.argsort(np.abs(gtab.bvecs[:, 2]), kind="stable"))
    clean = [1000 * coherent(gtab, np.array([0, 0, 1.0]), rng) for _ in range(100)]
    assert gains_in(gtab, add_noise(np.array(clean), 50, rng)) is None


@pytest.mark.parametrize(
    "gtab", [joined({0: 1, 1000: 32}, {0: 1, 2500: 32}), AT_THE_START]
)
def test_a_step_shows_even_if_the_scan_is_all_one_bundle(gtab):
    rng = np.random.default_rng(0)
    clean = 1000 * coherent(gtab, np.array([0.6, 0, 0.8]), rng)
    data = add_noise(np.tile(clean, (400, 1)), 30, rng)
    assert gains_in(gtab, data) is None
    with pytest.warns(UserWarning, match="at volume 33"):
        assert_proportional(gains_in(gtab, data * STEP), STEP, 0.02)


def test_a_blank_background_hides_nothing():
    scene = make_scene(TWO_RUNS, coherent, snr=30, n_voxels=200)
    data = np.vstack([np.zeros((50_000, 66), np.float32), scene.data * STEP])
    with pytest.warns(UserWarning, match="at volume 33") as log:
        model = EBPModel.from_data(TWO_RUNS, data)
    assert len(log) == 1
    assert is_correct(scene.truth, model.fit(data[-200:]).peak_dirs).mean() > 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": STEP[1:]}, r"\(65,\).*\(66,\)"),
        ({"gains": STEP - 1}, "positive"),
        ({"gains": STEP * np.nan}, "finite"),
        ({"gains": STEP, "algorithm": "published"}, "takes no gains"),
    ],
)
def test_unusable_gains(options, message):
    with pytest.raises(ValueError, match=message):
        EBPModel(TWO_RUNS, **options)


def test_shells_in_blocks_that_each_drift_a_little_are_left_alone():
    gtab = make_gtab({0: 4, 1000: 30, 2000: 30, 3000: 30})
    gtab = reordered(gtab, np.argsort(gtab.bvals, kind="stable"))
    clean = np.tile(make_scene(gtab, coherent, snr=1e6, n_voxels=100).data, (30, 1))
    data = add_noise(clean, 1000 / 60, np.random.default_rng(0))
    sawtooth = np.r_[np.ones(4), np.tile(np.linspace(1, 0.985, 30), 3)]
    assert gains_in(gtab, data * sawtooth) is None
