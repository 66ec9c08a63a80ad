"""Which files each scan gets, from wildcards or from beside it."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from phantom import BVALS, BVECS, RAS, brain_mask, bundles, write_qsiprep, write_scan

from dipy_ebp._command.study.pairing import pair_files
from dipy_ebp.io import load_scan

# The patterns of the scans and the masks, and how subject {0} names each.
LAYOUTS = [
    "sub*.nii.gz sub*_mask.nii sub{0}.nii.gz sub{0}_mask.nii",
    "*.nii.gz *_mask.nii.gz s{0}.nii.gz s{0}_mask.nii.gz",
    "*_dwi.nii *.mif s{0}_dwi.nii s{0}_dwi.mif",
    "*/dwi.nii masks/sub-*.nii sub-{0}/dwi.nii masks/sub-{0}.nii",
    "sub-*/dwi.nii sub-*/*.mif sub-{0}/dwi.nii sub-{0}/bet.mif",
    "sub-*/sub-*_dwi.nii sub-*/mask.* sub-{0}/sub-{0}_dwi.nii sub-{0}/mask.mif",
    "site*/sub*.nii masks/sub*.nii site2/sub{0}.nii masks/sub{0}.nii",
    "ses-*/sub-*.nii sub-*/ses-*.nii ses-2/sub-{0}.nii sub-{0}/ses-2.nii",
    "dwi[0-9]*.nii ./mask?*.nii dwi{0}.nii mask{0}.nii",
]
SUBJECTS = st.sets(st.sampled_from(["1", "10", "2", "01", "1b", "1_2"]), min_size=1)


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def pair(folder, dwi, mask):
    found = pair_files({"dwi": f"{folder}/{dwi}", "mask": f"{folder}/{mask}"})
    return {files["dwi"]: files["mask"] for files in found.complete}, found.incomplete


@pytest.mark.parametrize("layout", LAYOUTS)
@given(scanned=SUBJECTS, masked=SUBJECTS)
def test_nobody_gets_anothers_file(tmp_path_factory, layout, scanned, masked):
    folder, (*patterns, dwi, mask) = tmp_path_factory.mktemp("study"), layout.split()
    touch(folder, *map(dwi.format, scanned), *map(mask.format, masked))
    pairs, incomplete = pair(folder, *patterns)
    both = scanned & masked
    assert pairs == {folder / dwi.format(s): folder / mask.format(s) for s in both}
    named = [*map(dwi.format, scanned - both), *map(mask.format, masked - both)]
    assert set(incomplete) == {folder / name for name in named}


def test_sessions_share_a_subjects_mask_but_runs_do_not_share_theirs(tmp_path):
    scans = [f"sub-{a}/ses-{b}/dwi.nii" for a in (1, 2) for b in (1, 2)]
    touch(tmp_path, *scans, "sub-1/mask.nii", "sub-2/mask.nii")
    pairs, _ = pair(tmp_path, "sub-*/ses-*/dwi.nii", "sub-*/mask.nii")
    assert pairs == {tmp_path / s: tmp_path / s[:5] / "mask.nii" for s in scans}
    touch(tmp_path, "a/run1.nii", "a/run2.mif", "b/run1.nii", "b/run1.mif")
    pairs, incomplete = pair(tmp_path, "?/*.nii", "?/*.mif")
    assert list(pairs) == [tmp_path / "b/run1.nii"] and len(incomplete) == 2


def test_two_candidates_are_not_chosen_between(tmp_path):
    touch(tmp_path, "a/dwi.nii", "a/old.mif", "a/new.mif")
    pairs, incomplete = pair(tmp_path, "*/dwi.nii", "*/*.mif")
    assert not pairs and "matches both" in incomplete[tmp_path / "a/dwi.nii"]


def test_mixed_names_keep_scans_in_one_folder_apart(command, tmp_path, no_sheet):
    files = write_scan(tmp_path, mask=np.zeros(brain_mask().shape))
    for name in "ab":
        shutil.copy(files.dwi, f"{name}.nii.gz")
    options = "--mix_names", "--no_calibration", "--out_dir", "out"
    assert command("?.nii.gz", *files[1:], *options)[0] == 0
    names = sorted(path.name for path in tmp_path.glob("out/*s0.nii.gz"))
    assert names == [f"{name}_dwi_dwi_mask__s0.nii.gz" for name in "ab"]


def test_qsipreps_files_are_found_and_not_mirrored(tmp_path):
    files = write_qsiprep(tmp_path, "sub-1_ses-1")
    scan = load_scan(files.dwi)
    assert_allclose(scan.gtab.bvecs, BVECS, atol=1e-6)
    assert_array_equal(scan.mask, brain_mask())

    table = files.bvals.with_suffix(".b")
    np.savetxt(table, np.column_stack([BVECS[:, ::-1], BVALS]))
    with pytest.raises(ValueError, match="dwi.b: the table differs from"):
        load_scan(files.dwi)
    table.unlink()
    with pytest.warns(UserWarning, match="QSIPrep .* --bvec_frame voxel"):
        load_scan(files.dwi)
    files.bvecs.unlink()
    with pytest.raises(FileNotFoundError, match="found no gradient table"):
        load_scan(files.dwi)


def test_mask_is_made_saved_and_read_alike(command, tmp_path, no_sheet):
    data = np.pad(bundles()[0], [(6, 6)] * 3 + [(0, 0)]).astype(np.float32)
    head = data[..., 0] > 0
    data += np.random.default_rng(0).rayleigh(10, data.shape)
    data[0, 0, 0, 3] = np.nan
    files = write_scan(tmp_path, data=data)
    assert command("--no_calibration", files.dwi)[0] == 0
    image = nib.load(tmp_path / "ebp_mask.nii.gz")
    mask = image.get_fdata() > 0
    assert mask[8:-8, 8:-8, 8:-8].all() and not mask[~head].any()
    assert_array_equal(image.affine, RAS)
    scan = load_scan(files.dwi)
    assert_array_equal(scan.mask, mask)
    assert_allclose(scan.gtab.bvecs, BVECS, atol=1e-6)
