"""dipy_profile_ebp, on files that DIPY, MRtrix3 and dipy_fit_ebp wrote."""

import csv
import gzip
import json
import logging
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.io.stateful_tractogram import Space, StatefulTractogram
from dipy.io.streamline import save_tractogram
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from known_fits import GTAB, X, Y, straight
from nibabel.affines import apply_affine
from simulation import add_noise, tensors
from trx import trx_file_memmap

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp._command.profiles import run
from dipy_ebp._command.profiles.main import main
from dipy_ebp.io import load_atlas
from dipy_ebp.tracking import profile
from dipy_ebp.workflow import ReconstEBPFlow

SHAPE = 12, 8, 4
AFFINE = np.array([[-2.0, 0, 0, 30], [0, 2, 0, -9], [0, 0, 2.5, 4], [0, 0, 0, 1]])
SHIFTS = np.random.default_rng(0).uniform(0, 1, (12, 3))
ARC = [apply_affine(AFFINE, straight([10, 3, 1], [0, 3, 1]) + s) for s in SHIFTS]
CST = [apply_affine(AFFINE, straight([5, 0, 1], [5, 6, 1]) + s) for s in SHIFTS]
FIT = "ebp/ebp_fit.npz"


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two bundles cross everywhere, and the one along x fades to the right."""
    folder = tmp_path_factory.mktemp("fitted")
    weights = np.linspace(600, 300, SHAPE[0])[:, None, None, None] * np.ones(
        (*SHAPE, 1)
    )
    clean = weights * tensors(GTAB, X) + 400 * tensors(GTAB, Y)
    data = add_noise(clean, 5, np.random.default_rng(0))
    for name, image in ("dwi", data), ("mask", np.ones(SHAPE)):
        nib.Nifti1Image(image, AFFINE).to_filename(folder / f"{name}.nii")
    np.savetxt(folder / "dwi.bval", GTAB.bvals[None])
    np.savetxt(folder / "dwi.bvec", GTAB.bvecs.T)
    files = (folder / n for n in ("dwi.nii", "dwi.bval", "dwi.bvec", "mask.nii"))
    ReconstEBPFlow().run(*files, out_dir=folder / "ebp", no_calibration=True)
    return folder / "ebp"


@pytest.fixture
def command(fitted, tmp_path, monkeypatch, caplog):
    """Run in a folder with a fit; return the exit status and the complaints."""
    shutil.copytree(fitted, tmp_path / "ebp")
    monkeypatch.chdir(tmp_path)

    def call(*words, draw=False):
        caplog.clear()
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["dipy_profile_ebp", *words])
            if not draw:  # a picture takes most of the time
                patch.setattr(run, "write_picture", lambda path, _: path.touch())
            try:
                status = main()
            except SystemExit as stop:
                status = stop.code
        lines = [r.getMessage() for r in caplog.records if r.levelno > logging.INFO]
        return (
            (1, [*lines, status]) if isinstance(status, str) else (status or 0, lines)
        )

    return call


def save(lines, name, affine=AFFINE, shape=SHAPE):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.zeros(shape), affine)
    tractogram = StatefulTractogram(lines, image, Space.RASMM)
    save_tractogram(tractogram, name, bbox_valid_check=False)
    return name


def table():
    """Return the rows of each subject, session and tract."""
    found = {}
    with open("ebp_profiles.csv", encoding="utf-8", newline="") as file:
        for row in csv.DictReader(file):
            key = row["subjectID"], row["sessionID"], row["tractID"]
            found.setdefault(key, []).append(row)
    return found


def column(rows, name="densities"):
    return np.array([float(row[name] or "nan") for row in rows])


def test_each_format_gives_the_librarys_profile_in_pyafqs_columns(command):
    files = [save(ARC, f"{kind}.{kind}") for kind in ("trk", "tck", "trx")]
    options = "--outputs", "densities,rd,dispersion", "--n_points", "20"
    assert command(FIT, *options, *files, draw=True) == (0, [])
    assert Path("ebp_profiles.png").read_bytes().startswith(b"\x89PNG")
    assert [tract for *_, tract in table()] == ["trk", "tck", "trx"]
    fit = EBPFit.load(FIT)
    for rows in table().values():
        assert list(rows[0])[:4] == ["subjectID", "sessionID", "tractID", "nodeID"]
        assert [row["nodeID"] for row in rows] == list(map(str, range(20)))
        for name in "densities", "rd":
            expected = profile(fit, ARC, AFFINE, name, n_points=20)
            np.testing.assert_allclose(column(rows, name), expected, rtol=1e-3)
        assert (
            column(rows, "dispersion_wide") >= column(rows, "dispersion_narrow")
        ).all()
        assert (column(rows, "matched") == 1).all()
        relative = column(rows, "relative_densities")  # the median voxel holds 850
        assert relative[0] == pytest.approx(590 / 850, abs=0.06)
        assert column(rows)[0] > 1.5 * column(rows)[-1]


def test_relative_densities_ignore_gain_and_water_between_the_axons(command):
    shares = np.repeat([1, 0.6], 6)[:, None, None, None] * np.ones((*SHAPE, 1))
    bundle = save(ARC, "arc.tck")
    for gain, water in (1000, 0), (50, 0.5):
        free = (1 - shares + water) * np.exp(-3e-3 * GTAB.bvals)
        clean = shares * tensors(GTAB, X) + free
        data = add_noise(gain * clean, gain / 200, np.random.default_rng(0))
        EBPModel(GTAB).fit(data).save(FIT)
        assert command(FIT, bundle, "--force") == (0, [])
        [rows] = table().values()
        ends = column(rows, "relative_densities")[[0, -1]]
        np.testing.assert_allclose(ends, [1, 0.6], atol=0.03)


@pytest.mark.skipif(not shutil.which("tckedit"), reason="MRtrix3 is not installed")
def test_files_that_mrtrix_wrote(command):
    save(CST, "in.tck")
    for line in "in.tck all.tck", "in.tck none.tck -minlength 99":
        subprocess.run(["tckedit", *line.split(), "-quiet"], check=True)
    status, [error] = command(FIT, "none.tck", "all.tck")
    assert status == 1 and error.startswith("none.tck: The bundle has no streamlines")
    [rows] = table().values()
    expected = profile(EBPFit.load(FIT), CST, AFFINE)
    np.testing.assert_allclose(column(rows), expected, rtol=1e-3)


@pytest.mark.parametrize("packing", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_each_group_of_a_trx_file_is_a_tract(command, packing):
    trx = trx_file_memmap.load(save([*CST, *ARC], "plain.trx"))
    trx.groups = {
        "CST": np.arange(12, dtype="u4"),
        "Arc_L": np.arange(12, 24, dtype="u4"),
    }
    trx_file_memmap.save(trx, "both.trx", compression_standard=packing)
    trx.close()
    assert command(FIT, "both.trx") == (0, [])
    for tract, lines in ("CST", CST), ("Arc_L", ARC):
        expected = profile(EBPFit.load(FIT), lines, AFFINE)
        np.testing.assert_allclose(
            column(table()["ebp", "unknown", tract]), expected, rtol=1e-3
        )


def test_a_study_pairs_names_and_aligns_its_subjects_and_survives_faults(command):
    for subject in "sub-1", "sub-10", "sub-2", "sub-3":
        shutil.copytree("ebp", f"{subject}/ses-a/ebp")
    save(ARC, "sub-1/ses-a/tracts/sub-1_ses-a_arc.tck")
    save(CST, "sub-1/ses-a/tracts/sub-1_ses-a_slf_1.tck")
    save([line[::-1] for line in ARC], "sub-10/ses-a/tracts/sub-10_ses-a_arc.tck")
    save(ARC, "sub-3/ses-a/tracts/arc.tck")
    save(ARC, "sub-4/ses-a/tracts/arc.tck")
    Path("sub-3/ses-a", FIT).write_bytes(b"no fit")
    status, errors = command(
        f"sub-*/ses-*/{FIT}", "sub-*/ses-*/tracts/*.tck", draw=True
    )
    assert status == 1
    assert sorted(error[:5] for error in errors) == ["sub-2", "sub-3", "sub-4"]
    first, _, second = table().values()
    assert list(table()) == [
        ("1", "a", "arc"),
        ("1", "a", "slf_1"),
        ("10", "a", "arc"),
    ]
    np.testing.assert_allclose(column(first), column(second), rtol=1e-4)


def test_nobody_gets_anothers_bundle_when_the_shell_expands_the_wildcards(command):
    for subject in "sub-1", "sub-2", "p1", "p2":
        shutil.copytree("ebp", f"{subject}/ebp")
        save(ARC, f"{subject}/arc.tck")
    assert command(f"sub-*/{FIT}", "sub-1/arc.tck")[0] == 1
    assert list(table()) == [("1", "unknown", "arc")]
    status, errors = command(f"p*/{FIT}", "p1/arc.tck", "p2/arc.tck", "--force")
    assert status == 1 and len(errors) == 4 and "in quotes" in errors[0]
    assert "in quotes" in command(f"p1/{FIT}", f"p2/{FIT}", "p1/arc.tck")[1][0]
    assert command(f"p*/{FIT}", "p*/arc.tck", "--force") == (0, [])
    assert [name for name, *_ in table()] == ["p1", "p2"]


@pytest.mark.parametrize(
    ("fits", "bundles", "layout"),
    [
        ("sub-*", "sub-*/sub-*.tck", "sub-{0}/sub-{0}_{1}.tck"),
        ("sub-*", "tracts/*.tck", "tracts/sub-{0}_{1}.tck"),
        ("p*", "p*/p*.tck", "p{0}/p{0}_{1}.tck"),
        ("p*", "tracts/*/p*.tck", "tracts/{1}/p{0}.tck"),
    ],
)
def test_usual_layouts_of_a_study(command, fits, bundles, layout):
    for number in 1, 10:
        shutil.copytree("ebp", fits.replace("*", str(number)))
        save(ARC, layout.format(number, "arc_L"))
    save(CST, layout.format(10, "cst"))
    assert command(f"{fits}/ebp_fit.npz", bundles) == (0, [])
    expected = ("1", "arc_L"), ("10", "arc_L"), ("10", "cst")
    names = fits.removeprefix("sub-")
    assert list(table()) == [(names.replace("*", n), "unknown", t) for n, t in expected]


def test_names_stay_text(command):
    shutil.copytree("ebp", "007")
    names = ["=1+1", 'a,"b"', "$\\frac$", "two\nlines", "左"]
    files = [save(ARC, f"./{name}.tck") for name in names]
    assert command("007/ebp_fit.npz", *files, draw=True) == (0, [])
    tracts = ["'=1+1", 'a,"b"', "$\\frac$", "two\\nlines", "左"]
    assert list(table()) == [("007", "unknown", tract) for tract in tracts]
    assert '\n"007",' in Path("ebp_profiles.csv").read_text("utf-8")


def test_a_bundle_in_another_space_is_refused_in_one_line(command):
    moved, far = AFFINE.copy(), [line + 40 for line in ARC]
    moved[:3, 3] += 1
    for name in (
        save(far, "far.tck"),
        *(save(ARC, n, moved) for n in ("a.trk", "a.trx")),
    ):
        status, [error] = command(FIT, name)
        assert status == 1 and error.startswith(name) and "another space" in error
    assert not list(Path().glob("ebp_profiles*"))
    assert command(FIT, "a.trk", "--other_grid") == (0, [])
    ras = nib.as_closest_canonical(nib.load("ebp/status.nii.gz"))
    assert command(FIT, save(ARC, "ras.trk", ras.affine), "--force") == (0, [])


def test_streamlines_that_are_no_bundle_of_this_fit_are_warned_of(command):
    slanted = [apply_affine(AFFINE, straight([0, 0, 1], [6, 6, 1]) + s) for s in SHIFTS]
    scattered = [line[at : at + 5] for line in ARC for at in (0, 35)]
    for lines, words in (slanted, "follows a fascicle"), (scattered, "not be one"):
        status, [warning] = command(FIT, save(lines, "odd.tck"), "--force")
        assert status == 0 and warning.startswith("odd.tck: ") and words in warning


@pytest.mark.parametrize("ending", ["trk", "tck", "trx"])
def test_an_empty_or_truncated_file_gets_one_line(command, ending):
    status, [error] = command(FIT, save([], f"empty.{ending}"))
    assert status == 1 and error.startswith(f"empty.{ending}: The bundle has no")
    whole = Path(save(ARC, f"whole.{ending}")).read_bytes()
    for size in 0, 50, len(whole) - 5, len(whole) - (4 + 40 * 12):
        Path(f"cut.{ending}").write_bytes(whole[:size])
        status, [error] = command(FIT, f"cut.{ending}")
        assert status == 1 and "\n" not in error
        assert error.startswith(f"cut.{ending}: the file is truncated or damaged")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("ending", ["trk", "tck", "trx"])
@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(place=st.floats(0, 0.999), byte=st.integers(0, 255))
def test_a_changed_byte_is_read_or_named(tmp_path, ending, place, byte):
    path = tmp_path / f"changed.{ending}"
    raw = bytearray(Path(save([line[:2] for line in ARC], path)).read_bytes())
    raw[int(place * len(raw))] = byte
    path.write_bytes(raw)
    try:
        lines = [line for bundle in load_atlas(path).values() for line in bundle]
    except ValueError as error:
        assert str(error).startswith(f"{path}: the file is truncated or damaged")
    else:
        assert all(line.shape[1:] == (3,) for line in lines)
        if ending == "trx":  # which has checksums
            np.testing.assert_allclose(lines, [line[:2] for line in ARC], atol=1e-5)


def test_a_fit_without_an_affine_needs_a_reference(command):
    EBPFit.load(FIT)[...].save("mine.npz")
    nib.Nifti1Image(np.zeros((3, 3, 3)), AFFINE).to_filename("other.nii")
    given = "mine.npz", save(ARC, "arc.tck"), "--reference"
    assert "--reference" in command(*given[:2])[1][0]
    assert "the grid (3, 3, 3)" in command(*given, "other.nii")[1][0]
    assert command(*given, "ebp/s0.nii.gz") == (0, [])
    assert list(table()) == [("mine", "unknown", "arc")]


@pytest.mark.parametrize("turn", [[[0, -1], [1, 1], [2, 1]], [[1, -1], [2, 1], [0, 1]]])
def test_a_reference_in_another_order_of_axes_gives_the_same_table(command, turn):
    nib.load("ebp/s0.nii.gz").as_reoriented(np.array(turn)).to_filename("turned.nii")
    shutil.copy(FIT, "moved.npz")  # which holds its affine
    EBPFit.load(FIT)[...].save("bare.npz")
    expected, bundle = profile(EBPFit.load(FIT), ARC), save(ARC, "arc.tck")
    for fit in FIT, "moved.npz", "bare.npz":
        assert command(fit, bundle, "--reference", "turned.nii", "--force") == (0, [])
        np.testing.assert_allclose(column(*table().values()), expected, rtol=1e-3)


def test_compressed_files_and_a_trx_folder(command):
    for kind in "trk", "tck":
        whole = Path(save(ARC, f"plain.{kind}")).read_bytes()
        Path(f"{kind}.{kind}.gz").write_bytes(gzip.compress(whole))
    for folder in "named.trx", "unnamed":
        with zipfile.ZipFile(save(ARC, "plain.trx")) as archive:
            archive.extractall(folder)
    assert command(FIT, "trk.trk.gz", "tck.tck.gz", "named.trx", "unnamed") == (0, [])
    assert [tract for *_, tract in table()] == ["trk", "tck", "named", "unnamed"]
    expected = profile(EBPFit.load(FIT), ARC)
    for rows in table().values():
        np.testing.assert_allclose(column(rows), expected, rtol=1e-3)


def test_a_trx_with_many_groups_is_read_once(command, monkeypatch):
    trx = trx_file_memmap.load(save(5 * ARC, "plain.trx"))
    trx.groups = {f"g{i}": np.arange(12, dtype="u4") + 12 * i for i in range(5)}
    trx_file_memmap.save(trx, "many.trx")
    trx.close()
    opened, usual = [], zipfile.ZipFile.open

    def watched(archive, name, *more, **options):
        opened.append(str(name))
        return usual(archive, name, *more, **options)

    monkeypatch.setattr(zipfile.ZipFile, "open", watched)
    assert command(FIT, "many.trx") == (0, []) and len(table()) == 5
    assert sum("positions" in name for name in opened) == 1


def test_pyafqs_files_get_the_names_of_its_table(command):
    names = ["Left Inferior Fronto-occipital", "Right Superior Longitudinal II", "CC_1"]
    stem = "afq/{}sub-01_ses-a_coordsys-RASMM_desc-{}_tractography"
    for desc in "LeftInferiorFrontooccipital", "RightSuperiorLongitudinalII", "CC1":
        save(ARC, stem.format("bundles/", desc) + ".trk")
    assert command(FIT, "afq/bundles/*.trk") == (0, [])
    assert {tract for *_, tract in table()} == {*names[:2], "CC1"}

    whole, image = stem.format("", "bundles"), nib.load("ebp/s0.nii.gz")
    labels = {"bundle": np.repeat([1.0, 2, 3], 12)}
    lines = [*ARC, *CST, *ARC]
    labelled = StatefulTractogram(lines, image, Space.RASMM, data_per_streamline=labels)
    save_tractogram(labelled, f"{whole}.trk")
    status, [error] = command(FIT, f"{whole}.trk", "--force")
    assert status == 1 and "3 labels" in error and f"{whole}.json" in error
    ids = {name: number for number, name in enumerate(names, 1)}
    Path(f"{whole}.json").write_text(json.dumps({"bundle_ids": ids}))
    for files in "afq/bundles/*.trk", f"{whole}.trk":
        assert command(FIT, files, "--force") == (0, [])
        assert {tract for *_, tract in table()} == set(names)
    expected = profile(EBPFit.load(FIT), CST)
    found = column(table()["ebp", "unknown", names[1]])
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize("folders", ["123", "1", ["sub-1", "sub-2"]])
def test_a_tracts_name_may_look_like_a_subjects(command, folders):
    names = ["CC_1", "CC_2", "CC_3", "CST_sub-cortical"]
    for folder in folders:
        shutil.copytree("ebp", f"study/{folder}")
        for name in names:
            save(ARC, f"study/{folder}/{name}.tck")
    assert command("study/*/ebp_fit.npz", "study/*/*.tck") == (0, [])
    assert [tract for *_, tract in table()] == len(folders) * names


def test_a_thin_bundle_is_named(command):
    status, [warning] = command(FIT, save(ARC[:7], "thin.tck"), save(ARC, "arc.tck"))
    assert status == 0 and warning.startswith("thin.tck: The bundle has only 7")


def test_options_are_checked_and_results_are_not_replaced_unasked(command):
    save(ARC, "arc.tck")
    Path("ebp_profiles.csv").write_text("mine")
    for words, expected in (
        (["--outputs", "fa"], "--outputs takes any of densities"),
        (["--n_points", "1"], "n_points must be"),
        (["missing.trk"], "missing.trk: no such file"),
        ([], "Add --force"),
    ):
        status, [error] = command(FIT, "arc.tck", *words)
        assert status == 1 and expected in error
    assert Path("ebp_profiles.csv").read_text() == "mine"


def test_a_large_bundle_shows_its_progress(command, capsys, monkeypatch):
    monkeypatch.setattr(run, "_LEAST_FOR_BAR", len(ARC))
    assert command(FIT, save(ARC, "arc.trk"))[0] == 0
    assert "100%" in capsys.readouterr().err
