"""Reading fascicles along streamlines, against closed forms and DIPY."""

import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Origin, Space, StatefulTractogram
from dipy.stats.analysis import afq_profile, gaussian_weights
from dipy.tracking.streamline import Streamlines, values_from_volume
from known_fits import GTAB, OBLIQUE, X, Y, Z, known_fit, straight
from nibabel.affines import apply_affine
from simulation import degrees_between, tensors

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.tracking import _space, along, profile

pytestmark = pytest.mark.filterwarnings("ignore:The bundle (has only|runs diag)")

SHAPE, EYE = (14, 12, 8), np.eye(4)
ACROSS, UP = straight([0, 5, 3], [13, 5, 3], 14), straight([6, 0, 3], [6, 11, 3])


@pytest.fixture
def crossing():
    """Two fascicles everywhere, with random densities."""
    fit = known_fit(SHAPE, Y, X)
    fit.densities[..., :2] = np.random.default_rng(0).uniform(100, 900, (*SHAPE, 2))
    return fit


def bundle_along_x(count=30):
    starts = np.random.default_rng(1).uniform([0, 3, 2], [1, 8, 5], (count, 3))
    shifts = np.random.default_rng(2).normal([11, 0, 0], 0.3, (count, 3))
    lines = [
        straight(s, s + d, 9 + i)
        for i, (s, d) in enumerate(zip(starts, shifts, strict=True))
    ]
    return Streamlines(apply_affine(OBLIQUE, line) for line in lines)


def test_each_streamline_reads_its_own_fascicle_as_dipy_reads_a_map(crossing):
    for slot, line in (0, UP + 0.3 * X), (1, ACROSS + [0, 0.2, 0.6]):
        lines = [apply_affine(OBLIQUE, line), apply_affine(OBLIQUE, line[::-1])]
        expected = values_from_volume(crossing.densities[..., slot], lines, OBLIQUE)
        found = along(crossing, lines, OBLIQUE, "densities")
        np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_angles_are_those_of_millimetres_and_not_of_indices():
    fit, affine = known_fit(SHAPE, X + Z, 6 * X + Z), np.diag([1, 1, 6, 1])
    [values] = along(fit, [straight([1, 5, 6], [11, 5, 16])], affine)
    np.testing.assert_allclose(values, 500)


@pytest.mark.parametrize("n_points", [4, 100, 130])
def test_profile_is_dipys_with_gaussian_weights(crossing, n_points, monkeypatch):
    monkeypatch.setattr(_space, "_BATCH", 7)
    bundle = bundle_along_x()
    weights = gaussian_weights(bundle, n_points=n_points)
    expected = afq_profile(
        crossing.densities[..., 1], bundle, OBLIQUE, n_points=n_points, weights=weights
    )
    mixed = [line[:: -1 if i % 3 == 1 else 1] for i, line in enumerate(bundle)]
    found = profile(
        crossing, iter(mixed), OBLIQUE, "densities", n_points=n_points, like=bundle[0]
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_nodes_run_as_pyafqs_however_the_bundle_is_stored(axis):
    """That is from right to left, from front to back and from top to bottom."""
    course = np.eye(3)[axis]
    fit = known_fit(SHAPE, course)
    fit.densities[..., 0] = np.indices(SHAPE)[axis]
    line = straight(3 - 2 * course, 3 + 4 * course)
    for bundle in [line], [line[::-1]], [line[::-1], line]:
        np.testing.assert_allclose(profile(fit, bundle, EYE, n_points=3), [7, 4, 1])
        far = straight([50, 50, 50], 50 + 9 * course + 2, 5)
        found = profile(fit, bundle, EYE, n_points=3, like=far)
        np.testing.assert_allclose(found, [1, 4, 7])
    with pytest.raises(ValueError, match="like must be one streamline"):
        profile(fit, [line], EYE, like=[line, line])


def test_a_diagonal_or_thin_bundle_is_warned_of():
    fit, line = known_fit(SHAPE, X - Y), straight([1, 9, 3], [9, 1.5, 3])
    with pytest.warns(UserWarning, match="diagonally.*like"):
        profile(fit, 10 * [line], EYE)
    with pytest.warns(UserWarning, match="only 7 streamline") as log:
        profile(fit, 7 * [line], EYE, like=line)
    assert len(log) == 1


def test_a_stray_first_streamline_does_not_fold_the_profile():
    fit = known_fit(SHAPE, X)
    fit.densities[..., 0] = np.arange(14)[:, None, None]
    lines = [apply_affine(np.linalg.inv(OBLIQUE), line) for line in bundle_along_x()]
    lines = [line[:: -1 if i % 2 else 1] for i, line in enumerate(lines)]
    values = profile(fit, [straight([6, 1, 3], [6.01, 4, 3]), *lines], EYE)
    assert values[-1] < 1 and values[0] > 11


@pytest.mark.parametrize("offsets", [[0], [0, 0], [-1, 0, 1]])
def test_bundles_whose_spread_has_no_inverse(offsets):
    lines = [ACROSS + offset * Y for offset in offsets]
    np.testing.assert_allclose(profile(known_fit(SHAPE, X), lines, EYE), 500)


@pytest.mark.parametrize("space", [Space.VOX, Space.VOXMM, Space.RASMM, Space.LPSMM])
@pytest.mark.parametrize("origin", [Origin.NIFTI, Origin.TRACKVIS])
def test_a_stateful_tractogram_in_any_space_is_read_and_left(crossing, space, origin):
    bundle, image = bundle_along_x(), nib.Nifti1Image(crossing.S0, OBLIQUE)
    tractogram = StatefulTractogram(bundle, image, Space.RASMM)
    tractogram.to_space(space)
    tractogram.to_origin(origin)
    before = tractogram.streamlines.get_data()
    for read in profile, along:
        found, expected = (read(crossing, b, OBLIQUE) for b in (tractogram, bundle))
        np.testing.assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-3)
    assert (tractogram.space, tractogram.origin) == (space, origin)
    np.testing.assert_array_equal(tractogram.streamlines.get_data(), before)


def test_an_erased_fascicle_is_a_total_loss_and_has_no_properties():
    erased = np.tile(X, (*SHAPE, 1))
    erased[5:9] = 0
    fit = known_fit(SHAPE, X + 0.8 * Y, erased)  # a healthy one crosses at 39 degrees
    lesion = (np.arange(14) >= 5) & (np.arange(14) < 9)
    for name, healthy, lost in ("densities", 1000 / 3, 0), ("rd", 2e-4, np.nan):
        expected = np.where(lesion, lost, healthy)
        [found] = along(fit, [ACROSS], EYE, name)
        np.testing.assert_allclose(found, expected, atol=1e-9)
        found = profile(fit, [ACROSS, ACROSS + Y], EYE, name, n_points=14)
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_a_few_survivors_do_not_speak_for_a_bundle():
    survivors = np.zeros((*SHAPE, 3))
    survivors[:, 7] = X
    fit, lines = known_fit(SHAPE, survivors), [ACROSS + y * Y for y in (-2, -1, 1, 2)]
    np.testing.assert_allclose(profile(fit, lines, EYE), 500 / 6)
    assert np.isnan(profile(fit, lines, EYE, "rd")).all()


def test_voxels_that_were_not_fitted_are_unknown_and_not_empty():
    fit = known_fit(SHAPE, X, mask=np.indices(SHAPE)[0] < 10)
    [values] = along(fit, [ACROSS - 0.5 * X], EYE)
    np.testing.assert_allclose(values, [*11 * [500], *3 * [np.nan]])
    for read in along, profile:
        with pytest.warns(UserWarning, match="Only 0% .* another space"):
            assert np.isnan(read(fit, [ACROSS + 1e30 * Y], EYE)).all()


def test_a_zigzag_and_a_tight_curve_keep_their_fascicle():
    zigzag = straight([1, 5, 3], [12, 5, 3], 45)
    zigzag[::2, 1] += 0.3  # each step is 50 degrees off
    zigzag[::3, 2] += 0.3
    np.testing.assert_allclose(along(known_fit(SHAPE, X), [zigzag], EYE)[0], 500)
    x, y, z = np.indices(SHAPE)
    fit = known_fit(SHAPE, np.stack([5.5 - y, x - 6.5, 0 * z], axis=-1))
    turn = np.linspace(0, 1.5 * np.pi, 60)
    arc = np.column_stack([6.5 + 3 * np.cos(turn), 5.5 + 3 * np.sin(turn), 0 * turn])
    np.testing.assert_allclose(profile(fit, [arc], EYE, n_points=3), 500, rtol=1e-3)


def test_streamlines_of_no_length(crossing):
    odd = [ACROSS[:0], ACROSS[:1], ACROSS[[2, 2, 2]]]
    values = along(crossing, [*odd, ACROSS.repeat(2, axis=0), ACROSS], EYE)
    assert [len(each) for each in values] == [0, 1, 3, 28, 14]
    assert np.isnan(np.hstack(values[:3])).all()
    np.testing.assert_allclose(values[3][::2], values[4])
    expected = profile(crossing, [ACROSS], EYE)
    np.testing.assert_allclose(profile(crossing, [*odd, ACROSS], EYE), expected)
    assert along(crossing, [], EYE) == []
    for bundle in [], odd:
        with pytest.raises(ValueError, match="no streamlines"):
            profile(crossing, bundle, EYE)


def test_every_per_fascicle_output_of_a_loaded_fit(tmp_path):
    signal = 1000 * tensors(GTAB, [X, Y]).T @ [0.4, 0.6]
    EBPModel(GTAB).fit(np.tile(signal, (4, 2, 2, 1))).save(tmp_path / "fit.npz")
    fit, line = EBPFit.load(tmp_path / "fit.npz"), straight([0, 0.5, 0], [3, 0.5, 1])
    public = {n: getattr(fit, n, None) for n in dir(fit) if not n.startswith("_")}
    arrays = {n: a for n, a in public.items() if isinstance(a, np.ndarray)}
    names = [name for name, array in arrays.items() if array.shape[3:4] == (5,)]
    assert len(names) >= 10
    fit.peak_dirs[::2] *= -1
    for name in names:
        expected = arrays[name][1, 1, 1, 1]
        for found in along(fit, [line], EYE, name)[0], profile(fit, [line], EYE, name):
            assert found.shape[1:] == expected.shape
            if name.endswith("_dirs"):
                assert degrees_between(found, expected).max() < 1e-3
            else:
                np.testing.assert_allclose(found - expected, 0, atol=1e-9)


@pytest.mark.parametrize("read", [along, profile])
def test_bad_arguments_are_named(crossing, read):
    for arguments, words in (
        ((crossing, [ACROSS], EYE, "S0"), "one of densities, .* got 'S0'"),
        ((crossing, [ACROSS], EYE, crossing.rd), "got ndarray"),
        ((crossing, ACROSS, EYE), "single streamline in a list"),
        ((crossing, [ACROSS * np.nan], EYE), "NaN or infinite"),
        ((crossing, [ACROSS], np.eye(3)), "4x4"),
        ((crossing, [ACROSS], np.diag([1, 1, 0, 1])), "flatten"),
        ((crossing[0], [ACROSS], EYE), r"3-D volume, but has shape \(12, 8\)"),
    ):
        with pytest.raises(ValueError, match=words):
            read(*arguments)
    with pytest.raises(ValueError, match="n_points"):
        profile(crossing, [ACROSS], EYE, n_points=1)


def test_a_profiles_memory_does_not_grow_with_the_bundle(crossing, monkeypatch):
    monkeypatch.setattr(_space, "_BATCH", 50)
    profile(crossing, [ACROSS], EYE)
    peaks = []
    for count in 200, 2000:
        tracemalloc.start()
        profile(crossing, count * [ACROSS], EYE)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]
