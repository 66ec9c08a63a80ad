"""The command as a shell runs it: options, many scans, and failures."""

import json
import logging
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from phantom import RAS, SHAPE, SIGMA, brain_mask, read, write_scan

from dipy_ebp import EBPFit, Prior, __version__
from dipy_ebp._command.drafts import replacing_all
from dipy_ebp._command.jobs import plan_jobs
from dipy_ebp.workflow import main

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX processes")


@pytest.fixture
def files(tmp_path):
    return write_scan(tmp_path / "scan")


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command in this process; return its exit value and its log."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(*arguments):
        words = ["dipy_fit_ebp", "--num_threads", "1", *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", words)
        try:
            main()
        except SystemExit as stop:
            return stop.code, capsys.readouterr().out
        return 0, capsys.readouterr().out

    yield run
    for handler in logging.root.handlers:
        handler.close()
    logging.getLogger("dipy_ebp").setLevel(logging.NOTSET)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_help_and_version(command):
    code, text = command("--help")
    assert code == 0 and "--bvec_frame" in text and "--force" in text
    assert command("--version") == (0, f"dipy_ebp {__version__}\n")


def test_options_reach_the_model_and_the_wrong_frame_is_named(command, files, tmp_path):
    options = "--no_calibration --no_noise_floor --sh_order_max 4 --sigma 12"
    options += " --bvec_frame voxel --engine serial --log_file log.txt"
    assert command(*files, *options.split()) == (0, "")
    model = EBPFit.load(tmp_path / "ebp_fit.npz").model
    assert (model.prior, model.noise_floor, model.sigma) == (Prior(), False, 12)
    assert read(tmp_path / "shm.nii.gz").shape == (*SHAPE, 15)
    log = (tmp_path / "log.txt").read_text()
    assert "b-vectors: array axes" in log and "Flagged voxels: none" in log
    assert "x flipped" in log and "--bvec_frame fsl" in log


def test_force_and_a_sigma_map(command, files, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    for name in "peaks.pam5", "peaks_off_grid.pam5", ".partial-0123abcd-peaks.pam5":
        (out / name).write_text("earlier")
    before = contents(out)
    code, log = command(*files, "--out_dir", out)
    assert code == 0 and "--force" in log and contents(out) == before

    sigma = np.random.default_rng(0).uniform(SIGMA, 2 * SIGMA, SHAPE)
    nib.Nifti1Image(sigma, RAS).to_filename("noise.nii")
    options = "--force --sigma noise.nii --log_level WARNING --out_dir out"
    code, log = command(*files, *options.split())
    assert code == 0 and "INFO" not in log and "earlier run" in log
    model = EBPFit.load(out / "ebp_fit.npz").model
    fit = model.fit(read(files.dwi), mask=brain_mask(), sigma=sigma, n_jobs=1)
    assert_allclose(read(out / "sigma.nii.gz"), fit.sigma, rtol=1e-6)
    assert not list(out.glob(".*"))

    code, _ = command(*files, *options.split(), "--sigma", "out/sigma.nii.gz")
    assert "would replace this input" in code


def test_empty_mask_gives_empty_outputs_and_a_warning(command, tmp_path):
    files = write_scan(tmp_path, mask=np.zeros(SHAPE))
    code, log = command(*files, "--mrtrix", "--off_grid")
    assert code == 0 and "mask is empty" in log
    peaks = read(tmp_path / "mrtrix/peaks.nii.gz")
    assert peaks.shape == (*SHAPE, 15) and not peaks.any()


PATTERNS = [f"sub-*/{name}" for name in ("dwi.nii.gz", "*.bval", "*.bvec", "mask.*")]


def test_one_bad_scan_does_not_stop_the_rest(command, tmp_path):
    bad, _, _ = (write_scan(tmp_path / f"sub-{n}") for n in range(3))
    bad.dwi.write_bytes(bad.dwi.read_bytes()[:5000])
    (tmp_path / "sub-1/ebp").mkdir()
    (tmp_path / "sub-1/ebp/peaks.pam5").write_text("earlier")
    code, log = command(*PATTERNS, "--out_strat", "append", "--out_dir", "ebp")
    assert "1 of 3 scans failed" in code
    assert "truncated" in log and "Skipping sub-1" in log and "Traceback" not in log
    assert not (tmp_path / "sub-0/ebp").exists()
    record = json.loads((tmp_path / "sub-2/ebp/ebp_record.json").read_text())
    assert all("sub-2" in path for path in record["inputs"].values())


def test_scans_are_never_mixed_up(command, tmp_path):
    first, _ = (write_scan(tmp_path / f"sub-{n}") for n in range(2))
    assert "would write the same files" in command(*PATTERNS)[0]
    first.mask.unlink()
    assert "cannot be paired" in command(*PATTERNS, "--out_strat", "append")[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bvec_frame world", "bvec_frame must be"),
        ("--b0_threshold -1", "b0_threshold must be"),
        ("--sigma 0", "sigma must be positive"),
        ("--sigma absent.nii", "absent.nii: no such file"),
        ("--sh_order_max 7", "even integer"),
        ("--engine spark", "spark"),
        ("--num_threads 0", "num_threads"),
        ("--out_strat beside", "out_strat must be"),
        ("--out_dir scan/dwi.bval/out", "cannot write to this folder"),
        ("--log_file absent/log.txt", "absent/log.txt"),
    ],
)
def test_bad_option_is_refused_before_reading(command, files, options, message):
    code, log = command(*files, *options.split())
    assert message in code and "\n" not in code and "Loading" not in log


@pytest.mark.skipif(
    os.name != "posix" or os.geteuid() == 0, reason="permissions do not bind this user"
)
def test_read_only_folder_is_found_before_reading(command, files, tmp_path):
    (tmp_path / "locked").mkdir(mode=0o555)
    code, log = command(*files, "--out_dir", "locked/out")
    assert "Permission denied" in code and "Loading" not in log


def test_mixed_names_keep_scans_in_one_folder_apart(tmp_path):
    for name in "a.nii", "b.nii", "t.b", "m.nii.gz":
        (tmp_path / name).touch()
    names = {"dwi": "?.nii", "bvals": "t.b", "bvecs": "t.b", "mask": "m.nii.gz"}
    patterns = {role: tmp_path / name for role, name in names.items()}
    outputs = [job.output("x") for job in plan_jobs(patterns, "out", "absolute", True)]
    assert outputs == [Path("out/a_t_t_m__x"), Path("out/b_t_t_m__x")]


def test_failed_set_of_drafts_leaves_nothing_new(tmp_path):
    paths = {"old": tmp_path / "old", "new": tmp_path / "a/b/new"}
    paths["old"].write_text("earlier")
    with pytest.raises(FileNotFoundError), replacing_all(paths) as drafts:
        drafts["old"].write_text("later")  # and the other is never written
    assert contents(tmp_path) == {"old": b"earlier"}


def start(files, out, prelude=""):
    out.mkdir()
    for name in "peaks.pam5", "shm.nii.gz", "ebp_record.json":
        (out / name).write_text("earlier")
    program = f"from dipy_ebp.workflow import main\n{prelude}\nmain()"
    options = ["--force", "--num_threads", "1", "--out_dir", out]
    return contents(out), subprocess.Popen(
        [sys.executable, "-c", program, *files, *options],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


@posix_only
def test_running_out_of_space_is_one_line_and_costs_nothing(files, tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (900_000,) * 2)"
    before, process = start(files, tmp_path / "out", limit)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "Traceback" not in errors
    assert "could not be written" in errors.splitlines()[-1]
    assert contents(tmp_path / "out") == before


@posix_only
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM"])
def test_kill_while_writing_costs_nothing(files, tmp_path, name):
    out = tmp_path / "out"
    before, process = start(files, out)
    while process.poll() is None and not list(out.glob(".*shm.nii.gz")):
        time.sleep(0.002)
    process.send_signal(getattr(signal, name))
    process.communicate()
    assert process.returncode != 0
    after = contents(out)
    if name == "SIGKILL":
        after = {file: after[file] for file in after if not file.startswith(".")}
    assert after == before
