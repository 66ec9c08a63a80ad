"""A whole study: many scans, one prior, one table, and folders that others use."""

import csv
import dataclasses
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.workflows.reconst import ReconstDtiFlow
from numpy.testing import assert_allclose
from phantom import RAS, SHAPE, bundles, read, write_qsiprep, write_scan
from shell import contents

from dipy_ebp import EBPFit, Prior
from dipy_ebp.io import load_prior, save_prior

pytestmark = pytest.mark.usefixtures("no_sheet")

SLAB = np.indices(SHAPE)[2] == 2
PATTERNS = [f"*/{name}" for name in ("dwi.nii.gz", "*.bval", "*.bvec", "mask.*")]


def record_in(folder, prefix=""):
    return json.loads(Path(folder, f"{prefix}ebp_record.json").read_text())


def table_in(folder):
    with Path(folder, "ebp_study.tsv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def test_bad_and_incomplete_scans_do_not_stop_the_rest(command, tmp_path):
    names = "=cut", "done", "good", "no mask", "no scan"
    cut, done, _, unmasked, lost = (write_scan(tmp_path / n, mask=SLAB) for n in names)
    cut.dwi.write_bytes(cut.dwi.read_bytes()[:5000])
    unmasked.mask.unlink()
    lost.dwi.unlink()
    assert "would write the same files" in command(*PATTERNS)[0]
    options = "--no_calibration", "--out_strat", "append", "--out_dir", "ebp"
    assert command(*done, *options)[0] == 0
    code, log = command(*PATTERNS, *options)
    assert "3 of 5 scans failed" in code and "no mask" in code and "no scan" in code
    assert "truncated" in log and "Skipping done" in log and "Traceback" not in log
    assert sorted(path.parent.name for path in tmp_path.glob("*/ebp")) == list(
        names[1:3]
    )
    assert all("good" in path for path in record_in("good/ebp")["inputs"].values())
    rows = table_in(tmp_path)
    assert [row["result"] == "failed" for row in rows] == [
        True,
        False,
        False,
        True,
        True,
    ]
    assert rows[0]["scan"].startswith("'=cut") and "truncated" in rows[0]["messages"]
    assert rows[1]["snr"] == rows[2]["snr"] != "n/a"


def test_qsiprep_study_from_one_line_and_its_noisy_scan_stands_out(command, tmp_path):
    names = "sub-1_ses-1_run-1", "sub-1_ses-1_run-2", "sub-10_ses-1", "sub-2_ses-1"
    for name, noise in zip(names, (1, 2, 3, 40), strict=True):
        data = bundles()[0] + np.random.default_rng(0).normal(0, noise, (*SHAPE, 32))
        write_qsiprep(tmp_path / "qsiprep", name, data=np.abs(data), mask=SLAB)
    pattern = "qsiprep/sub-*/ses-*/dwi/*_desc-preproc_dwi.nii.gz"
    options = "--out_strat append --out_dir ebp --mix_names --no_calibration"
    code, log = command(pattern, *options.split())
    assert code == 0 and "residual_pct" in log
    for name in names:
        (path,) = tmp_path.glob(f"qsiprep/*/*/dwi/ebp/{name}_*ebp_record.json")
        inputs = json.loads(path.read_text())["inputs"]
        assert len(inputs) == 4 and all(f"{name}_" in file for file in inputs.values())
    rows = table_in("qsiprep")
    assert ["snr" in row["unusual"] for row in rows] == [False, False, False, True]


def test_study_shares_a_prior_and_a_reference_but_not_its_noise(command, tmp_path):
    for name, gain in ("a", 1), ("b", 1), ("c", 3):
        write_scan(tmp_path / name, data=gain * bundles()[0], mask=SLAB)
    assert command(*PATTERNS, "--learn_prior", "study/prior.json")[0] == 0
    assert not list(tmp_path.rglob("*.pam5"))
    assert "--force" in command(*PATTERNS, "--learn_prior", "study/prior.json")[0]
    shared = load_prior("study/prior.json")
    assert shared != Prior() and shared.sigma is None

    options = "--prior study/prior.json --mrtrix --out_strat append --out_dir ebp"
    code, log = command(
        "[ac]/dwi.nii.gz", "--mask_files", "a/mask.nii.gz", *options.split()
    )
    assert code == 0 and log.count("times the shared reference") == 1
    first, second = (
        EBPFit.load(f"{name}/ebp/ebp_fit.npz").model.prior for name in "ac"
    )
    assert first.dispersion == second.dispersion == shared.dispersion
    assert first.fascicle_counts == shared.fascicle_counts != Prior().fascicle_counts
    assert second.sigma[0] == pytest.approx(3 * first.sigma[0], rel=0.05)
    references = record_in("a/ebp")["references"]
    assert references["used"] == record_in("c/ebp")["references"]["used"]
    assert references["used"]["wm"] == pytest.approx(references["own"]["wm"], rel=0.02)
    dim, bright = (read(f"{name}/ebp/mrtrix/fod.nii.gz")[..., 0].sum() for name in "ac")
    assert_allclose(bright, 3 * dim, rtol=0.02)


def test_prior_file(tmp_path):
    path, prior = (
        tmp_path / "prior.json",
        Prior(dispersion=(12.5, 2), fascicle_counts=(4, 3, 2, 1)),
    )
    own = {"sigma": (3, 1), "noise_inflation": 2, "outlier_rate": 0.1}
    save_prior(path, dataclasses.replace(prior, **own))
    assert load_prior(path) == prior
    content = json.loads(path.read_text())
    path.write_text(json.dumps({**content, "prior": {"fanning": 3}}), "utf-16")
    assert load_prior(path) == Prior(fanning=3)
    for change, message in (
        ({"version": 3}, "update dipy_ebp"),
        ({"prior": {"faning": 3}}, "'faning' is misspelt"),
        ({"prior": {"fanning": -3}}, "fanning must be"),
        ({"prior": {"fascicle_counts": [1, 2]}}, "four numbers"),
        ({"references": {"wm": 0}}, "must be positive"),
    ):
        path.write_text(json.dumps(content | change))
        with pytest.raises(ValueError, match=f"prior.json: .*{message}"):
            load_prior(path)


def test_folder_is_shared_with_dipy_fit_dti(command, tmp_path):
    files, out = write_scan(tmp_path / "scan", mask=SLAB), tmp_path / "out"
    ReconstDtiFlow().run(*map(str, files), out_dir=str(out), save_metrics=["ad", "rd"])
    before, options = contents(out), ("--no_calibration", "--out_dir", out)
    for force in [], ["--force"]:
        code, _ = command(*files, *options, *force)
        assert "ad.nii.gz" in code and "--out_prefix" in code and "\n" not in code
    assert command(*files, *options, "--out_prefix", "ebp_")[0] == 0
    assert before.items() < contents(out).items() and (out / "ebp_ad.nii.gz").exists()
    (out / "ebp_ad.nii.gz").write_bytes(before["ad.nii.gz"])
    assert "ebp_ad.nii.gz" in command(*files, *options, "--out_prefix", "ebp_")[0]


def test_leftovers_are_not_taken_for_results(command, tmp_path):
    run = *write_scan(tmp_path / "scan", mask=SLAB), "--no_calibration"
    assert command(*run, "--mrtrix")[0] == 0
    assert "earlier run" in command(*run, "--wm_reference", "700", "--force")[1]
    before = read("mrtrix/fod.nii.gz")[..., 0].max()
    assert command(*run, "--wm_reference", "700", "--mrtrix")[0] == 0
    own = record_in(".")["references"]["own"]["wm"]
    assert_allclose(read("mrtrix/fod.nii.gz")[..., 0].max(), before * own / 700, 1e-5)


def as_from_release(folder, release, *absent):
    record = record_in(folder)
    record["versions"]["dipy_ebp"] = release
    for name in absent:
        record["outputs"].remove(name)
        Path(folder, name).unlink()
    Path(folder, "ebp_record.json").write_text(json.dumps(record))


def test_whole_results_of_another_release_are_kept_and_marked(command, tmp_path):
    write_scan(tmp_path / "scan", mask=SLAB)
    run = *PATTERNS, "--no_calibration"
    assert command(*run, "--voxelwise")[0] == 0
    assert "another value of --voxelwise" in command(*run)[0]
    as_from_release(".", "9.0")
    code, log = command(*run, "--voxelwise")
    assert code == 0 and "Skipping" in log and "by release 9.0" in log
    assert "release 9.0" in table_in(".")[0]["messages"]
    assert "another release (9.0). Add --force" in command(*run, "--off_grid")[0]


def test_study_does_not_mix_densities_with_and_without_the_field(command, tmp_path):
    for name in "ab":
        write_scan(tmp_path / name, mask=SLAB)
    run = *PATTERNS, "--no_calibration", "--out_strat", "append", "--out_dir", "ebp"
    assert command(*run, "--mrtrix")[0] == 0
    as_from_release("a/ebp", "0.3.0", "bias_field.nii.gz")
    code, log = command(*run, "--mrtrix")
    assert "1 of 2 scans failed" in code and "another release (0.3.0)" in log
    assert command(*run, "--mrtrix", "--force")[0] == 0


@pytest.mark.parametrize(("version", "cautions"), [(1, 1), (2, 0)])
def test_only_a_first_format_prior_lacks_a_density(
    command, tmp_path, version, cautions
):
    path = Path(__file__).parents[1] / "data" / f"prior_version_{version}.json"
    content = json.loads(path.read_text())
    assert load_prior(path).dispersion == tuple(content["prior"]["dispersion"])
    files = write_scan(tmp_path / "scan", data=1.2 * bundles()[0], mask=SLAB)
    code, log = command(*files, "--prior", path, "--mrtrix")
    assert code == 0 and log.count("signal at b=0, and no density") == cautions
    assert ("no density" in log) == bool(cautions)
    # The file was learned from this phantom at its own brightness.
    bundle = SLAB & bundles()[1].any(axis=-1)
    integrals = read("mrtrix/fod.nii.gz")[bundle, 0] * np.sqrt(4 * np.pi)
    assert np.median(integrals) == pytest.approx(1.2, rel=0.06)


def test_only_the_same_job_is_done(command, tmp_path):
    write_scan(tmp_path / "old", mask=SLAB)
    options = ["--no_calibration", "--out_strat", "append", "--out_dir", "ebp"]
    assert command(*PATTERNS, *options)[0] == 0
    shutil.move("old", "moved")
    assert "Skipping" in command(*PATTERNS, *options)[1]
    assert "another value of --sigma" in command(*PATTERNS, *options, "--sigma", "9")[0]
    Path("moved/ebp/shm.nii.gz").unlink()
    assert (
        command(*PATTERNS, *options)[0] == 0 and Path("moved/ebp/shm.nii.gz").exists()
    )
    nib.Nifti1Image(bundles()[0] // 2, RAS).to_filename("moved/dwi.nii.gz")
    assert "another dwi file" in command(*PATTERNS, *options)[0]
    Path("moved/ebp/ebp_record.json").write_text("{")
    assert "record is damaged" in command(*PATTERNS, *options)[0]
