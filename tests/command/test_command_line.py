"""The command as a shell runs it: options, many scans, and failures."""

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
from shell import contents

from dipy_ebp import EBPFit, Prior, __version__
from dipy_ebp._command.folders import check_writable
from dipy_ebp._core.atomic import replacing_all

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX processes")


@pytest.fixture
def files(tmp_path):
    return write_scan(tmp_path / "scan")


def test_help_and_version(command):
    code, text = command("--help")
    assert code == 0 and "--bvec_frame" in text and "--force" in text
    assert command("--version") == (0, f"dipy_ebp {__version__}\n")


def test_help_does_not_wait_for_the_solver_or_the_plots():
    program = "import sys, dipy_ebp.workflow; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True)
    assert not {"numba", "matplotlib"} & set(modules.split())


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


def test_force_and_a_sigma_map(command, files, tmp_path, no_sheet):
    out = tmp_path / "out"
    assert command(*files, "--off_grid", "--out_dir", out)[0] == 0
    before = contents(out)
    (out / ".partial-0123abcd-peaks.pam5").write_text("a killed run's")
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--bvec_frame world", "bvec_frame must be"),
        ("--b0_threshold -1", "b0_threshold must be"),
        ("--sigma 0", "sigma must be positive"),
        ("--sigma absent.nii", "absent.nii: no such file"),
        ("--wm_reference 0", "wm_reference must be positive"),
        ("--prior absent.json", "absent.json: No such file"),
        ("--prior scan/dwi.bval", "dwi.bval: cannot read this as a prior"),
        ("--learn_prior scan/dwi.bval --force", "cannot read this as a prior"),
        ("--learn_prior p.json --no_calibration", "cannot go with"),
        ("--out_prefix a/b", "cannot hold a folder"),
        ("fifth.nii", "Put wildcards in quotes"),
        ("--sh_order_max 7", "even integer"),
        ("--algorithm paper", "algorithm must be"),
        ("--algorithm published --sigma 3", "takes no sigma"),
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


def test_unwritable_folder_is_tried_once(tmp_path, monkeypatch):
    """On Windows, tempfile would answer this refusal by trying again for ever."""
    attempts = []

    def refuse(*arguments, **_):
        attempts.append(arguments)
        raise PermissionError(13, "Access is denied")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="is denied"):
        patch.setattr(Path, "open", refuse)
        check_writable([tmp_path / "out/file"])
    assert len(attempts) == 1


def test_failed_set_of_drafts_leaves_nothing_new(tmp_path):
    paths = {"old": tmp_path / "old", "new": tmp_path / "a/b/new"}
    paths["old"].write_text("earlier")
    with pytest.raises(FileNotFoundError), replacing_all(paths) as drafts:
        drafts["old"].write_text("later")  # and the other is never written
    assert contents(tmp_path) == {"old": b"earlier"}


def start(files, out, threads, prelude=""):
    out.mkdir()
    for name in "peaks.pam5", "shm.nii.gz", "ebp_record.json":
        (out / name).write_text("earlier")
    program = f"from dipy_ebp.workflow import main\n{prelude}\nmain()"
    options = ["--force", "--num_threads", threads, "--out_dir", out]
    return contents(out), subprocess.Popen(
        [sys.executable, "-c", program, *files, *options],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


@posix_only
@pytest.mark.parametrize("threads", ["1", "2"])
def test_running_out_of_space_is_one_line_and_costs_nothing(files, tmp_path, threads):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000,) * 2)"
    before, process = start(files, tmp_path / "out", threads, limit)
    errors = process.communicate()[1]
    assert process.returncode == 1 and "Traceback" not in errors
    assert "could not be written" in errors.splitlines()[-1]
    assert contents(tmp_path / "out") == before


@posix_only
@pytest.mark.parametrize("ending", ["trk", "tck", "trx"])
def test_no_space_for_the_tractogram_is_one_line_and_keeps_the_fit(
    command, files, monkeypatch, no_sheet, ending
):
    import resource

    def track(*_, **__):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        return 100 * [np.zeros((200, 3))]

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    monkeypatch.setattr("dipy_ebp.tracking.track", track)
    try:
        code, log = command(*files, "--voxelwise", "--tractogram", ending)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "tractogram output failed: File too large. The fit" in code
    assert "Traceback" not in log and EBPFit.load("ebp_fit.npz").shape == SHAPE
    assert not list(Path().glob("*tractogram*"))


@posix_only
@pytest.mark.parametrize(
    ("name", "threads"),
    [("SIGKILL", "1"), ("SIGTERM", "1"), ("SIGTERM", "2"), ("SIGINT", "2")],
)
def test_kill_while_writing_costs_nothing(files, tmp_path, name, threads):
    out = tmp_path / "out"
    # A job that a shell starts in the background inherits an order to ignore Ctrl-C.
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    before, process = start(files, out, threads, heed)
    while process.poll() is None and not list(out.glob(".*shm.nii.gz")):
        time.sleep(0.002)
    process.send_signal(getattr(signal, name))
    process.communicate()
    assert process.returncode != 0
    after = contents(out)
    if name == "SIGKILL":
        after = {file: after[file] for file in after if not file.startswith(".")}
    assert after == before
