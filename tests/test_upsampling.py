"""Scans that were upsampled, by MRtrix3, DIPY or a scanner's zero-filling."""

import shutil
import subprocess
import warnings

import nibabel as nib
import numpy as np
import pytest
from dipy.align.reslice import reslice
from dipy.denoise.localpca import mppca
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation
from simulation import add_noise, make_gtab, tensors
from tissue import SHAPE, denoised, make_volume

from dipy_ebp import EBPModel
from dipy_ebp._core.upsampling import independent_steps, upsampling_factors
from dipy_ebp._spatial.lattice import OFFSETS, Lattice


def upsampled(data, how, factors, folder):
    """Return the image on a finer grid, and each new voxel's place in the old one."""
    old = np.array(data.shape[:3])
    new = np.round(old * factors).astype(int)
    places = np.moveaxis(np.indices(new), 0, -1) / (new / old)
    if how == "zero-filling":
        for axis, size in enumerate(new):
            data = signal.resample(data, size, axis=axis)
    elif how == "reslice":
        data = reslice(data, np.eye(4), (1, 1, 1), old / new, mode="nearest")[0]
    elif how == "rotated":
        turn = Rotation.from_rotvec([0.15, 0.05, -0.05]).as_matrix()
        places = (places - old / 2) @ turn + old / 2
        at, volumes = np.moveaxis(places, -1, 0), np.moveaxis(data, -1, 0)
        moved = [
            ndimage.map_coordinates(v, at, order=1, mode="mirror") for v in volumes
        ]
        data = np.stack(moved, axis=-1)
    else:
        if not shutil.which("mrgrid"):
            pytest.skip("needs MRtrix3")
        nib.Nifti1Image(data, np.eye(4)).to_filename(folder / "coarse.nii")
        size = ",".join(map(str, new))
        command = f"mrgrid coarse.nii regrid fine.nii -size {size} -interp {how}"
        subprocess.run([*command.split(), "-quiet", "-force"], cwd=folder, check=True)
        data = nib.load(folder / "fine.nii").get_fdata()
        places += (old / new - 1) / 2
    return data, places


def upsampled_volume(volume, how, factors, folder):
    """Return the volume on a finer grid, and where it blends only like voxels."""
    data, places = upsampled(volume.data, how, factors, folder)
    places = np.moveaxis(places, -1, 0)
    mean, square = (
        ndimage.map_coordinates(1.0 * volume.count**k, places, order=1, mode="mirror")
        for k in (1, 2)
    )
    nearest = np.ravel_multi_index(tuple(places.round().astype(int)), SHAPE, "clip")
    truth = volume.truth.reshape(-1, 3, 3)[nearest]
    return volume._replace(data=data, truth=truth), np.isclose(square, mean**2)


def steps_of(data):
    tissue = np.random.default_rng(0).permutation(data[..., 0].size)
    return independent_steps(upsampling_factors(data, tissue)).tolist()


@pytest.fixture(scope="module")
def after_mppca(clinical, tmp_path_factory):
    return denoised(clinical, tmp_path_factory.mktemp("mppca"))[0]


@pytest.mark.parametrize(
    ("how", "factors", "expected"),
    [
        ("nearest", (1.5, 1, 3), [2, 1, 3]),
        ("linear", (1.25, 2, 1), [2, 2, 1]),
        ("cubic", (4, 1, 1.6), [4, 1, 2]),
        ("sinc", (1, 1, 2), [1, 1, 2]),
        ("zero-filling", (2, 2, 1), [2, 2, 1]),
        ("zero-filling", (1.1, 1.1, 1), [1, 1, 1]),
        ("reslice", (1, 2.5, 2), [1, 3, 2]),
        ("rotated", (1.6, 1.6, 1.6), [2, 2, 2]),
        ("rotated", (1, 1, 1), [1, 1, 1]),
    ],
)
def test_the_factors_are_found(clinical, after_mppca, how, factors, expected, tmp_path):
    for volume in clinical, after_mppca:
        assert steps_of(upsampled(volume.data, how, factors, tmp_path)[0]) == expected


def test_integers_gaps_and_a_stripped_skull_do_not_hide_them(after_mppca):
    data = upsampled(after_mppca.data / 4, "reslice", (2, 2, 1), None)[0]
    assert steps_of(data.round().astype(np.int16)) == [2, 2, 1]
    data[:8] = data[:, -8:] = 0
    data[20, 20, 3, 5] = data[..., 9] = np.nan
    assert steps_of(data) == [2, 2, 1]


def test_other_causes_of_smoothness_are_not_taken_for_upsampling(clinical, after_mppca):
    gtab, rng = clinical.gtab, np.random.default_rng(0)
    angles = np.linspace(0, 1, 20 * 20 * 7).reshape(SHAPE)
    smooth = tensors(gtab, np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1))
    for data in (
        after_mppca.data,
        ndimage.gaussian_filter(clinical.data, (0.6, 0.6, 0.6, 0)),
        add_noise(smooth, 1e-3, rng),
        add_noise(smooth, 0.02, rng)[..., :7],
        np.ones((*SHAPE, 32)),
        np.zeros((*SHAPE, 32)),
        clinical.data[:4, :2, :1],
    ):
        assert steps_of(data) == [1, 1, 1]


def test_neighbours_lie_a_step_apart():
    mask = np.random.default_rng(0).random((40, 9, 20)) < 0.7
    lattice, index = Lattice(mask, np.array([2, 1, 3])), np.argwhere(mask)
    numbers = np.full(np.add(mask.shape, 3), -1)
    numbers[tuple(index.T)] = np.arange(len(index))
    blocks = lattice.blocks
    assert sorted(np.concatenate(blocks)) == list(range(len(index)))
    for centres in (*blocks, np.arange(0, len(index), 50), np.arange(4)):
        wanted = index[centres, None] + OFFSETS * [2, 1, 3]
        np.testing.assert_array_equal(
            lattice.neighbours(centres),
            numbers[tuple(np.moveaxis(wanted, -1, 0))],
        )


@pytest.mark.parametrize(
    ("how", "factors"),
    [("cubic", 2), ("sinc", 1.2), ("reslice", (2, 2, 1)), ("rotated", 1.1)],
)
def test_upsampling_does_not_hide_denoising(
    clinical, after_mppca, how, factors, tmp_path
):
    if how == "reslice":
        data = mppca(clinical.data.copy(), patch_radius=2)
        after_mppca = clinical._replace(data=data)
    before = EBPModel.from_data(clinical.gtab, after_mppca.data).prior.noise_inflation
    volume, pure = upsampled_volume(after_mppca, how, factors, tmp_path)
    model = EBPModel.from_data(volume.gtab, volume.data)
    assert model.prior.noise_inflation > 0.9 * before > 2
    empty = volume.data[pure & (volume.count == 0)][::5]
    assert np.mean(model.fit(empty).n_fascicles > 0) < 0.005


def test_the_default_model_warns_only_if_the_scan_was_denoised(
    clinical, after_mppca, tmp_path
):
    raw, smooth = (
        upsampled(volume.data[:12, :12], "cubic", (2, 2, 1), tmp_path)[0]
        for volume in (clinical, after_mppca)
    )
    with pytest.warns(UserWarning, match="denoised.*from_data"):
        EBPModel(clinical.gtab).fit(smooth)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        EBPModel(clinical.gtab).fit(raw)
    assert EBPModel.from_data(clinical.gtab, raw).prior.noise_inflation == 1


def test_neighbours_help_as_if_each_voxel_had_not_been_repeated():
    volume = make_volume(make_gtab({0: 2, 1000: 30}), snr=10)
    data, model = volume.data[:10, :10, :4], EBPModel(volume.gtab)
    coarse = model.fit(data, spatial=True, voxel_size=(2, 2, 3))
    fine = model.fit(data.repeat(3, axis=2), spatial=True, voxel_size=(2, 2, 1))
    for copy in range(3):
        same = fine.n_fascicles[:, :, copy::3] == coarse.n_fascicles
        assert same.mean() > 0.99
    assert np.mean(model.fit(data).n_fascicles == coarse.n_fascicles) < 0.95


def test_neighbours_keep_the_crossings_of_an_interpolated_scan(clinical, tmp_path):
    volume = make_volume(clinical.gtab, snr=10)
    volume, pure = upsampled_volume(volume, "cubic", 2, tmp_path)
    mask = np.zeros(pure.shape, dtype=bool)
    mask[10:28, :18, 4:10] = True
    model = EBPModel.from_data(volume.gtab, volume.data, mask=mask)
    alone, together = (
        volume.wrong(model.fit(volume.data, mask=mask, spatial=spatial), mask & pure)
        for spatial in (False, True)
    )
    assert together < 0.2 * alone
