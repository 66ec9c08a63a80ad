"""Tracking, on fields whose streamlines have a closed form, and on simulated scans."""

import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from bundles import LAYOUTS, make_phantom, score
from dipy.io.streamline import load_tractogram
from dipy.tracking import stopping_criterion as criteria
from dipy.tracking.streamline import Streamlines, length
from dipy.tracking.utils import seeds_from_mask
from known_fits import GTAB, OBLIQUE, X, Y, Z, known_fit
from nibabel.affines import apply_affine
from simulation import degrees_between, make_gtab, tensors, unit
from tracking import PROTOCOLS, three_way

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.tracking import _track, track
from dipy_ebp.tracking._draws import draw_fascicles

SHAPE, EYE = (20, 14, 5), np.eye(4)
I, J, _ = np.indices(SHAPE)  # noqa: E741
SEEDS = np.random.default_rng(0).uniform([6, 5, 1], [13, 8, 3], (120, 3))


def where(region, axes):
    return region[..., None] * axes


def course(line):
    return line[-1] - line[0]


def same(first, second):
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def scores(gtab, phantom):
    """Fit a phantom, and score both kinds of tracking from its bundles' ends."""
    model = EBPModel.from_data(gtab, phantom.data)
    fit = model.fit(phantom.data, mask=phantom.mask, spatial=True)
    seeds = seeds_from_mask(phantom.ends > 0, EYE)
    for probabilistic in False, True:
        yield score(phantom, track(fit, seeds, EYE, probabilistic=probabilistic, rng=0))


@pytest.fixture(scope="module")
def spatial(clinical):
    return EBPModel.from_data(clinical.gtab, clinical.data).fit(
        clinical.data, spatial=True
    )


@pytest.mark.parametrize("scale", [0.02, 1, 30])
def test_each_seed_follows_its_largest_fascicle_at_any_voxel_size(scale):
    axis, affine = (
        unit(X + 0.3 * Y + 0.1 * Z),
        np.diag([scale, scale, scale, 1]) @ OBLIQUE,
    )
    seeds = apply_affine(affine, SEEDS)
    lines = track(known_fit(SHAPE, axis, Y), seeds, affine)
    assert isinstance(lines, Streamlines) and len(lines) == len(seeds)
    expected = unit(OBLIQUE[:3, :3].T).T @ axis
    for line, seed in zip(lines, seeds, strict=True):
        assert degrees_between(course(line), expected) < 0.01
        assert np.linalg.norm(line - seed, axis=1).min() < 1e-4 * scale
        steps = np.linalg.norm(np.diff(line, axis=0), axis=1)
        np.testing.assert_allclose(steps[1:-1], 0.75 * scale, rtol=1e-3)
        ends = apply_affine(np.linalg.inv(affine), line[[0, -1], :])
        np.testing.assert_allclose(ends[:, 0], [-0.25, 19.25], atol=0.25)  # last step


@pytest.mark.parametrize("radius", [1.6, 2.5, 5])
def test_a_u_turn_is_followed(radius):
    around = np.stack([6.3 - J, np.maximum(I - 9, 0), 0 * I], axis=-1)
    [line] = track(known_fit(SHAPE, around), [[2, 6.3 - radius, 2]], EYE)
    assert (line[[0, -1], 0] < 0).all()
    np.testing.assert_allclose(
        sorted(line[[0, -1], 1] - 6.3), [-radius, radius], atol=0.4
    )


def test_a_straight_bundle_is_not_left_for_one_that_it_meets():
    """It ends inside one that runs at 35 degrees, and gains no tail there."""
    fit = known_fit(
        SHAPE, np.where(I[..., None] < 8, X, X + 0.7 * Y), where(abs(I - 9) < 2, X)
    )
    [line] = track(fit, [[2, 4.2, 2]], EYE)
    np.testing.assert_allclose(line[:, 1], 4.2, atol=1e-5)
    assert 10.4 < line[:, 0].max() < 11.1


@pytest.mark.parametrize(
    ("width", "filling", "passes"), [(6, Y, True), (9, Y, False), (2, 0 * Y, False)]
)
def test_a_bundle_is_followed_through_a_short_stretch_of_another(
    width, filling, passes
):
    hidden = (I >= 8) & (8 + width > I)
    fit = known_fit(SHAPE, np.where(hidden[..., None], filling, X))
    for stop in None, criteria.BinaryStoppingCriterion(np.ones(SHAPE)):
        [line] = track(fit, [[2, 4, 2]], EYE, stop=stop)
        assert line[:, 0].max() == pytest.approx(19.25 if passes else 7.75, abs=0.26)


def test_the_edge_of_a_bundle_one_voxel_thick_is_kept():
    fit = known_fit(SHAPE, where((J == 6) & (np.indices(SHAPE)[2] == 2), X))
    lines = track(fit, [[9, 6.45, 2.45], [9, 6.6, 2], [9, 7.2, 2]], EYE)
    assert len(lines) == 2 and min(length(lines)) > 18


def test_a_fork_is_passed_unless_it_follows_a_merge():
    up, down = X + 0.25 * Y, X - 0.25 * Y

    def reach(paired, seed):
        fit = known_fit(SHAPE, np.where(paired[..., None], up, X), where(paired, down))
        [line] = track(fit, [seed], EYE)
        return line[:, 0].min().round(), line[:, 0].max().round()

    assert reach(I > 14, [2, 6, 2]) == (0, 19)
    assert reach(I >= 0, [2, 6, 2]) == (0, 19)
    assert reach((I < 5) | (I > 14), [2, 6, 2]) == (0, 14)
    assert reach((I < 5) | (I > 14), [17, 6, 2]) == (5, 19)


def test_a_seed_between_a_merge_and_a_fork_passes_only_one():
    paired = (I < 5) | (I > 14)
    up = np.where(paired[..., None], X + 0.25 * Y, X)
    fit = known_fit(SHAPE, up, where(paired, X - 0.25 * Y))
    [line] = track(fit, [[10, 6, 2]], EYE)
    assert (line[:, 0].min() < 3) != (line[:, 0].max() > 16)


@pytest.mark.parametrize(("wide", "angle"), [(21.5, 20), (12, 0)])
def test_a_wide_fan_is_crossed_along_its_side(wide, angle):
    """Two bundles that cross at 40 degrees are fitted as one fan between them."""
    side = np.cos(np.radians(20)) * X + np.sin(np.radians(20)) * Y
    merged = (I > 5) & (I < 14)
    fit = known_fit(SHAPE, np.where(merged[..., None], X, side))
    fit.fan_dirs[..., 0, :], fit.dispersion[merged, 0] = Y, (wide, 8)
    [line] = track(fit, [[2, 4, 2]], EYE)
    inside = line[(line[:, 0] > 7) & (line[:, 0] < 12)]
    assert degrees_between(course(inside), X) == pytest.approx(angle, abs=1)


def test_bundles_that_cross_narrowly_at_a_low_b_keep_their_ends():
    gtab = make_gtab(PROTOCOLS["clinical"])
    for found in scores(gtab, make_phantom(gtab, LAYOUTS["40° crossing"], snr=20)):
        assert found.valid > 0.5 and found.invalid < 0.15


def test_three_bundles_that_cross_keep_their_ends():
    gtab = make_gtab(PROTOCOLS["clinical"])
    for found in scores(gtab, three_way(gtab, snr=20)):
        assert found.valid > 0.75 and found.invalid < 0.01 and found.coverage > 0.95


def test_kissing_bundles_are_not_joined(hardi):
    for found in scores(hardi, make_phantom(hardi, LAYOUTS["kissing"], snr=20)):
        assert found.valid > 0.6 and found.invalid < 0.01


@pytest.mark.parametrize("kind", ["Binary", "Threshold", "Act", "Cmc"])
def test_any_of_dipys_criteria_stops_it(kind):
    white, fit = 1.0 * ((I > 2) & (I < 16)), known_fit(SHAPE, X)
    csf = 1.0 * ((I >= 16) & (J > 6))
    stop = {
        "Binary": lambda: criteria.BinaryStoppingCriterion(white),
        "Threshold": lambda: criteria.ThresholdStoppingCriterion(white, 0.5),
        "Act": lambda: criteria.ActStoppingCriterion(1 - white - csf, csf),
        "Cmc": lambda: criteria.CmcStoppingCriterion.from_pve(
            white, 1 - white - csf, csf, step_size=1, average_voxel_size=1
        ),
    }[kind]()
    seeds = [[9, 9, 2], [9, 3, 2]]
    lines = track(fit, seeds, EYE, stop=stop)
    for line in lines:
        np.testing.assert_allclose(line[[0, -1], 0], [2.5, 15.5], atol=0.5)
    assert same(lines, track(fit, seeds, EYE, stop=stop))
    valid = track(fit, seeds, EYE, stop=stop, return_all=False)
    assert [line[0, 1] for line in valid] == ([3] if kind in ("Act", "Cmc") else [9, 3])


def test_draws_have_the_probabilities_and_the_cones_that_the_fit_states():
    dirs = unit(np.random.default_rng(0).normal(size=(20_000, 4, 3))) * [
        [1],
        [1],
        [1],
        [0],
    ]
    chances, cones = np.array([1, 0.8, 0.5, 0]), np.array([2, 10, 29, 0])
    stated = (np.tile(each, (len(dirs), 1)) for each in (chances, cones))
    drawn = draw_fascicles(dirs, *stated, np.random.default_rng(1))
    exists = drawn.any(axis=-1)
    np.testing.assert_allclose(exists.mean(axis=0), chances, atol=0.01)
    np.testing.assert_allclose(np.linalg.norm(drawn[exists], axis=-1), 1)
    within = (degrees_between(drawn, dirs) < cones).sum(axis=0)
    np.testing.assert_allclose(within[:3] / exists.sum(axis=0)[:3], 0.95, atol=0.01)


def test_draws_hold_the_truth_as_often_as_the_cones_do(clinical, spatial):
    errors, cones, _ = clinical.errors(spatial)
    shown, rng = spatial.peak_values > 0, np.random.default_rng(0)
    arrays = spatial.peak_dirs[shown], spatial.probabilities[shown], cones
    draws = np.array([draw_fascicles(*arrays, rng) for _ in range(200)])
    tilts = np.where(draws.any(axis=-1), degrees_between(draws, arrays[0]), np.nan)
    real = errors < 30
    held = np.mean((errors < np.nanquantile(tilts, 0.95, axis=0))[real])
    assert held == pytest.approx(np.mean((errors < cones)[real]), abs=0.02)
    assert held > 0.85
    assert 0.3 < np.mean((errors < np.nanmedian(tilts, axis=0))[real]) < 0.75
    assert draws.any(axis=-1).mean() == pytest.approx(np.mean(errors < 20), abs=0.04)


def test_streamlines_from_one_seed_share_out_and_spread_as_the_fit_says():
    fit, seeds = known_fit(SHAPE, X, Y), np.tile([10, 7, 2], (500, 1))
    spreads = []
    for cone in 0.25, 0.75:
        fit.cone_angles[..., :2] = cone
        lines = track(fit, seeds, EYE, probabilistic=True, rng=0)
        tilts = degrees_between(np.array([course(line) for line in lines]), X)
        assert np.mean(tilts < 45) == pytest.approx(0.6, abs=0.06)  # 1/2 against 1/3
        assert len(np.unique(tilts)) > 90
        spreads.append(np.mean(tilts[tilts < 45]))
    assert spreads[1] / spreads[0] == pytest.approx(3, rel=0.1)


def test_a_doubtful_fascicle_is_followed_as_often_as_it_is_probable():
    fit = known_fit(SHAPE, where(I < 13, X))
    fit.probabilities[12, ..., 0], fit.cone_angles[:] = 0.6, 0
    lines = track(fit, np.tile([3, 7, 2], (1000, 1)), EYE, probabilistic=True, rng=0)
    reached = np.mean([line[:, 0].max() > 12.2 for line in lines])
    assert reached == pytest.approx(0.6, abs=0.05)


def test_a_random_criterion_gives_the_same_streamlines_on_any_threads():
    grey = np.full(SHAPE, 0.1)
    stop = criteria.CmcStoppingCriterion(grey, 0 * grey, 0.5, 1)
    fit, seeds = known_fit(SHAPE, X), np.tile(SEEDS, (5, 1))
    first, second = (track(fit, seeds, EYE, stop=stop, n_jobs=n) for n in (1, 3))
    assert same(first, second) and len(np.unique(length(first))) > 20


def test_only_streamlines_that_leave_the_tissue_at_both_ends_are_valid():
    fit = known_fit(
        SHAPE, where(I > 2, np.where(((I > 12) & (J > 6))[..., None], Z, X))
    )
    seeds = [[9, 9, 2], [9, 3, 2]]
    [valid] = track(fit, seeds, EYE, return_all=False)
    np.testing.assert_array_equal(valid, track(fit, seeds, EYE)[1])


def test_the_same_rng_gives_the_same_streamlines_from_a_loaded_fit(spatial, tmp_path):
    spatial.save(tmp_path / "fit.npz")
    loaded = EBPFit.load(tmp_path / "fit.npz")
    seeds = seeds_from_mask(spatial.stopping_map > 0.5, EYE)[::8]
    first = track(spatial, seeds, EYE, probabilistic=True, rng=1, n_jobs=1)
    assert 0.9 * len(seeds) < len(first) <= len(seeds)
    for rng, is_same in (
        (1, True),
        (np.random.default_rng(1), True),
        (2, False),
        (None, False),
    ):
        again = track(loaded, seeds, EYE, probabilistic=True, rng=rng, n_jobs=3)
        assert same(first, again) == is_same
    assert same(track(spatial, seeds, EYE, rng=1), track(loaded, seeds, EYE, rng=2))


def test_a_fit_without_cones_is_followed_but_not_drawn_from():
    data = np.tile(1000 * tensors(GTAB, X), (6, 2, 2, 1))
    fit = EBPModel.as_published(GTAB).fit(data)
    stop = criteria.BinaryStoppingCriterion(np.ones(fit.shape))
    [line] = track(fit, [[2, 0.5, 0.5]], EYE, stop=stop)
    assert abs(course(line)[0]) > 5
    with pytest.raises(ValueError, match="has no probabilities"):
        track(fit, [[2, 0.5, 0.5]], EYE, stop=stop, probabilistic=True)


def test_working_memory_does_not_grow_with_the_seeds(monkeypatch):
    monkeypatch.setattr(_track, "_BLOCK", 100)
    fit, spare = known_fit(SHAPE, X), []
    for repeats in 2, 12:
        seeds = np.tile(SEEDS, (repeats, 1))
        tracemalloc.start()
        lines = track(fit, seeds, EYE, n_jobs=1)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        spare.append(peak - kept)
        np.testing.assert_allclose([line[0, 1] for line in lines], seeds[:, 1], 1e-6)
    assert spare[1] < 1.5 * spare[0]


def test_progress_bar_only_on_request(capsys):
    for verbose in False, True:
        track(known_fit(SHAPE, X), [*SEEDS, [-9, 0, 0]], EYE, verbose=verbose)
        assert ("121/121" in capsys.readouterr().err) == verbose


def test_seeds_that_lead_nowhere():
    fit = known_fit(SHAPE, X)
    for probabilistic in False, True:
        assert not len(track(known_fit(SHAPE), SEEDS, EYE, probabilistic=probabilistic))
        assert not len(track(fit, [], EYE, probabilistic=probabilistic))
    with pytest.warns(UserWarning, match="Only 1 of 3 seeds lie inside"):
        assert len(track(fit, [[1e30, 0, 0], [-1, 0, 0], [1, 1, 1]], EYE)) == 1


def test_bad_arguments_are_named():
    fit = known_fit(SHAPE, X)
    for seeds, options, words in (
        (fit.stopping_map > 0, {}, "seeds_from_mask"),
        (SEEDS * np.nan, {}, "NaN"),
        (SEEDS, {"stop": fit.stopping_map}, "BinaryStoppingCriterion"),
        (SEEDS, {"n_jobs": 0}, "n_jobs"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            track(fit, seeds, EYE, **options)
    with pytest.raises(TypeError, match="must be an EBPFit"):
        track(fit.to_pam(), SEEDS, EYE)


def test_streamlines_that_reach_a_face_stay_in_the_volume_when_saved(tmp_path):
    fit, image = known_fit(SHAPE, X), nib.Nifti1Image(np.zeros(SHAPE), OBLIQUE)
    # From here, the last step ends within rounding of the face.
    places = SEEDS.round(1) + [1e-7, 0, 0]
    lines = track(fit, apply_affine(OBLIQUE, places), OBLIQUE)
    for ending in "trk", "tck", "trx":
        write_tractogram(path := tmp_path / f"all.{ending}", lines, SHAPE, OBLIQUE)
        assert len(load_tractogram(str(path), image)) == len(SEEDS)


@pytest.mark.parametrize("kind", ["Binary", "Threshold", "Act", "Cmc"])
def test_a_criterion_on_another_grid_is_refused_with_both_shapes(kind):
    def criterion(shape):
        ones = np.ones(shape)
        maps = {"Binary": [ones], "Threshold": [ones, 0.5], "Act": [0 * ones, 0 * ones]}
        arguments = maps.get(kind, [0 * ones, 0 * ones, 0.5, 1])
        return getattr(criteria, f"{kind}StoppingCriterion")(*arguments)

    fit = known_fit(SHAPE, X)
    assert len(track(fit, SEEDS, EYE, stop=criterion(SHAPE))) == len(SEEDS)
    with pytest.raises(ValueError, match=r"\(40, 28, 9\).*\(20, 14, 5\)"):
        track(fit, SEEDS, EYE, stop=criterion((40, 28, 9)))


def test_a_saved_fit_is_tracked_with_the_affine_that_it_was_given(tmp_path):
    data, model = np.tile(1000 * tensors(GTAB, X), (6, 3, 3, 1)), EBPModel(GTAB)
    seeds = apply_affine(OBLIQUE, [[3, 1, 1]])
    model.fit(data, affine=OBLIQUE).save(tmp_path / "fit.npz")
    fit = EBPFit.load(tmp_path / "fit.npz")
    assert len(track(fit, seeds)) and same(
        track(fit, seeds), track(fit, seeds, OBLIQUE)
    )
    with pytest.raises(ValueError, match="holds no affine"):
        track(model.fit(data), seeds)
    with pytest.raises(ValueError, match="affine's voxels"):
        model.fit(data, affine=OBLIQUE, voxel_size=[1, 1, 1])
