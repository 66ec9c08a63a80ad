"""What one run writes, and that DIPY's trackers read it."""

import json

import h5py
import nibabel as nib
import numpy as np
import pytest
from dipy.io.peaks import load_pam, save_pam
from dipy.tracking.stopping_criterion import CmcStoppingCriterion
from dipy.tracking.tracker import pft_tracking
from dipy.tracking.utils import seeds_from_mask
from dipy.workflows.tracking import LocalFiberTrackingPAMFlow, PFTrackingPAMFlow
from matplotlib.image import imread
from nibabel.affines import voxel_sizes
from numpy.testing import assert_allclose, assert_array_equal
from phantom import OBLIQUE, SHAPE, angles, brain_mask, bundles, read, write_scan

import dipy_ebp
from dipy_ebp import EBPFit, EBPModel, Status
from dipy_ebp.io import load_scan
from dipy_ebp.workflow import ReconstEBPFlow


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    data = bundles()[0].astype(np.float32)
    data[13, 0, 0], data[13, 0, 1, 5] = 0, np.nan
    # A name that a wildcard, Matplotlib's mathtext or JSON could mistake for its own.
    folder = tmp_path_factory.mktemp("scan") / "a [1] $x^$ 脳"
    return write_scan(folder, OBLIQUE, data=data)


@pytest.fixture(scope="module")
def out(files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    ReconstEBPFlow().run(*files, off_grid=True, num_threads=2, out_dir=folder)
    return folder


def test_files_do_not_depend_on_the_number_of_threads(files, tmp_path):
    for count in 1, 3:
        options = {"mrtrix": True, "off_grid": True, "num_threads": count}
        ReconstEBPFlow().run(*files, out_dir=tmp_path / str(count), **options)
    record = json.loads((tmp_path / "1/ebp_record.json").read_text())
    for name in set(record["outputs"]) - {"ebp_record.json"}:
        one, three = ((tmp_path / count / name).read_bytes() for count in "13")
        assert one == three, name


def test_result_is_that_of_the_python_api(files, out):
    data, affine, gtab, mask = load_scan(*files[:3], mask=files.mask)
    with pytest.warns(UserWarning, match="flagged"):
        fit = EBPModel.from_data(gtab, data, mask=mask).fit(
            data, mask=mask, spatial=True, voxel_size=voxel_sizes(affine), n_jobs=1
        )
    assert_array_equal(EBPFit.load(out / "ebp_fit.npz").predict(), fit.predict())
    pam = load_pam(out / "peaks.pam5")
    assert_array_equal(pam.peak_dirs, fit.peak_dirs)
    assert_array_equal(pam.affine, affine)
    expected = {
        "peaks_dirs": fit.peak_dirs.reshape(*SHAPE, 15),
        "peaks_values": fit.peak_values,
        "densities": fit.densities,
        "relative_densities": fit.relative_densities,
        "bias_field": fit.bias_field,
        "shm": fit.shm_coeff,
        "n_fascicles": fit.n_fascicles,
        "fascicle_fraction": fit.fractions.sum(axis=-1),
        "isotropic_fractions": fit.isotropic_fractions,
        "ad": fit.ad,
        "rd": fit.rd,
        "dispersion_wide": fit.dispersion[..., 0],
        "dispersion_narrow": fit.dispersion[..., 1],
        "fan_dirs": fit.fan_dirs.reshape(*SHAPE, 15),
        "s0": fit.S0,
        "sigma": fit.sigma,
        "rmse": fit.rmse,
        "status": fit.status,
        "probabilities": fit.probabilities,
        "cone_angles": fit.cone_angles,
        "stopping_map": fit.stopping_map,
        "n_outliers": fit.outliers.sum(axis=-1),
    }
    assert len(list(out.glob("*.nii.gz"))) == len(expected)
    for name, values in expected.items():
        assert_allclose(read(out / f"{name}.nii.gz"), values, rtol=1e-6, atol=1e-12)
    assert fit.status[0, 0, 0] == Status.OUTSIDE_MASK


def test_pam_is_what_dipy_would_save_but_small(out, tmp_path):
    pam = EBPFit.load(out / "ebp_fit.npz").to_pam(
        affine=load_pam(out / "peaks.pam5").affine
    )
    pam.shm_coeff = pam.shm_coeff.astype(np.float32).astype(float)
    save_pam(tmp_path / "plain.pam5", pam)
    with (
        h5py.File(out / "peaks.pam5") as ours,
        h5py.File(tmp_path / "plain.pam5") as plain,
    ):
        assert dict(ours.attrs) == dict(plain.attrs)
        assert ours["pam"].keys() == plain["pam"].keys()
        for name, values in plain["pam"].items():
            assert_array_equal(ours["pam"][name][:], values[:], strict=True)
        stored = (file["pam/shm_coeff"].id.get_storage_size() for file in (ours, plain))
        assert next(stored) < next(stored) / 2


def test_maps_have_the_scans_geometry(files, out):
    scan = nib.load(files.dwi).header
    for path in out.glob("*.nii.gz"):
        header = nib.load(path).header
        assert header["qform_code"] == header["sform_code"] == 1
        assert_array_equal(header.get_sform(), scan.get_sform())
        assert_allclose(header.get_qform(), scan.get_qform(), atol=1e-6)
        assert header.get_xyzt_units()[0] == "mm"


def test_record_tells_what_was_done(files, out):
    record = json.loads((out / "ebp_record.json").read_text())
    assert record["versions"]["dipy_ebp"] == dipy_ebp.__version__
    assert record["inputs"]["dwi"] == str(files.dwi)
    assert record["scan"]["bvec_frame"] == "fsl" and record["settings"]["off_grid"]
    assert record["voxels"]["in_mask"] == brain_mask().sum()
    assert record["neighbours_used"] and not record["spoiled"]["slices"]
    flagged = {name: n for name, n in record["voxels"]["flagged"].items() if n}
    assert flagged == {"NO_SIGNAL": 1, "MISSING_SAMPLES": 1}
    assert not any("b-vectors" in warning for warning in record["warnings"])
    assert sorted(record["outputs"]) == sorted(path.name for path in out.iterdir())


def test_sheet_shows_coloured_fascicles(out):
    picture = imread(out / "ebp_qc.png")[..., :3]
    top = picture[: len(picture) // 2]
    assert (np.ptp(top, axis=-1) > 0.3).mean() > 0.001


def save(values, path):
    nib.Nifti1Image(values.astype(np.float32), OBLIQUE).to_filename(path)
    return path


def seeds(folder):
    inside = bundles()[1].any(axis=-1) & brain_mask()
    chosen = inside & (np.random.default_rng(0).random(SHAPE) < 0.05)
    return save(chosen, folder / "seeds.nii")


def errors_and_lengths(path):
    tracks = nib.streamlines.load(path).streamlines
    assert len(tracks) >= 10
    chords = np.array([track[-1] - track[0] for track in tracks])
    truth = bundles()[1]
    axes = np.unique(truth[truth.any(axis=-1)], axis=0) @ OBLIQUE[:3, :3].T
    errors = angles(chords[:, None], axes).min(axis=1)
    return np.median(errors), np.median(np.linalg.norm(chords, axis=1))


@pytest.mark.parametrize(
    ("pam", "method", "most"),
    [
        ("peaks", "eudx", 5),
        ("peaks_off_grid", "eudx", 1),
        ("peaks", "deterministic", 5),
        ("peaks", "closestpeaks", 5),
        ("peaks", "probabilistic", 12),
        ("peaks", "ptt", 12),
    ],
)
def test_dipy_track_follows_the_bundles(out, tmp_path, pam, method, most):
    LocalFiberTrackingPAMFlow().run(
        out / f"{pam}.pam5",
        out / "stopping_map.nii.gz",
        seeds(tmp_path),
        stopping_thr=0.25,
        tracking_method=method,
        nbr_threads=1,
        out_dir=tmp_path,
        out_tractogram="tracks.trk",
    )
    error, length = errors_and_lengths(tmp_path / "tracks.trk")
    assert error < most and length > 15


def test_pft_follows_the_bundles_from_the_harmonics(out, tmp_path):
    fit = EBPFit.load(out / "ebp_fit.npz")
    white = fit.stopping_map > 0.25
    csf = ~white & (fit.isotropic_fractions[..., 2] > 0.5)
    maps = np.array([white, ~white & ~csf, csf], dtype=float)
    tissues = CmcStoppingCriterion.from_pve(*maps, step_size=0.5, average_voxel_size=2)
    starts = seeds_from_mask(read(seeds(tmp_path)), OBLIQUE)
    tracks = pft_tracking(
        starts, tissues, OBLIQUE, sh=fit.shm_coeff, step_size=0.5, random_seed=1
    )
    tractogram = nib.streamlines.Tractogram(list(tracks), affine_to_rasmm=np.eye(4))
    nib.streamlines.save(tractogram, tmp_path / "tracks.tck")
    error, length = errors_and_lengths(tmp_path / "tracks.tck")
    assert error < 12 and length > 15


def test_dipy_track_pft_follows_the_bundles(out, tmp_path):
    white = bundles()[1].any(axis=-1) & brain_mask()
    tissues = {"wm": white, "gm": ~white, "csf": np.zeros(SHAPE)}
    PFTrackingPAMFlow().run(
        out / "peaks.pam5",
        *(save(values, tmp_path / f"{name}.nii") for name, values in tissues.items()),
        seeds(tmp_path),
        nbr_threads=1,
        out_dir=tmp_path,
        out_tractogram="tracks.trk",
    )
    error, length = errors_and_lengths(tmp_path / "tracks.trk")
    assert error < 12 and length > 15
