"""Known fascicles come back: exactly without noise, and mostly with it."""

import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.csdeconv import (
    ConstrainedSphericalDeconvModel,
    response_from_mask_ssst,
)
from dipy.sims.voxel import multi_tensor
from scipy.spatial.transform import Rotation
from simulation import (
    add_noise,
    coherent,
    crossing,
    degrees_between,
    fanned,
    gaussian,
    is_correct,
    make_gtab,
    make_scene,
    random_axes,
    spread_axes,
    tensors,
)

from dipy_ebp import EBPModel, Prior


def nearest_errors(axes, fit):
    return degrees_between(axes[..., None, :], fit.peak_dirs[..., None, :, :]).min(-1)


@pytest.mark.parametrize(
    "shells", [{0: 1, 1000: 64}, {0: 1, 3000: 48}, {0: 1, 1000: 30, 2500: 40}]
)
@pytest.mark.parametrize("fractions", [[100], [50, 50], [65, 35], [40, 35, 25]])
def test_noise_free_directions(shells, fractions):
    gtab, rng, count = make_gtab(shells), np.random.default_rng(1), len(fractions)
    axes = np.array([random_axes(count, 35, rng) for _ in range(15)])
    evals = np.tile([1.6e-3, 0.3e-3, 0.3e-3], (count, 1))
    data = [
        multi_tensor(gtab, evals, angles=each, fractions=fractions, snr=None)[0]
        for each in axes
    ]
    fit = EBPModel(gtab).fit(data)
    assert (fit.n_fascicles == count).all()
    assert nearest_errors(axes, fit).max() < 0.5


@pytest.mark.parametrize(
    ("shells", "axes"),
    [
        ({0: 1, 1000: 64}, np.eye(3)),
        ({0: 1, 2000: 64}, np.eye(3)),
        ({0: 6, 1000: 150}, np.eye(3)[:2]),
        (
            {0: 9, 1000: 30, 3000: 60},
            [[1, 0, 0], [0.5, 0.75**0.5, 0], [-0.5, 0.75**0.5, 0]],
        ),
    ],
)
def test_symmetric_crossings_do_not_trap_the_search(shells, axes):
    gtab, quaternions = (
        make_gtab(shells),
        np.random.default_rng(0).normal(size=(100, 4)),
    )
    axes = np.array(axes) @ Rotation.from_quat(quaternions).as_matrix()
    fit = EBPModel(gtab).fit(tensors(gtab, axes).mean(axis=1))
    assert np.mean(nearest_errors(axes, fit).max(axis=1) < 0.5) >= 0.98


@pytest.mark.parametrize("degrees", [25, 35, 60])
def test_noise_free_parameters(multishell, degrees):
    axes = crossing(degrees, np.random.default_rng(degrees))
    signal = 0.5 * tensors(multishell, axes[0], 1.9e-3, 0.2e-3)
    signal += 0.35 * tensors(multishell, axes[1], 1.4e-3, 0.4e-3)
    signal += 0.15 * np.exp(-multishell.bvals * 3e-3)
    fit = EBPModel(multishell).fit(700 * signal)
    assert degrees_between(fit.peak_dirs[:2], axes).max() < 0.05
    np.testing.assert_allclose(fit.fractions, [0.5, 0.35, 0, 0, 0], atol=2e-3)
    np.testing.assert_allclose(fit.ad[:2], [1.9e-3, 1.4e-3], rtol=5e-3)
    np.testing.assert_allclose(fit.rd[:2], [0.2e-3, 0.4e-3], rtol=2e-2)
    np.testing.assert_allclose(fit.isotropic_fractions, [0, 0, 0.15], atol=2e-3)
    np.testing.assert_allclose(fit.S0, 700, rtol=1e-5)
    assert fit.dispersion.max() < 1
    assert fit.sigma < 0.1


def test_a_fan_is_one_fascicle_with_its_spread(multishell):
    rng, axis = np.random.default_rng(0), np.array([0.6, 0.0, 0.8])
    axes = spread_axes(axis, 18, 7, rng, size=2000)
    scatter, frame = np.linalg.eigh(axes.T @ axes / len(axes))
    clean = tensors(multishell, axes, 2e-3, 0.2e-3).mean(axis=0)
    fit = EBPModel(multishell).fit(add_noise(np.tile(clean, (100, 1)), 1 / 30, rng))
    assert np.mean(fit.n_fascicles == 1) >= 0.95
    expected = np.degrees(np.arcsin(np.sqrt(scatter[1::-1])))
    np.testing.assert_allclose(np.median(fit.dispersion[:, 0], 0), expected, atol=2.5)
    assert np.median(degrees_between(fit.fan_dirs[:, 0], frame[:, 1])) < 8


@pytest.mark.parametrize(("calibrated", "snr"), [(True, 40), (False, 100)])
def test_a_35_degree_crossing_is_two_fascicles(hardi, calibrated, snr):
    """It takes less signal once the model knows that this tissue does not fan."""
    model = EBPModel(hardi)
    if calibrated:
        model = EBPModel.from_data(hardi, make_scene(hardi, coherent, snr, 400).data)
    rng = np.random.default_rng(0)
    axes = np.array([crossing(35, rng) for _ in range(100)])
    clean = [np.mean([coherent(hardi, axis, rng) for axis in pair], 0) for pair in axes]
    fit = model.fit(1000 * add_noise(np.array(clean), 1 / snr, rng))
    assert np.mean(fit.n_fascicles == 2) >= 0.9
    assert np.median(nearest_errors(axes, fit)) < 3


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("tissue", [gaussian, coherent, fanned])
def test_fewer_wrong_voxels_than_csd(hardi, tissue):
    scene = make_scene(hardi, tissue, snr=25, n_voxels=600, seed=3)
    response = response_from_mask_ssst(hardi, scene.data, scene.count == 1)[0]
    csd = ConstrainedSphericalDeconvModel(hardi, response)
    pam = peaks_from_model(csd, scene.data, default_sphere, 0.1, 20)
    shares = (pam.peak_values / pam.peak_values[:, :1])[..., None]
    csd_wrong = min(
        np.mean(~is_correct(scene.truth, pam.peak_dirs * (shares > threshold)))
        for threshold in (0.15, 0.2, 0.3, 0.4)
    )
    for model, most in (
        (EBPModel(hardi), 0.8),
        (EBPModel.from_data(hardi, scene.data), 0.7),
    ):
        wrong = np.mean(~is_correct(scene.truth, model.fit(scene.data).peak_dirs))
        assert wrong < most * csd_wrong


@pytest.mark.parametrize("shells", [{0: 2, 1000: 30}, {0: 4, 1000: 30, 3000: 60}])
@pytest.mark.parametrize(
    ("s0", "diffusivity"),
    [(0, 0), (80, 3e-3), (30, 0.8e-3)],
    ids=["air", "CSF", "grey"],
)
def test_isotropic_voxels_get_no_fascicles(shells, s0, diffusivity):
    gtab = make_gtab(shells)
    clean = np.tile(s0 * np.exp(-gtab.bvals * diffusivity), (1000, 1))
    fit = EBPModel(gtab).fit(add_noise(clean, 1, np.random.default_rng(0)))
    assert np.mean(fit.n_fascicles > 0) <= 0.005
    assert not fit.status.any()


def test_sigma_is_estimated_despite_the_floor():
    scene = make_scene(make_gtab({0: 4, 4000: 90}), coherent, snr=12, n_voxels=200)
    sigma = EBPModel(scene.gtab).fit(scene.data).sigma
    assert np.median(sigma) == pytest.approx(1000 / 12, rel=0.05)


def test_the_noise_floor_is_not_taken_for_tissue(multishell):
    rng, clean = np.random.default_rng(0), tensors(multishell, [0, 0.6, 0.8])
    data = add_noise(np.tile(clean, (200, 1)), 0.08, rng)
    stationary = [
        np.mean(
            EBPModel(multishell, noise_floor=floor).fit(data).isotropic_fractions[:, 0]
        )
        for floor in (True, False)
    ]
    assert stationary[0] < 0.02 < 0.05 < stationary[1]


def test_an_even_crossing_gets_no_third_fascicle():
    """Firm shapes make a saddle of a kernel between the bundles and one across them."""
    gtab, rng = make_gtab({0: 4, 1000: 32}), np.random.default_rng(0)
    pair = np.array([[1, 0, 0], [np.cos(np.radians(70)), np.sin(np.radians(70)), 0]])
    axes = pair @ Rotation.random(1000, rng).as_matrix()
    clean = [tensors(gtab, each, 2e-3, 0.2e-3).mean(axis=0) for each in axes]
    prior = Prior(
        excess_diffusivity=(1.8e-3, 0.1e-3),
        radial_diffusivity=(0.2e-3, 0.05e-3),
        dispersion=(2, 1),
        fanning=1,
    )
    fit = EBPModel(gtab, prior=prior).fit(add_noise(np.array(clean), 0.03, rng))
    assert np.mean(fit.n_fascicles > 2) < 0.005
