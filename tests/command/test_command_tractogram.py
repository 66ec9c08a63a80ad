"""The command's tractogram, and its picture."""

import json
import zipfile

import nibabel as nib
import numpy as np
import pytest
from densities import mrtrix
from dipy.io.streamline import load_tractogram
from matplotlib.figure import Figure
from matplotlib.image import imread
from numpy.testing import assert_allclose
from phantom import OBLIQUE, RAS, SHAPE, angles, brain_mask, bundles, read, write_scan
from scipy.ndimage import binary_dilation
from scipy.spatial import KDTree
from shell import needs_mrtrix

from dipy_ebp.plot._streamlines import draw_slabs, sample_segments

QUICK = "--no_calibration", "--voxelwise"


def tracking(ending, n_seeds=200):
    return *QUICK, "--tractogram", ending, "--n_seeds", n_seeds


@pytest.mark.parametrize(("ending", "flip"), [("trk", 0), ("trx", 1), ("tck", 1)])
def test_streamlines_run_along_the_bundles(command, tmp_path, no_sheet, ending, flip):
    # The bundles reach the faces of the volume, beyond which DIPY refuses a point.
    files = write_scan(tmp_path, OBLIQUE, flip=flip, mask=np.ones(SHAPE))
    code, log = command(*files, *tracking(ending))
    assert code == 0
    reference = str(files.dwi) if ending == "tck" else "same"
    tractogram = load_tractogram(f"tractogram.{ending}", reference)
    assert_allclose(tractogram.affine, nib.load(files.dwi).affine, atol=1e-5)
    assert 190 < len(tractogram) <= 200
    record = json.loads((tmp_path / "ebp_record.json").read_text())
    assert record["streamlines"] == len(tractogram)
    assert f"Streamlines: {len(tractogram)}." in log
    if ending == "trx":
        members = zipfile.ZipFile("tractogram.trx").namelist()
        assert members == ["header.json", "offsets.uint64", "positions.3.float32"]

    to_voxels, truth = np.linalg.inv(OBLIQUE), bundles()[1]
    lines = [nib.affines.apply_affine(to_voxels, s) for s in tractogram.streamlines]
    chords = np.array([line[-1] - line[0] for line in lines])
    white = truth.any(axis=-1)
    gaps, nearest = KDTree(np.argwhere(white)).query([s.mean(axis=0) for s in lines])
    axes = truth[white][nearest]
    assert np.mean((gaps < 1) & (angles(chords, axes) < 3)) > 0.95
    assert len(np.unique(axes, axis=0)) == 3
    assert np.median(np.linalg.norm(chords, axis=1)) > 10


@needs_mrtrix
def test_mrtrix_lays_the_tractogram_over_the_bundles(command, tmp_path, no_sheet):
    command(*write_scan(tmp_path, OBLIQUE), *tracking("tck"))
    mrtrix("tckmap tractogram.tck -template mask.nii.gz -precise map.nii", tmp_path)
    lengths = read(tmp_path / "map.nii")
    white = bundles()[1].any(axis=-1)
    assert np.mean(lengths[white & brain_mask()] > 0) > 0.9
    assert lengths[binary_dilation(white)].sum() > 0.99 * lengths.sum()


def test_a_finished_tractogram_is_kept_and_made_alike(command, tmp_path, no_sheet):
    files, path = write_scan(tmp_path), tmp_path / "tractogram.trk"
    assert command(*files, *QUICK)[0] == 0
    assert command(*files, *tracking("trk"))[0] == 0
    first = path.read_bytes()
    assert "Skipping" in command(*files, *tracking("trk"))[1]
    assert "Skipping" in command(*files, *QUICK)[1]
    assert "value of --n_seeds (200)" in command(*files, *tracking("trk", 300))[0]
    assert command(*files, *tracking("trk"), "--force", "--num_threads", 2)[0] == 0
    assert path.read_bytes() == first


@pytest.mark.parametrize("ending", ["trk", "trx", "tck"])
def test_no_white_matter_gives_empty_files(command, tmp_path, no_sheet, ending):
    files = write_scan(tmp_path, mask=np.zeros(SHAPE))
    code, log = command(*files, *tracking(ending), "--bedpostx")
    assert code == 0 and "The tractogram is empty" in log
    assert len(load_tractogram(f"tractogram.{ending}", str(files.dwi))) == 0
    assert not read(tmp_path / "bedpostx/merged_f1samples.nii.gz").any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--tractogram", "out.trk"), "must name a format"),
        (("--n_seeds", 10), "no use without tractogram"),
        (("--tractogram", "trk", "--n_seeds", 0), "n_seeds must be a positive"),
        (("--tractogram", "trk", "--algorithm", "published"), "no stopping map"),
        (("--bedpostx", "--algorithm", "published"), "no stopping map"),
    ],
)
def test_bad_option_is_refused_before_reading(command, options, message):
    assert message in command("absent.nii", *options)[0]


def test_tck_needs_an_orientation(command, tmp_path):
    files = write_scan(tmp_path)
    nib.Nifti1Image(bundles()[0], None).to_filename(files.dwi)
    assert "leave out --tractogram tck" in command(files.dwi, *tracking("tck"))[0]


def test_sheet_ends_with_the_streamlines(command, tmp_path):
    assert command(*write_scan(tmp_path, RAS), *tracking("trk"))[0] == 0
    sheet = imread(tmp_path / "ebp_qc.png")[..., :3]
    assert sheet.shape[0] > 1.25 * sheet.shape[1]
    for panel in np.array_split(sheet[-700:], 3, axis=1):
        assert np.mean(np.ptp(panel, axis=-1) > 0.2) > 0.005


def test_slabs_show_a_streamline_in_its_place_and_colour():
    along = np.linspace(-20, 20, 41)[:, None]
    lines = [[10, -30, 5] + along * axis for axis in np.eye(3)]
    panels = Figure().subplots(1, 3)
    draw_slabs(panels, sample_segments(lines))
    for ax, plane in zip(panels, [[1, 2], [0, 2], [0, 1]], strict=True):
        [drawn] = ax.collections
        ends, hues = np.array(drawn.get_segments()), drawn.get_colors()[:, :3].argmax(1)
        for way, hue in enumerate(plane):
            places = ends[hues == hue].reshape(-1, 2) - np.take([10, -30, 5], plane)
            assert_allclose(np.ptp(places[:, way]), 40)
            assert_allclose(places[:, 1 - way], 0)


def test_slabs_of_no_streamlines_say_so():
    panels = Figure().subplots(1, 3)
    draw_slabs(panels, sample_segments([np.zeros((1, 3)), np.ones((2, 3))]))
    assert panels[1].get_title() == "There are no streamlines."
