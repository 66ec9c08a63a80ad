"""Finding bundles by an atlas or by regions, in a head whose bundles are known."""

import csv
import json
import logging
import pickle
import sys
import urllib.error
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.data import fetcher
from dipy.io.streamline import load_tractogram
from dipy.tracking.streamline import length
from dipy.tracking.utils import target
from heads import AFFINE, CURVES, LESION, POSE, SHAPE, fit_head, make_atlas
from known_fits import straight
from nibabel.affines import apply_affine
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import KDTree

from dipy_ebp._command.profiles import finding, run
from dipy_ebp._command.profiles.main import main
from dipy_ebp.io import load_atlas
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.tracking import find_bundles, profile

ABSENT = straight([10, 24, -22], [-10, 30, -24], 100)  # where the head has no bundle


@pytest.fixture(scope="module")
def found():
    with pytest.warns(UserWarning, match="Not found.*: absent\\.") as log:
        bundles = find_bundles(fit_head(), AFFINE, make_atlas(absent=ABSENT), rng=0)
    assert len(log) == 1
    return bundles


def test_each_bundle_lies_on_its_own_curve_from_end_to_end(found):
    assert list(found) == list(CURVES)
    for name, bundle in found.items():
        curve = apply_affine(POSE, CURVES[name])
        gaps, nodes = KDTree(curve).query(bundle.get_data())
        assert len(bundle) > 300 and np.quantile(gaps, 0.99) < 8
        assert nodes.min() < 3 and nodes.max() > 96
        starts = np.mean([line[0] for line in bundle], axis=0)
        assert np.linalg.norm(starts - curve[0]) < 4


def test_the_same_seed_gives_the_same_and_a_copy_is_ordinary(found):
    with pytest.warns(UserWarning, match="Not found"):
        again = find_bundles(fit_head(), None, make_atlas(absent=ABSENT))
    assert_array_equal(again["stem"].get_data(), found["stem"].get_data())
    expected = profile(fit_head(), found["stem"])
    assert_array_equal(
        profile(fit_head(), pickle.loads(pickle.dumps(again["stem"]))), expected
    )
    backwards = profile(fit_head(), found["stem"], like=CURVES["stem"][::-1])
    assert_array_equal(backwards, expected[::-1])
    again["stem"] += 3.0  # an edited bundle is taken as it now is
    assert_allclose(
        profile(fit_head(), again["stem"]), profile(fit_head(), [*again["stem"]])
    )


@pytest.mark.parametrize("loss", [0.3, 1])
def test_a_lesion_shows_at_its_nodes_and_costs_no_bundle(found, loss):
    sick = fit_head(loss)
    bundle = find_bundles(sick, AFFINE, make_atlas())["arc_L"]
    ratio = profile(sick, bundle) / profile(fit_head(), found["arc_L"])
    assert_allclose(ratio[LESION][7:-7], 1 - loss, atol=0.1)  # a voxel is 5 nodes
    assert_allclose(np.r_[ratio[8:22], ratio[58:92]], 1, atol=0.12)


def test_a_lesion_on_one_side_does_not_steer_the_bundle_round_it(found):
    sick, curve = fit_head()[...], apply_affine(POSE, CURVES["arc_L"])
    offsets = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1)) - curve[50]
    erased = (np.linalg.norm(offsets, axis=-1) < 12) & (offsets[..., 0] > 0)
    sick.peak_values[erased] = 0
    bundles = found["arc_L"], find_bundles(sick, AFFINE, make_atlas())["arc_L"]
    true, seen = (profile(sick, bundle, AFFINE)[45:55] for bundle in bundles)
    healthy = profile(fit_head(), found["arc_L"])[45:55]
    assert (true < 0.7 * healthy).all()
    assert_allclose(seen / healthy, true / healthy, atol=0.06)


def test_nodes_outside_the_scan_are_empty_and_the_rest_stay_in_place():
    cut, curve = fit_head(first_slice=7), apply_affine(POSE, CURVES["stem"])
    bundle = find_bundles(cut, None, make_atlas())["stem"]
    depth = apply_affine(np.linalg.inv(cut.affine), curve)[:, 2] + 0.5
    is_empty = np.isnan(profile(cut, bundle))
    assert 10 < np.sum(depth < 0) < 40
    assert is_empty[depth < -1].all() and not is_empty[depth > 1].any()
    assert apply_affine(np.linalg.inv(cut.affine), bundle.get_data()).min() > -0.5


def test_a_bundle_with_only_its_fringe_in_view_is_not_found():
    cut = fit_head(first_slice=7)
    edge = apply_affine(np.linalg.inv(POSE), apply_affine(cut.affine, [0, 0, -0.5]))[2]
    tip = CURVES["stem"][CURVES["stem"][:, 2] < edge + 3]
    atlas = make_atlas()
    # Most of its streamlines lie far below the scan, and a few in the stem.
    atlas["low"] = [tip + [100, 100, 100 + z] for z in np.linspace(-30, 12, 30)]
    with pytest.warns(UserWarning, match="Not found.*: low"):
        assert list(find_bundles(cut, None, atlas)) == list(CURVES)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda line: line / 1000, "another unit"),
        (lambda line: line * 10, "another unit"),
        (lambda line: line / 2.5, "could not be registered"),
        (lambda line: line[:, [1, 2, 0]], "could not be registered"),
        (lambda line: line * [-1, -1, 1], "could not be registered"),
        (lambda line: line * np.nan, "bundle bridge: .*NaN"),
        (lambda line: line[:1], "bridge: .*no streamlines"),
    ],
)
def test_an_atlas_in_another_space_or_unit_is_refused(change, words):
    atlas = {name: [*map(change, lines)] for name, lines in make_atlas().items()}
    with pytest.raises(ValueError, match=words):
        find_bundles(fit_head(), AFFINE, atlas)


def write_atlas(folder, atlas):
    Path(folder).mkdir(parents=True)
    for name, lines in atlas.items():
        write_tractogram(Path(folder, f"{name}.trk"), lines, (200, 200, 200), np.eye(4))


@pytest.fixture
def command(tmp_path, monkeypatch, caplog):
    """Run in a study's folder; return the exit status and the log."""
    monkeypatch.chdir(tmp_path)
    write_atlas("atlas", make_atlas(absent=ABSENT))
    for name, fit in ("sub-1", fit_head()), ("sub-3", fit_head(first_slice=7)):
        Path(name).mkdir()
        fit.save(f"{name}/ebp_fit.npz")

    def call(*words, draw=False):
        caplog.clear()
        with monkeypatch.context() as patch, caplog.at_level(logging.INFO, "dipy_ebp"):
            patch.setattr(sys, "argv", ["dipy_profile_ebp", *words])
            if not draw:
                patch.setattr(run, "write_picture", lambda path, *_: path.touch())
                patch.setattr(finding, "write_sheet", lambda path, *_: path.touch())
            try:
                return main() or 0, caplog.text
            except SystemExit as stop:
                return stop.code, caplog.text

    return call


def rows(name="ebp_profiles.csv", **where):
    with open(name, encoding="utf-8", newline="") as file:
        table = csv.DictReader(file, delimiter="\t" if name.endswith("tsv") else ",")
        return [row for row in table if where.items() <= row.items()]


def columns(names, **where):
    return np.array([[float(row[n] or "nan") for n in names] for row in rows(**where)])


def test_a_study_goes_on_after_a_failure_and_is_resumed(command, found):
    Path("sub-2").mkdir()
    Path("sub-2/ebp_fit.npz").write_text("no fit")
    study = "sub-*/ebp_fit.npz", "--atlas", "atlas"
    assert command(*study, draw=True)[0] == 1
    results = [
        (r["subjectID"], r["result"], r["missing"]) for r in rows("ebp_bundles.tsv")
    ]
    assert results == [
        ("1", "warned", "absent"),
        ("2", "failed", "n/a"),
        ("3", "warned", "absent"),
    ]
    names = "x", "y", "z", "n_streamlines", "fa", "densities"
    whole, cut = (columns(names, subjectID=s, tractID="stem") for s in "13")
    assert_allclose(whole[[0, -1], :3], CURVES["stem"][[0, -1]] + 100, atol=1)
    assert_array_equal(whole[:, :3], cut[:, :3])
    assert_allclose(whole[20:80, 4], 0.7, atol=0.12)  # a pure voxel's FA is 0.8
    assert_allclose(
        whole[20:80, 5], profile(fit_head(), found["stem"])[20:80], rtol=0.05
    )
    assert cut[0, 3] > 300 and cut[-1, 3] == 0 and np.isnan(cut[-1, 4:]).all()
    absent = columns(["n_streamlines", "densities"], subjectID="1", tractID="absent")
    assert (
        len(absent) == 100 and not absent[:, 0].any() and np.isnan(absent[:, 1]).all()
    )
    assert len(load_tractogram("ebp_bundles/3/stem.trk", "same")) > 300
    assert Path("ebp_bundles/3/bundles.png").read_bytes().startswith(b"\x89PNG")

    before = rows(subjectID="1")
    fit_head().save("sub-2/ebp_fit.npz")
    status, log = command(*study)
    assert (
        status == 0 and log.count("Already done") == 2 and log.count("Not found") == 3
    )
    assert rows(subjectID="1") == before
    assert [row | {"subjectID": "1"} for row in rows(subjectID="2")] == before
    status, log = command(*study, "--seed", "1")
    assert (
        status == 1
        and "another --seed. Add --force" in log
        and rows(subjectID="1") == before
    )


def test_a_thin_bundle_is_named_in_the_log_and_the_table(command):
    """It follows the stem for a third of its way, and then turns into grey matter."""
    turn = CURVES["stem"][70]
    stub = np.vstack([CURVES["stem"][:70:-1], straight(turn, turn + [0, 42, -6], 71)])
    write_atlas("more", make_atlas(stub=stub))
    status, log = command("sub-1/ebp_fit.npz", "--atlas", "more")
    assert status == 0 and "Thin, since under half of it follows fascicles: stub" in log
    assert rows("ebp_bundles.tsv")[0]["thin"] == "stub"


def test_a_failed_registration_gives_no_table(command):
    write_atlas(
        "metres", {n: np.divide(lines, 1000) for n, lines in make_atlas().items()}
    )
    status, log = command("sub-1/ebp_fit.npz", "--atlas", "metres")
    assert (
        status == 1 and "another unit" in log and not Path("ebp_profiles.csv").exists()
    )


@pytest.mark.parametrize("space", ["scan", "atlas"])
def test_a_users_own_bundle_runs_between_its_regions(command, monkeypatch, space):
    monkeypatch.setattr("dipy_ebp.tracking._regions._N_SEEDS", 500)  # to be quick
    ends = CURVES["arc_R"][[75, 25]]
    ends = ends + 100 if space == "atlas" else apply_affine(POSE, ends)
    for name, end in zip("ab", ends, strict=True):
        affine = nib.affines.from_matvec(np.eye(3), end - [7, 0, 7])
        nib.Nifti1Image(np.ones((15, 1, 15)), affine).to_filename(f"{name}.nii")
    mine = {"../mine": {"include": ["a.nii", "b.nii"], "min_length": 20}}
    mine["none"] = {"include": ["a.nii"], "exclude": ["a.nii"]}
    Path("mine.json").write_text(json.dumps(mine))
    atlas = ["--atlas", "atlas"] * (space == "atlas")
    status, log = command("sub-1/ebp_fit.npz", "--regions", "mine.json", *atlas)
    assert status == 0 and "regions: none." in log
    assert_allclose(columns("xyz", tractID="../mine")[[0, -1]], ends, atol=3.5)
    assert Path("ebp_bundles/1/%2E.%2Fmine.trk").exists()
    Path("mine.json").write_text('{"mine": {"includes": ["a.nii"]}}')
    assert "'includes'" in command("sub-1/ebp_fit.npz", "--regions", "mine.json")[1]


def test_regions_choose_as_dipy_does_and_then_clip_and_clean(command, monkeypatch):
    rng, (_, y, z) = np.random.default_rng(0), np.indices(SHAPE)
    tube = straight([10, 2, 10], [10, 27, 10], 60) + rng.uniform(-1, 1, (80, 1, 3))
    stray, short, high = tube[0] + [9, 0, 0], tube[1][:20], tube[2] + [0, 0, 4]
    lines = [apply_affine(AFFINE, s) for s in (*tube, stray, short, high)]
    monkeypatch.setattr("dipy_ebp.tracking._regions.track", lambda *_, **__: lines)
    theirs = lines
    for name, mask in ("a", y == 22), ("b", y == 6), ("no", z > 12):
        nib.Nifti1Image(mask.astype("u1"), AFFINE).to_filename(f"{name}.nii")
        theirs = list(target(theirs, AFFINE, mask, include=name != "no"))
    both = {"include": ["a.nii", "b.nii"], "exclude": ["no.nii"]}
    mine = {"clipped": both, "whole": both | {"clip": False}}
    mine |= {"long": both | {"min_length": 80}, "one": both | {"include": ["a.nii"]}}
    Path("mine.json").write_text(json.dumps(mine))
    assert command("sub-1/ebp_fit.npz", "--regions", "mine.json")[0] == 0
    found = load_atlas("ebp_bundles/1")
    assert list(found) == ["clipped", "one", "whole"]
    assert len(theirs) == 81 and len(found["whole"]) == 80  # less the stray
    for name in "whole", "one":  # from the first region, and from the front
        assert_allclose(found[name][0][[0, -1]], lines[0][[-1, 0]], atol=1e-3)
    assert_allclose(length(found["clipped"]), 46.5, atol=1.6)

    del lines[7:]
    nib.Nifti1Image((y == 6) * z / 30, AFFINE).to_filename("b.nii")
    log = command("sub-1/ebp_fit.npz", "--regions", "mine.json", "--force")[1]
    assert "Thin, since few streamlines fit its regions: whole." in log
    assert "b.nii: it is not binary" in log
    assert rows("ebp_bundles.tsv")[0]["thin"] == "clipped,whole,one"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('{"a": {"include": ["a.nii"]}, "a": {"include": ["b.nii"]}}', "name twice"),
        ('{"a": {"include": "a.nii"}}', "are lists"),
        ('{"a": {"include": ["a.nii"], "min_length": NaN}}', "min_length is 0"),
        ('{"a": {"include": ["absent.nii"]}}', "absent.nii: No such file"),
        ("{}", "names none"),
    ],
)
def test_a_bad_file_of_regions_is_named(command, text, words):
    Path("mine.json").write_text(text)
    status, log = command("sub-1/ebp_fit.npz", "--regions", "mine.json")
    assert status == 1 and words in log and "Traceback" not in log


def test_dipys_atlas_is_the_default(command, monkeypatch, tmp_path):
    def offline():
        logging.getLogger("dipy").warning("Retrying")
        raise urllib.error.URLError("no route")

    monkeypatch.setattr(fetcher, "dipy_home", tmp_path / "home")
    monkeypatch.setattr("dipy.data.fetch_bundle_atlas_hcp842", offline)
    message, log = command("sub-1/ebp_fit.npz")
    assert "could not be downloaded" in message and "\n" not in message
    assert "Retrying" not in log
    top = tmp_path / "home/bundle_atlas_hcp842"
    write_atlas(top / "Atlas_80_Bundles/bundles", make_atlas())
    write_atlas(top / "Atlas_80_Bundles/whole_brain", {"whole_brain_MNI": [ABSENT]})
    for folder in None, top, top / "Atlas_80_Bundles":
        assert set(load_atlas(folder)) == set(CURVES)
    assert command("sub-1/ebp_fit.npz")[0] == 0
    assert rows("ebp_bundles.tsv")[0]["result"] == "ok"
