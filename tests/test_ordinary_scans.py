"""Scans as people have them: short, denoised, spoiled, or of unusual tissue."""

import dataclasses
import warnings

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.denoise.patch2self import patch2self
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from peers import PEERS, above
from simulation import (
    add_noise,
    coherent,
    count_peaks,
    fanned,
    is_correct,
    make_gtab,
    make_scene,
    tensors,
)
from tissue import denoised, make_volume, with_dropouts

from dipy_ebp import EBPModel, Prior

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def learned(volume, **options):
    model = EBPModel.from_data(volume.gtab, volume.data, **options)
    return model.fit(volume.data, **options)


def default(volume, **options):
    return EBPModel(volume.gtab).fit(volume.data, **options)


@pytest.fixture(scope="module")
def clean(clinical):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return {default: default(clinical), learned: learned(clinical)}


@pytest.fixture(scope="module")
def after_mppca(clinical, tmp_path_factory):
    return denoised(clinical, tmp_path_factory.mktemp("mppca"))


@pytest.mark.parametrize(
    ("shells", "snr", "tissue", "most"),
    [
        ({0: 2, 1000: 30}, 20, coherent, (0.355, 0.345)),
        ({0: 2, 1000: 30}, 20, fanned, (0.465, 0.455)),
        ({0: 4, 1000: 30, 2000: 45, 3000: 60}, 25, coherent, (0.075, 0.013)),
        ({0: 4, 1000: 30, 2000: 45, 3000: 60}, 25, fanned, (0.142, 0.13)),
    ],
)
def test_wrong_voxels_stay_few(shells, snr, tissue, most):
    scene = make_scene(make_gtab(shells), tissue, snr, 800, seed=5)
    models = EBPModel(scene.gtab), EBPModel.from_data(scene.gtab, scene.data)
    for model, limit in zip(models, most, strict=True):
        wrong = 1 - is_correct(scene.truth, model.fit(scene.data).peak_dirs).mean()
        assert wrong < limit


def test_a_raw_scan_is_right_and_loses_no_samples(clinical, clean):
    for fit, most_ghosts in (clean[default], 0.02), (clean[learned], 0.006):
        assert clinical.wrong(fit) < 0.033
        assert clinical.ghosts(fit) < most_ghosts
        assert fit.outliers.shape == clinical.data.shape
        assert fit.outliers.mean() < 5e-4
    assert clean[learned].model.prior.noise_inflation == 1


def test_mppca_adds_no_false_fascicles(clinical, clean, after_mppca):
    fit = learned(after_mppca[0])
    assert clinical.ghosts(fit) <= clinical.ghosts(clean[learned])
    assert clinical.wrong(fit) < 0.006
    assert np.median(fit.sigma) == pytest.approx(0.7 * 1000 / 18, rel=0.2)


def test_patch2self_adds_few_false_fascicles(clinical, clean, recwarn):
    np.random.seed(0)  # noqa: NPY002, because DIPY draws its sketch from there
    volume = clinical._replace(
        data=patch2self(clinical.data.copy(), clinical.gtab.bvals)
    )
    fit = learned(volume)
    assert clinical.ghosts(fit) < 0.03
    assert clinical.wrong(fit) < 0.04


def test_the_default_model_notices_denoising(after_mppca):
    with pytest.warns(UserWarning, match="denoised.*from_data") as caught:
        default(after_mppca[0])
    assert caught[0].filename == __file__


def test_interpolation_is_not_taken_for_denoising(clinical):
    data = 0.5 * (clinical.data[1:] + clinical.data[:-1])
    prior = EBPModel.from_data(clinical.gtab, data).prior
    assert prior.noise_inflation == 1
    assert prior.sigma[0] == pytest.approx(1000 / 18 / np.sqrt(2), rel=0.05)


@pytest.mark.filterwarnings("ignore:Volume")
@pytest.mark.parametrize(("fitter", "most"), [(default, 1.8), (learned, 1.3)])
def test_dropouts_are_set_aside(clinical, clean, fitter, most):
    volume, dropped = with_dropouts(clinical)
    fit = fitter(volume)
    assert clinical.wrong(fit) < most * clinical.wrong(clean[fitter])
    assert fit.outliers[dropped & ~clinical.csf[..., None]].mean() > 0.85
    assert fit.outliers[~dropped].mean() < 0.007


@pytest.mark.parametrize("fitter", [default, learned])
def test_samples_zeroed_at_the_edge(clinical, clean, fitter):
    data = clinical.data.copy()
    data[:3, :, :, 5:9] = 0
    fit = fitter(clinical._replace(data=data))
    assert clinical.wrong(fit) < clinical.wrong(clean[fitter]) + 0.01
    assert fit.outliers[:3, :, :, 5:9].mean() > 0.9


@pytest.mark.parametrize("fitter", [default, learned])
@pytest.mark.parametrize("factor", [0.4, 2])
def test_a_spoiled_volume_is_named(clinical, fitter, factor):
    data = clinical.data * np.where(np.arange(32) == 7, factor, 1)
    with pytest.warns(UserWarning, match=r"Volume\(s\) 7 \(counting from 0\)"):
        fit = fitter(clinical._replace(data=data))
    assert clinical.wrong(fit, clinical.count == 1) < 0.01


@pytest.mark.filterwarnings("ignore:.*flagged")
@pytest.mark.parametrize("fitter", [default, learned])
@pytest.mark.parametrize("shells", [{0: 2, 1000: 30}, {0: 1, 2500: 20}])
def test_a_volume_exchanged_with_a_b0(shells, fitter):
    volume = make_volume(make_gtab(shells), snr=25)
    volume.data[..., [0, 7]] = volume.data[..., [7, 0]]
    with pytest.warns(UserWarning, match=r"Volume\(s\) 0, 7"):
        fit = fitter(volume)
    assert volume.wrong(fit, volume.count == 1) < 0.05


def test_a_noise_map_that_is_too_low_adds_nothing(clinical, clean, after_mppca):
    with pytest.warns(UserWarning, match=r"residual is 2\.\d times the sigma"):
        fit = default(clinical, sigma=after_mppca[1] / 2)
    assert clinical.ghosts(fit) < clinical.ghosts(clean[default]) + 0.003
    assert clinical.wrong(fit) < clinical.wrong(clean[default]) + 0.003


def test_a_noise_map_that_is_too_high_is_named(clinical):
    with pytest.warns(UserWarning, match=r"only 0\.3\d times the sigma"):
        default(clinical, sigma=3000 / 18)


def test_nan_in_a_noise_map_is_estimated(scene):
    model, data = EBPModel(scene.gtab), scene.data[:2]
    sigma = model.fit(data, sigma=[np.nan, 30]).sigma
    np.testing.assert_allclose(sigma, [model.fit(data[0]).sigma, 30])
    with pytest.raises(ValueError, match="sigma must be finite"):
        model.fit(data, sigma=np.nan)


def test_a_newborns_crossings_are_not_learned_away():
    def newborn(gtab, axis, _):
        return tensors(gtab, axis, 1.9e-3, 1.15e-3)

    scene = make_scene(make_gtab({0: 4, 750: 64}), newborn, 30, 800)
    pairs, csd = scene.count == 2, PEERS["CSD"](scene)
    fits = [fitter(scene).peak_dirs for fitter in (learned, default)]
    right = [
        is_correct(scene.truth, p)[pairs].mean() for p in (*fits, above(csd, 0.25))
    ]
    found = [np.mean(count_peaks(peaks) > 1) for peaks in fits]
    assert found[0] > 0.9 * found[1]
    assert right[0] > max(right[1], right[2])


def test_learning_stays_within_what_tissue_can_be(hardi):
    def impossible(gtab, axis, rng):
        axes = rng.normal(axis, 0.5, (50, 3))
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)
        return tensors(gtab, axes, 3.2e-3, 0.1e-3).mean(axis=0)

    prior = EBPModel.from_data(hardi, make_scene(hardi, impossible, 60, 400).data).prior
    assert prior.excess_diffusivity[0] + prior.radial_diffusivity[0] <= 2.4001e-3
    assert prior.dispersion[0] <= 15
    assert prior.fanning <= 2.5


def test_a_few_voxels_teach_only_roughly(scene):
    with pytest.warns(UserWarning, match="of 40 voxels.*rough"):
        EBPModel.from_data(scene.gtab, scene.data[:40])


def test_the_default_model_notices_ex_vivo_tissue(clinical):
    gtab = gradient_table(4 * clinical.gtab.bvals, bvecs=clinical.gtab.bvecs)
    with pytest.warns(UserWarning, match="ex vivo.*from_data"):
        default(clinical._replace(gtab=gtab))


def test_crossing_threshold_trades_crossings(clinical):
    def crossings(threshold):
        prior = dataclasses.replace(Prior(), crossing_threshold=threshold)
        fit = EBPModel(clinical.gtab, prior=prior).fit(clinical.data[:, :, :2])
        return np.sum(fit.n_fascicles > 1)

    assert crossings(0.1) > crossings(10) > crossings(100) == 0


@pytest.mark.parametrize("spatial", [False, True])
def test_tracking_passes_oedema_and_stops_at_csf(clinical, spatial):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    water = np.r_[np.zeros(6), np.full(6, 0.8), np.zeros(6), np.ones(6)]
    bundle = [coherent(gtab, np.array([1.0, 0, 0]), rng) for _ in range(24 * 49)]
    clean = np.reshape(bundle, (24, 7, 7, -1)) * (1 - water)[:, None, None, None]
    clean += np.outer(water, np.exp(-3e-3 * gtab.bvals))[:, None, None]
    data = add_noise(clean, 1 / 30, rng)
    fit = EBPModel.from_data(gtab, data).fit(data, spatial=spatial)
    seeds = np.column_stack([np.ones(50), rng.uniform(2.5, 3.5, (50, 2))])
    stop = ThresholdStoppingCriterion(fit.stopping_map, 0.25)
    lines = eudx_tracking(seeds, stop, np.eye(4), pam=fit.to_pam(off_grid=True))
    ends = np.array([line[:, 0].max() for line in lines])
    assert np.mean(ends > 16) > 0.9
    assert ends.max() < 18.5
    assert np.mean(fit.stopping_map[18:] > 0.25) < 0.01


@pytest.mark.parametrize("spatial", [False, True])
def test_one_bright_b0_is_named_and_left_out(spatial):
    gtab = make_gtab({0: 4, 1000: 30})
    order = np.r_[1:34, 0]
    gtab = gradient_table(gtab.bvals[order], bvecs=gtab.bvecs[order])
    volume = make_volume(gtab, snr=25)
    sound = EBPModel.from_data(gtab, volume.data).fit(volume.data, spatial=spatial)
    data = volume.data * np.r_[np.ones(33), 3]
    with pytest.warns(UserWarning, match=r"Volume\(s\) 33 \(") as log:
        fit = EBPModel.from_data(gtab, data).fit(data, spatial=spatial)
    assert len(log) == 1 and fit.outliers[..., 33].all()
    np.testing.assert_allclose(fit.S0, sound.S0, rtol=0.06)
    assert volume.wrong(fit) < volume.wrong(sound) + 0.02


@pytest.mark.parametrize("gain", [0.3, 3])
@pytest.mark.parametrize("b", [1000, 2500])
def test_of_two_b0s_the_faulty_one_is_left_out(b, gain):
    volume = make_volume(make_gtab({0: 2, b: 30}), snr=25)
    model, white = EBPModel(volume.gtab), volume.count > 0
    with pytest.warns(UserWarning, match=r"Volume\(s\) 1 \("):
        fit = model.fit(volume.data * np.r_[1, gain, np.ones(30)])
    ratios = (fit.S0 / model.fit(volume.data).S0)[white]
    assert np.mean(np.abs(ratios - 1) < 0.1) > 0.9


@pytest.mark.parametrize("axis", [0, 1])
def test_motion_is_named_and_a_sound_scan_is_left_in_peace(clinical, axis):
    data = np.tile(clinical.data, (1, 1, 4, 1))
    data[0, 0, :3] = 0  # as a mask of a brain takes in
    model = EBPModel(clinical.gtab)
    with warnings.catch_warnings(action="error"):
        model.fit(data)
    data[..., 21:] = np.roll(data[..., 21:], 1, axis)
    with pytest.warns(UserWarning) as log:
        model.fit(data)
    assert sum("head motion" in str(entry.message) for entry in log) == 1
