"""The receive coil's field, on a ball of known tissues under a known gain."""

import pickle
import shutil
import subprocess
import warnings

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter
from simulation import add_noise, make_gtab, tensors

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io import save_mrtrix
from dipy_ebp.tracking import profile

GTAB, AFFINE = make_gtab({0: 2, 2000: 20}), np.diag([-3.0, 3, 3, 1])
PLACES = np.moveaxis(np.indices((34, 34, 34)), 0, -1) / 16.5 - 1
MASK = np.linalg.norm(PLACES, axis=-1) < 1
_FOLDS = gaussian_filter(np.random.default_rng(0).normal(size=MASK.shape), 1)
WHITE, CSF = MASK & (_FOLDS > 0), MASK & (_FOLDS < -0.2)
FREE = 2.5 * np.exp(-3e-3 * GTAB.bvals)
CLEAN = np.where(
    WHITE[..., None],
    tensors(GTAB, [1, 0, 0]),
    np.where(CSF[..., None], FREE, 1.3 * np.exp(-0.8e-3 * GTAB.bvals)),
)
# Three loops at the side of the head. It varies threefold.
COIL = sum(
    1 / np.sum((PLACES - loop) ** 2, axis=-1)
    for loop in ([2, 0, 0.3], [-1, 1.8, 0], [-1, -1.8, 0.6])
) * np.exp(0.3 * PLACES[..., 2])
COIL /= np.median(COIL[MASK])


def fitted(clean, gain=1, key=()):
    data = add_noise(1000 * clean, 25, np.random.default_rng(1))
    data = (data * np.expand_dims(gain, -1))[key]
    return EBPModel(GTAB).fit(data, mask=MASK[key], affine=AFFINE)


@pytest.fixture(scope="module")
def flat():
    return fitted(CLEAN)


@pytest.fixture(scope="module")
def shaded():
    return fitted(CLEAN, 7 * COIL)


def test_the_field_is_found_and_none_is_invented(flat, shaded):
    assert np.ptp(np.log(COIL[MASK])) > np.log(2.5)
    assert np.abs(flat.bias_field - 1).max() < 0.02
    assert_allclose(shaded.bias_field[MASK], COIL[MASK], rtol=0.03)
    assert (shaded.bias_field[~MASK] == 1).all()


def test_densities_profiles_and_exports_are_free_of_it(flat, shaded, tmp_path):
    first, second = (
        fit.relative_densities.sum(axis=-1)[WHITE] for fit in (flat, shaded)
    )
    assert np.median(first) == pytest.approx(1, abs=0.1)
    assert np.quantile(np.abs(second / first - 1), 0.99) < 0.02
    lines = [np.linspace([-9, y, 50], [-90, y, 50], 30) for y in range(40, 60)]
    profiles = [
        profile(fit, lines, output="relative_densities") for fit in (flat, shaded)
    ]
    assert_allclose(*profiles, atol=0.01)
    for name, fit in ("flat", flat), ("shaded", shaded):
        save_mrtrix(tmp_path / name, fit)
    for name in "fod", "gm", "csf", "peaks_tractseg":
        images = (nib.load(tmp_path / f"{n}/{name}.nii.gz") for n in ("flat", "shaded"))
        first, second = (image.get_fdata()[MASK] for image in images)
        assert np.quantile(np.abs(second - first), 0.99) < 0.02 * first.max()


@pytest.mark.skipif(not shutil.which("mtnormalise"), reason="needs MRtrix3")
def test_mtnormalise_finds_no_field_left_in_the_export(shaded, tmp_path):
    save_mrtrix(tmp_path, shaded)
    nib.Nifti1Image(MASK.astype("u1"), AFFINE).to_filename(tmp_path / "mask.nii")
    command = (
        "mtnormalise fod.nii.gz a.nii gm.nii.gz b.nii csf.nii.gz c.nii -mask mask.nii "
        "-check_norm left.nii -quiet"
    )
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    assert np.log(nib.load(tmp_path / "left.nii").get_fdata()[MASK]).std() < 0.01


@pytest.mark.parametrize("water", [0, 0.3])
def test_a_lesion_keeps_its_size(shaded, water):
    ball = np.linalg.norm(PLACES - [0.3, 0, 0], axis=-1) < 0.36
    sick = fitted(np.where(ball[..., None], 0.7 * CLEAN + water * FREE, CLEAN), COIL)
    before, after = (fit.relative_densities.sum(axis=-1) for fit in (shaded, sick))
    for where, expected in (WHITE & ball, 0.7), (WHITE & ~ball, 1):
        ratio = after[where].sum() / before[where].sum()
        assert ratio == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("key", [np.s_[10:22, 10:22, 10:22], np.s_[:, :, 15:18]])
def test_a_crop_or_slab_says_that_it_shows_no_field(key):
    fit = fitted(CLEAN, COIL, key)
    with pytest.warns(UserWarning, match="No bias field"):
        assert (fit.bias_field == 1).all()


def test_a_wide_slab_is_told_by_its_thickness():
    data = np.tile(1000 * CLEAN[:, :, 16:18], (3, 3, 1, 1))
    with pytest.warns(UserWarning, match="2 voxels thick"):
        assert (EBPModel(GTAB).fit(data).bias_field == 1).all()


def test_a_list_of_voxels_has_none_and_needs_no_warning():
    fit = EBPModel(GTAB).fit(1000 * CLEAN[WHITE][:20] * np.arange(1, 21)[:, None])
    with warnings.catch_warnings(action="error"):
        assert_array_equal(fit.bias_field, np.ones(20))
        assert_allclose(
            fit[3].relative_densities[0], 4 * fit[0].relative_densities[0], 0.01
        )


def test_parts_copies_and_files_keep_the_wholes_scale(shaded, tmp_path):
    key = np.s_[5:20, 17]
    part = pickle.loads(pickle.dumps(shaded))[key]
    part.save(tmp_path / "part.npz")
    shaded.save(tmp_path / "whole.npz")
    whole = EBPFit.load(tmp_path / "whole.npz")
    for other in part, EBPFit.load(tmp_path / "part.npz"), whole[key]:
        assert_array_equal(other.bias_field, shaded.bias_field[key])
        assert_array_equal(other.relative_densities, shaded.relative_densities[key])
        assert other.affine is None
    assert_array_equal(whole.affine, AFFINE)
    assert_array_equal(whole.to_pam().affine, AFFINE)
    assert_array_equal(whole.voxel_size, [3, 3, 3])


def test_air_and_scalp_do_not_sway_the_field_of_an_unmasked_head():
    places = np.moveaxis(np.indices((46, 46, 46)), 0, -1) / 16.5 - 22.5 / 16.5
    radius, padding = np.linalg.norm(places, axis=-1), [*3 * [(6, 6)], (0, 0)]
    head = np.pad(CLEAN * (COIL * MASK)[..., None], padding)
    grey = np.exp(-0.8e-3 * GTAB.bvals)
    head[radius > 1] = 0.04 * grey  # a ghost, which is faint but not noise
    head[np.abs(radius - 1.2) < 0.06] = 0.4 * grey
    data = add_noise(1000 * head, 4, np.random.default_rng(0))
    field = EBPModel(GTAB).fit(data).bias_field[6:-6, 6:-6, 6:-6]
    assert np.std(np.log(field / COIL)[WHITE]) < 0.03
