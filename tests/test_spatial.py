"""Fits that use neighbours."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from scipy.ndimage import zoom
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
)
from tissue import denoised, make_volume, with_dropouts

from dipy_ebp import EBPFit, EBPModel, Status

OUTPUTS = "peak_dirs", "fractions", "probabilities", "cone_angles", "stopping_map"


@pytest.fixture(scope="module")
def model(clinical):
    return EBPModel.from_data(clinical.gtab, clinical.data)


@pytest.fixture(scope="module")
def fit(model, clinical):
    return model.fit(clinical.data, spatial=True, n_jobs=1)


def assert_identical(first, second):
    for name in OUTPUTS:
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


def test_neighbours_mend_most_errors_and_blur_nothing(model, clinical, fit):
    assert clinical.wrong(fit) < 0.2 * clinical.wrong(model.fit(clinical.data))
    assert clinical.wrong(fit, clinical.thin) == 0
    assert clinical.ghosts(fit) < 0.002
    assert not fit.n_fascicles[clinical.csf].any()


def test_fractions_are_the_voxels_own(clinical):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    shares = rng.uniform(0.4, 1, (8, 8, 4, 1))
    clean = shares * tensors(gtab, [1, 0, 0]) + (1 - shares) * np.exp(
        -3e-3 * gtab.bvals
    )
    data = clean + rng.normal(0, 0.02, clean.shape)
    fits = (EBPModel(gtab, noise_floor=False).fit(data, spatial=s) for s in (0, 1))
    alone, together = (
        np.polyfit(shares.ravel(), fit.fractions[..., 0].ravel(), 1)[0] for fit in fits
    )
    assert together > 0.98 * alone > 0.85


@pytest.mark.filterwarnings("ignore:Volume")
@pytest.mark.parametrize("pipeline", ["raw", "denoised", "dropouts"])
def test_errors_are_few_and_cones_stay_true(clinical, pipeline, tmp_path):
    volume = make_volume(clinical.gtab, snr=10, tissue=fanned, seed=1)
    if pipeline != "raw":
        volume = (
            denoised(volume, tmp_path)
            if pipeline == "denoised"
            else with_dropouts(volume)
        )[0]
    model = EBPModel.from_data(volume.gtab, volume.data)
    alone, fit = (model.fit(volume.data, spatial=s) for s in (False, True))
    errors, cones, chances = volume.errors(fit)
    # Denoising has used the neighbours already, and a drop-out spoils a whole slice.
    share_left = {"raw": 0.1, "dropouts": 1 / 3, "denoised": 2 / 3}[pipeline]
    assert volume.wrong(fit) < share_left * volume.wrong(alone)
    if pipeline != "denoised":
        assert volume.wrong(fit) < (0.045 if pipeline == "dropouts" else 0.01)
    assert volume.ghosts(fit) < 0.045
    assert np.mean((errors <= cones)[errors < 30]) > 0.9
    assert chances.mean() == pytest.approx(np.mean(errors < 20), abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_unrelated_neighbours_do_no_harm(clinical, seed, capsys):
    scene = make_scene(clinical.gtab, coherent, 25, 1000, seed=seed)
    model, data = EBPModel(scene.gtab), scene.data.reshape(10, 10, 10, -1)
    together = model.fit(data, spatial=True, verbose=True)
    assert_identical(model.fit(data), together)
    assert together.spatial
    assert "2000/2000" in capsys.readouterr().err


def test_a_patch_of_strangers_is_not_harmed(model, clinical):
    scene = make_scene(clinical.gtab, coherent, 18, 6 * 20 * 7, seed=0)
    data = np.concatenate([clinical.data, scene.data.reshape(6, 20, 7, -1)])
    alone, together = (
        1 - is_correct(scene.truth, f.peak_dirs[20:].reshape(-1, 5, 3)).mean()
        for f in (model.fit(data, spatial=s) for s in (False, True))
    )
    assert together < 1.15 * alone


def test_the_crossing_threshold_holds_with_neighbours(model, clinical, fit):
    prior = dataclasses.replace(model.prior, crossing_threshold=1e3)
    strict = EBPModel(clinical.gtab, prior=prior).fit(clinical.data, spatial=True)
    assert np.mean(fit.n_fascicles > 1) > 0.05
    assert strict.n_fascicles.max() == 1


def test_neighbours_show_a_bundle_too_faint_to_find_alone(clinical):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    shares = np.repeat([1, 0.16, 0], [4, 1, 3])[:, None, None, None]
    clean = shares * tensors(gtab, [0, 1, 0]) + (1 - shares) * np.exp(
        -8e-4 * gtab.bvals
    )
    data = add_noise(np.tile(clean, (1, 12, 12, 1)), 0.05, rng)
    alone, together = (EBPModel(gtab).fit(data, spatial=s).n_fascicles for s in (0, 1))
    assert np.mean(together[4] > 0) > max(np.mean(alone[4] > 0) + 0.2, 0.8)
    assert np.mean(together[5:] > 0) < 0.01


def test_a_volume_of_one_tissue_is_helped(clinical):
    axes = np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])
    clean = np.tile(tensors(clinical.gtab, axes).mean(axis=0), (6, 6, 6, 1))
    data = add_noise(clean, 0.05, np.random.default_rng(0))
    fits = (EBPModel(clinical.gtab).fit(data, spatial=s) for s in (False, True))
    alone, together = (
        np.mean(degrees_between(f.peak_dirs[..., None, :], axes).min(-2) > 15)
        for f in fits
    )
    assert together < 0.005 < 0.05 < alone


def test_a_clean_coarse_scan_is_not_harmed():
    volume = make_volume(make_gtab({0: 2, 2500: 40}), snr=80)
    data, truth = volume.data[::3, ::3, ::2], volume.truth[::3, ::3, ::2]
    errors = [
        degrees_between(truth[..., None, :], fit.peak_dirs[..., None, :, :]).min(-1)
        for fit in (EBPModel(volume.gtab).fit(data, spatial=s) for s in (False, True))
    ]
    alone, together = (each[truth.any(axis=-1)].mean() for each in errors)
    assert together < 1.05 * alone


def test_an_upsampled_scan(clinical):
    data = zoom(
        clinical.data[:12, :12, :3],
        (2, 2, 2, 1),
        order=1,
        grid_mode=True,
        mode="nearest",
    )
    fit = EBPModel.from_data(clinical.gtab, data).fit(data, spatial=True)[::2, ::2, ::2]
    part = clinical._replace(truth=clinical.truth[:12, :12, :3])
    same = [np.roll(part.count, 1, axis) == part.count for axis in (0, 1)]
    assert part.wrong(fit, same[0] & same[1]) < 0.03


def test_a_single_slice(model, clinical):
    part = clinical._replace(truth=clinical.truth[:, :, 2:3])
    alone, together = (model.fit(clinical.data[:, :, 2:3], spatial=s) for s in (0, 1))
    assert part.wrong(together) < 0.5 * part.wrong(alone)


def test_thick_slices_are_heard_less(model, clinical, fit):
    apart = model.fit(clinical.data[:, :, 3:4], spatial=True)[:, :, 0]
    thick = model.fit(clinical.data, spatial=True, voxel_size=(2, 2, 8))
    single = clinical.count[:, :, 3] == 1
    by_thick, by_cubic = (
        np.median(degrees_between(f.peak_dirs[:, :, 3], apart.peak_dirs)[single, 0])
        for f in (thick, fit)
    )
    assert by_thick < 0.3 * by_cubic


def test_only_sound_voxels_in_the_mask_are_heard(model, clinical):
    mask = np.random.default_rng(0).random(clinical.csf.shape) < 0.4
    spoiled = np.where(mask[..., None], clinical.data, np.nan)
    with pytest.warns(UserWarning, match="NO_SIGNAL"):
        flagged = model.fit(spoiled, spatial=True)
    assert (flagged.status[~mask] == Status.NO_SIGNAL).all()
    masked = model.fit(clinical.data, mask=mask, spatial=True)
    assert_identical(flagged, masked)
    assert clinical.wrong(masked, mask) < 0.015


def test_missing_samples(model, clinical):
    data = clinical.data.copy()
    data[::2, :, :, 5], data[1::2, :, :, 9] = np.nan, np.inf
    with pytest.warns(UserWarning, match="2800 MISSING_SAMPLES"):
        assert clinical.wrong(model.fit(data, spatial=True)) < 0.005


@pytest.mark.parametrize("count", [0, 1])
def test_an_empty_mask_and_a_lone_voxel(model, clinical, count, recwarn):
    mask = np.zeros(clinical.csf.shape, dtype=bool)
    mask[8, 5, 3] = count
    alone, together = (model.fit(clinical.data, mask=mask, spatial=s) for s in (0, 1))
    np.testing.assert_array_equal(together.peak_dirs, alone.peak_dirs)
    assert {warning.category for warning in recwarn} <= {UserWarning}


def test_noise_free_data_come_back_exactly(hardi):
    axes = np.array([[1, 0, 0], [0.6, 0.8, 0]])
    data = np.tile(tensors(hardi, axes).mean(axis=0), (4, 4, 4, 1))
    data[:2] = np.exp(-0.8e-3 * hardi.bvals)
    fit = EBPModel(hardi).fit(data, spatial=True)
    assert not fit.n_fascicles[:2].any()
    assert degrees_between(fit.peak_dirs[2:, ..., None, :], axes).min(-2).max() < 0.1


@pytest.mark.parametrize("options", [{"n_jobs": 3}, {"engine": "serial"}])
def test_threads_change_nothing(model, clinical, fit, options):
    assert_identical(fit, model.fit(clinical.data, spatial=True, **options))


def test_storage_order_changes_nothing(clinical):
    sides, order = np.array([2, 2.2, 3]), [2, 0, 1]
    turn = np.diag([1, -1, 1]) @ np.eye(3)[order]
    gtab = gradient_table(clinical.gtab.bvals, bvecs=clinical.gtab.bvecs @ turn.T)
    stored = clinical.data.transpose(*order, 3)[:, ::-1]
    first, second = (
        EBPModel.from_data(table, data).fit(data, spatial=True, voxel_size=size)
        for table, data, size in (
            (clinical.gtab, clinical.data, sides),
            (gtab, stored, sides[order]),
        )
    )
    back = second.peak_dirs[:, ::-1].transpose(1, 2, 0, 3, 4) @ turn
    np.testing.assert_array_equal(back.any(axis=-1), first.fractions > 0)
    assert degrees_between(back, first.peak_dirs)[first.fractions > 0].max() < 1e-3


def test_memory_follows_the_mask(model, clinical, fit):
    data = np.broadcast_to(clinical.data[8, 5, 3], (100, 100, 100, 32))
    mask = np.zeros(data.shape[:-1], dtype=bool)
    mask[50, 50, :10] = mask[0, 0, 0] = mask[-1, -1, -1] = True
    tracemalloc.start()
    model.fit(data, mask=mask, spatial=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * mask.size


def test_the_saved_fit_says_that_neighbours_were_used(model, clinical, fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    loaded = EBPFit.load(tmp_path / "fit.npz")
    assert loaded.spatial
    assert loaded[0].spatial
    assert not model.fit(clinical.data[0, 0]).spatial
    assert_identical(fit, loaded)
    assert loaded.model.prior == model.prior


def test_the_progress_bar_covers_both_passes(model, clinical, capsys):
    model.fit(clinical.data[:5], spatial=True, verbose=True)
    assert "1400/1400" in capsys.readouterr().err


def test_what_cannot_be_spatial(model, clinical):
    with pytest.raises(ValueError, match=r"4-D.*\(20, 7, 32\)"):
        model.fit(clinical.data[0], spatial=True)
    with pytest.raises(ValueError, match="published algorithm cannot"):
        EBPModel.as_published(clinical.gtab).fit(clinical.data, spatial=True)
    for size in 2, (2, 2), (2, 2, 0), (2, 2, np.nan), "2mm":
        with pytest.raises(ValueError, match="voxel_size must be three positive"):
            model.fit(clinical.data, spatial=True, voxel_size=size)


def bundles(gtab, shares, axes, snr, shape=(8, 8, 8)):
    """Return a volume of bundles that spread as real ones do."""
    rng = np.random.default_rng(0)
    clouds = (
        spread_axes(np.array(axis, float), 11, 11, rng, size=500) for axis in axes
    )
    clean = np.dot(shares, [tensors(gtab, c, 2e-3, 0.3e-3).mean(0) for c in clouds])
    return add_noise(np.tile(clean, (*shape, 1)), 1 / snr, rng)


@pytest.mark.parametrize("shares", [(0.85, 0.15), (0.5, 0.3, 0.2)])
@pytest.mark.parametrize("shells", [{0: 4, 1200: 60}, {0: 3, 2500: 48}])
def test_small_fascicles_are_found_at_their_size(shells, shares):
    gtab, axes = make_gtab(shells), np.eye(3)[: len(shares)]
    data = bundles(gtab, shares, axes, snr=25)
    fit = EBPModel(gtab).fit(data, spatial=True)[1:-1, 1:-1, 1:-1]
    near = degrees_between(fit.peak_dirs, axes[-1]) < 15
    assert near.any(axis=-1).mean() > 0.9
    assert np.mean(fit.n_fascicles > len(shares)) < 0.03
    share = fit.densities[near].sum() / fit.densities.sum()
    assert share == pytest.approx(shares[-1], rel=0.15)


def test_a_very_noisy_scan_keeps_its_bundles_and_is_named(hardi):
    data = bundles(hardi, [1], [(0, 0.6, 0.8)], snr=3.5)
    with pytest.warns(UserWarning, match=r"only 3\.\d times the noise"):
        fit = EBPModel(hardi).fit(data, spatial=True)
    assert np.mean(degrees_between(fit.peak_dirs[..., 0, :], [0, 0.6, 0.8]) < 15) > 0.9


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("coils", [1, 2, 4, 16])
def test_the_background_of_any_coil_is_empty(clinical, coils, spatial):
    noise = np.random.default_rng(0).normal(size=(8, 8, 8, 32, 2 * coils))
    fit = EBPModel(clinical.gtab).fit(np.linalg.norm(noise, axis=-1), spatial=spatial)
    assert np.mean(fit.n_fascicles > 0) < (0.01 if spatial else 0.05)


@pytest.mark.parametrize(
    ("shares", "count"),
    [((0.86, 0.14), 2), ((0.92, 0.08), 1), ((0.07, 0), 1), ((0.04, 0), 0)],
)
def test_a_fascicle_needs_a_twentieth_of_s0_and_a_tenth_of_the_largest(
    hardi, shares, count
):
    water = (1 - sum(shares)) * np.exp(-3e-3 * hardi.bvals)
    clean = np.tile(shares @ tensors(hardi, np.eye(3)[:2]) + water, (4, 4, 4, 1))
    data = add_noise(clean, 0.002, np.random.default_rng(0))
    assert np.median(EBPModel(hardi).fit(data, spatial=True).n_fascicles) == count


def test_errors_that_neighbours_share_are_not_taken_for_crossings(clinical):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    crossings = []
    for axis in np.repeat(np.eye(3), 8, axis=0):
        errors = rng.normal(0, 0.08, len(gtab.bvals)) * ~gtab.b0s_mask
        clean = np.tile(np.abs(tensors(gtab, axis) + errors), (4, 4, 4, 1))
        fit = EBPModel(gtab).fit(add_noise(clean, 0.03, rng), spatial=True)
        crossings.append(np.mean(fit.n_fascicles > 1))
    assert np.mean(crossings) < 0.02
