"""What from_data learns."""

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from simulation import (
    add_noise,
    coherent,
    degrees_between,
    fanned,
    is_correct,
    make_gtab,
    make_scene,
    spread_axes,
    tensors,
    unit,
)

from dipy_ebp import EBPFit, EBPModel, Prior


def success(model, scene):
    return is_correct(scene.truth, model.fit(scene.data).peak_dirs).mean()


def test_learns_noise_and_diffusivities(multishell):
    def tissue(gtab, axis, rng):
        return tensors(gtab, spread_axes(axis, 10, 10, rng), 1.4e-3, 0.2e-3).mean(0)

    model = EBPModel.from_data(multishell, make_scene(multishell, tissue, 40, 400).data)
    assert model.prior.sigma[0] == pytest.approx(25, rel=0.04)
    assert model.prior.excess_diffusivity[0] == pytest.approx(1.2e-3, rel=0.15)
    assert model.prior.radial_diffusivity[0] == pytest.approx(0.2e-3, rel=0.25)
    assert f"sigma=({model.prior.sigma[0]:.3g}," in repr(model)


def test_learns_dispersion(multishell):
    tight, wide = (
        EBPModel.from_data(
            multishell, make_scene(multishell, tissue, 30, 400).data
        ).prior
        for tissue in (coherent, fanned)
    )
    assert tight.dispersion[0] == pytest.approx(8, abs=2)
    assert wide.dispersion[0] == pytest.approx(13.5, abs=2)
    assert wide.fanning > 2 * tight.fanning


def test_background_and_bad_voxels_do_no_harm(scene):
    rng = np.random.default_rng(0)
    volume = add_noise(np.zeros((20, 20, 20, 64)), 1000 / 30, rng)
    volume[:2], volume[2, 0] = 0, np.nan
    volume[3:6] = add_noise(
        volume[3:6] * 0 + 3000 * np.exp(-3e-3 * scene.gtab.bvals), 33, rng
    )
    volume[10, :12] = scene.data.reshape(12, 20, -1)
    alone, among = (
        EBPModel.from_data(scene.gtab, d).prior for d in (scene.data, volume)
    )
    for name in "sigma", "excess_diffusivity", "radial_diffusivity", "dispersion":
        assert getattr(among, name)[0] == pytest.approx(
            getattr(alone, name)[0], rel=0.05
        )


def test_only_the_mask_is_read(scene):
    data, mask = np.vstack([scene.data, 9 * scene.data]), np.arange(480) < 240
    masked = EBPModel.from_data(scene.gtab, data, mask=mask)
    assert masked.prior == EBPModel.from_data(scene.gtab, scene.data).prior


def test_ex_vivo_is_as_accurate_as_in_vivo(scene):
    slow = gradient_table(4 * scene.gtab.bvals, bvecs=scene.gtab.bvecs)
    fixed, living = (EBPModel.from_data(g, scene.data) for g in (slow, scene.gtab))
    assert success(fixed, scene) > success(living, scene) - 0.02 > 0.9
    ratio = living.prior.excess_diffusivity[0] / fixed.prior.excess_diffusivity[0]
    assert ratio == pytest.approx(4, rel=0.15)


def test_a_phantom_with_an_fa_near_a_tenth():
    gtab, rng = make_gtab({0: 1, 1500: 64}), np.random.default_rng(0)
    axes = unit(rng.normal(size=(500, 3)))
    data = add_noise(tensors(gtab, axes, 1.95e-3, 1.6e-3), 1 / 80, rng)
    fit = EBPModel.from_data(gtab, data).fit(data)
    assert np.mean(fit.n_fascicles == 1) > 0.9
    assert np.median(degrees_between(fit.peak_dirs[:, 0], axes)) < 8


@pytest.mark.parametrize("sigma", [0, 30])
def test_nothing_to_learn_from(hardi, sigma):
    clean = np.tile(1000 * np.exp(-hardi.bvals * 0.8e-3), (3000, 1))
    with pytest.warns(UserWarning, match="too few to learn from"):
        model = EBPModel.from_data(
            hardi, add_noise(clean, sigma, np.random.default_rng(0))
        )
    assert model.prior == Prior()


@pytest.mark.parametrize(
    "shells", [{0: 1, 1000: 6}, {0: 1, 1000: 30}, {1000: 20, 2000: 30}]
)
@pytest.mark.parametrize("sigma", [0, 0.02])
def test_small_odd_and_noise_free_scans(shells, sigma):
    gtab, rng = make_gtab(shells), np.random.default_rng(0)
    axes = unit(rng.normal(size=(60, 3)))
    data = add_noise(tensors(gtab, axes), sigma, rng)
    fit = EBPModel.from_data(gtab, data).fit(data)
    assert np.median(degrees_between(fit.peak_dirs[:, 0], axes)) < (3 if sigma else 0.5)


def test_a_given_sigma_is_kept(scene):
    model = EBPModel.from_data(scene.gtab, scene.data, sigma=30)
    assert (model.sigma, model.prior.sigma) == (30, None)
    mapped = EBPModel.from_data(scene.gtab, scene.data, sigma=np.full(240, 30))
    assert (mapped.sigma, mapped.prior) == (None, model.prior)


@pytest.mark.parametrize("scale", [1e-6, 0.01, 100, 1e6])
def test_a_model_still_serves_data_on_another_scale(scene, scale):
    model = EBPModel.from_data(scene.gtab, scene.data)
    assert (
        success(model, scene._replace(data=scale * scene.data))
        > success(model, scene) - 0.03
    )


def test_bundles_beside_csf_are_not_taken_for_weak_tissue():
    gtab, rng = make_gtab({0: 2, 2500: 40}), np.random.default_rng(0)
    bundles = tensors(gtab, unit(rng.normal(size=(600, 3))))
    bundles[:200] = 0.5 * bundles[:200] + 1.25 * np.exp(-3e-3 * gtab.bvals)
    prior = EBPModel.from_data(gtab, add_noise(bundles, 1 / 40, rng)).prior
    assert prior.radial_diffusivity[0] == pytest.approx(0.3e-3, rel=0.35)


def test_a_bath_is_not_taken_for_fascicles(multishell, tmp_path):
    rng = np.random.default_rng(0)
    shares = rng.uniform(0.2, 0.7, (300, 1))
    bundles = tensors(multishell, unit(rng.normal(size=(300, 3))))
    clean = shares * bundles + (1 - shares) * np.exp(-1.35e-3 * multishell.bvals)
    data = add_noise(clean, 1 / 200, rng)
    model = EBPModel.from_data(multishell, data)
    assert 3e-3 * model.prior.tissue_water_ratio == pytest.approx(1.35e-3, rel=0.1)

    model.fit(data, grad_dev=np.zeros((300, 9))).save(tmp_path / "fit.npz")
    fit = EBPFit.load(tmp_path / "fit.npz")
    assert np.median(np.abs(fit.fractions.sum(axis=1) - shares[:, 0])) < 0.03
    assert np.std(fit.predict() - clean) < 0.5 / 200


def test_living_tissue_keeps_the_water_of_grey_matter(multishell):
    data = make_scene(multishell, fanned, 100, 200).data
    learned = EBPModel.from_data(multishell, data).prior
    assert learned.tissue_water_ratio == Prior().tissue_water_ratio


def test_a_prior_from_very_wide_bundles_still_resolves_crossings():
    gtab, rng = make_gtab({0: 2, 1000: 32}), np.random.default_rng(0)
    axes = unit(rng.normal(size=(400, 3)))
    wide = [tensors(gtab, spread_axes(a, 22, 22, rng, 200)).mean(0) for a in axes]
    model = EBPModel.from_data(gtab, add_noise(np.array(wide), 0.03, rng))
    angle = np.radians(50)
    pair = tensors(gtab, np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]]))
    fit = model.fit(add_noise(np.tile(pair.mean(0), (200, 1)), 0.03, rng))
    assert np.mean(fit.n_fascicles == 2) > 0.85
