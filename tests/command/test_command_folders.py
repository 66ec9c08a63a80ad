"""Jobs that meet in one folder, and folders whose files are links into a store."""

import errno
import os
import subprocess
import sys
import threading
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from densities import mrtrix
from phantom import RAS, SHAPE, bundles, read, write_scan
from shell import contents, needs_mrtrix

from dipy_ebp import EBPFit, EBPModel, Prior
from dipy_ebp._command.folders import claiming
from dipy_ebp.io import load_prior, save_prior

pytestmark = [
    pytest.mark.usefixtures("no_sheet"),
    pytest.mark.skipif(os.name != "posix", reason="needs links, and POSIX processes"),
]

SLAB = np.indices(SHAPE)[2] == 2
QUICK = "--no_calibration", "--voxelwise", "--out_dir", "out"
# The command, held in the middle of its work until its input is closed.
HELD = """
import sys
from dipy_ebp import EBPModel
from dipy_ebp.workflow import main
fit = EBPModel.fit
def held(*arguments, **options):
    print("held", flush=True)
    sys.stdin.read()
    return fit(*arguments, **options)
EBPModel.fit = held
main()
"""


@pytest.fixture
def scans(tmp_path):
    return [
        write_scan(tmp_path / str(gain), data=gain * bundles()[0], mask=SLAB)
        for gain in (1, 2)
    ]


def hold(*arguments):
    words = [sys.executable, "-c", HELD, *arguments, "--log_level", "ERROR"]
    job = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert job.stdout.readline() == b"held\n"
    return job


def gain_in(path):
    return round(np.median(read(path)[SLAB]) / 1000)


def test_second_job_is_refused_and_the_first_keeps_its_result(command, scans):
    with hold(*scans[0], *QUICK) as first:
        for force in [], ["--force"]:
            code, log = command(*scans[1], *QUICK, *force)
            assert "another job is making" in code and "Loading" not in log
        assert command(*scans[1], *QUICK, "--out_prefix", "b_")[0] == 0
    assert first.returncode == 0
    assert (gain_in("out/s0.nii.gz"), gain_in("out/b_s0.nii.gz")) == (1, 2)
    assert not list(Path("out").glob(".*"))


def test_killed_job_does_not_block_the_next(command, scans):
    with hold(*scans[0], *QUICK) as first:
        first.kill()
    assert command(*scans[1], *QUICK)[0] == 0
    assert gain_in("out/s0.nii.gz") == 2 and not list(Path("out").glob(".*"))


def test_prior_is_learned_by_one_job_at_a_time(command, scans):
    with claiming(Path("p.json")):
        assert "another job" in command(*scans[0], "--learn_prior", "p.json")[0]
    Path(".partial-0123abcd-p.json").write_text("a killed job's")
    assert command(*scans[0], "--learn_prior", "p.json")[0] == 0
    assert not list(Path().glob(".*"))


def test_claim_has_one_holder_however_jobs_come_and_go(tmp_path):
    holders, counts = [], []

    def compete():
        for _ in range(300):
            try:
                with claiming(tmp_path / "record"):
                    holders.append(1)
                    os.listdir(tmp_path)  # which lets another thread run
                    counts.append(len(holders))
                    holders.pop()
            except FileExistsError:
                pass

    threads = [threading.Thread(target=compete) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert set(counts) == {1} and not contents(tmp_path)


def test_without_locks_what_appears_meanwhile_is_kept(command, scans, monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    def fit(*arguments, usual=EBPModel.fit, **options):
        Path("out/ad.nii.gz").write_text("theirs")
        return usual(*arguments, **options)

    monkeypatch.setattr("fcntl.flock", no_locks)
    monkeypatch.setattr(EBPModel, "fit", fit)
    code, log = command(*scans[0], *QUICK)
    assert "has no locks" in log and "another program wrote" in code
    assert contents(Path("out")) == {"ad.nii.gz": b"theirs"}


def annex(folder):
    """Do as DataLad does: move each file to a store, and leave a link to it."""
    store = Path("store").absolute()
    store.mkdir()
    links = [path for path in Path(folder).rglob("*") if path.is_file()]
    for number, path in enumerate(links):
        target = path.rename(store / f"{number}-{path.name}")
        target.chmod(0o444)
        path.symlink_to(target)
    return store, links


def test_force_replaces_links_and_not_their_targets(command, scans):
    assert command(*scans[0], *QUICK, "--mrtrix")[0] == 0
    store, links = annex("out")
    before = contents(store)
    assert "Skipping" in command(*scans[0], *QUICK, "--mrtrix")[1]
    assert command(*scans[1], *QUICK, "--mrtrix", "--force")[0] == 0
    assert contents(store) == before and gain_in("out/s0.nii.gz") == 2
    assert all(path.is_file() and not path.is_symlink() for path in links)


def test_results_that_are_not_fetched_are_not_replaced_unasked(command, scans):
    assert command(*scans[0], *QUICK)[0] == 0
    annex("out")
    Path("out/s0.nii.gz").resolve().unlink()
    assert "Skipping" in command(*scans[0], *QUICK)[1]
    Path("out/ebp_record.json").resolve().unlink()
    assert "link to an absent file" in command(*scans[0], *QUICK)[0]


def test_saving_from_python_replaces_a_link_too(command, scans):
    assert command(*scans[0], *QUICK)[0] == 0
    save_prior("out/prior.json", Prior())
    store, _ = annex("out")
    before = contents(store)
    EBPFit.load("out/ebp_fit.npz")[0].save("out/ebp_fit.npz")
    save_prior("out/prior.json", Prior(fanning=2))
    assert contents(store) == before and load_prior("out/prior.json").fanning == 2
    assert EBPFit.load("out/ebp_fit.npz").shape == SHAPE[1:]


@needs_mrtrix
def test_new_data_under_the_same_header_are_another_scan(command, scans, tmp_path):
    for gain in 1, 2:
        nib.Nifti1Image(gain * bundles()[0], RAS).to_filename("plain.nii")
        mrtrix("mrconvert plain.nii scan.mih", tmp_path)
        code, _ = command("scan.mih", *scans[0][1:], *QUICK)
        assert code == 0 if gain == 1 else "another dwi_data file" in code


@pytest.mark.parametrize("fault", ["closed", "read-only on NFS", "fchmod"])
def test_another_users_lock_is_respected(tmp_path, monkeypatch, fault):
    def refuse(code):
        def call(*_, **__):
            raise OSError(code, os.strerror(code))

        return call

    target = {"closed": "os.open", "read-only on NFS": "fcntl.flock"}.get(fault)
    with claiming(tmp_path / "record"), monkeypatch.context() as patch:
        code = errno.EBADF if "NFS" in fault else errno.EPERM
        patch.setattr(target or "os.fchmod", refuse(code))
        with pytest.raises(FileExistsError, match="another job"):
            claiming(tmp_path / "record").__enter__()
        assert (tmp_path / ".record.lock").stat().st_mode & 0o666 == 0o666


def test_a_killed_jobs_drafts_go_whatever_its_options_were(command, scans):
    drafts = "tractogram.trx", "mrtrix/fod.nii.gz", "bedpostx/dyads1.nii.gz"
    for path in map(Path("out").joinpath, drafts):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_name(f".partial-0123abcd-{path.name}").touch()
    Path("out/mrtrix/.partial").mkdir()
    Path("out/.partial-0123abcd-b_peaks.pam5").touch()  # of a job with another prefix
    assert command(*scans[0], *QUICK)[0] == 0
    assert [p.name for p in Path("out").rglob(".*")] == [
        ".partial-0123abcd-b_peaks.pam5"
    ]


@pytest.mark.parametrize("error", [ValueError, RuntimeError])
@pytest.mark.parametrize(
    ("step", "lost"),
    [
        ("tracking.track", "tractogram.trk"),
        ("_command.scan.outputs.save_mrtrix", "mrtrix"),
        ("_command.scan.outputs.save_bedpostx", "bedpostx"),
        ("plot.save_sheet", "ebp_qc.png"),
    ],
)
def test_an_optional_output_that_fails_costs_only_itself(
    command, scans, monkeypatch, step, lost, error
):
    def fail(*_, **__):
        raise error("No luck.")

    extras = "--mrtrix", "--bedpostx", "--tractogram", "trk", "--n_seeds", 20
    wanted = {"ebp_fit.npz", "tractogram.trk", "mrtrix", "bedpostx", "ebp_qc.png"}
    with monkeypatch.context() as patch:
        patch.setattr(f"dipy_ebp.{step}", fail)
        code, _ = command(*scans[0], *QUICK, *extras)
    assert "output failed: No luck. The fit and the other outputs are kept." in code
    assert wanted - set(os.listdir("out")) == {lost}
    assert command(*scans[0], *QUICK, *extras)[0] == 0
    assert wanted <= set(os.listdir("out"))
