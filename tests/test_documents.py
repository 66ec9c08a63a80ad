"""The examples in the README run, and so do the tutorials on a user's own files."""

import ast
import re
import runpy
import shutil
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pytest
from dipy.data import get_fnames
from dipy.io.streamline import load_tractogram

import dipy_ebp
from dipy_ebp.io import load_scan, save_prior

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def python_blocks(page):
    blocks = re.findall(
        r"code-block:: python\n((?:\n|   .*\n)+)", page.read_text("utf-8")
    )
    return textwrap.dedent("".join(blocks))


def copy_scan_here():
    image, bvals, bvecs = get_fnames(name="small_64D")
    nib.load(image).to_filename("dwi.nii.gz")
    shutil.copy(bvals, "dwi.bval")
    shutil.copy(bvecs, "dwi.bvec")
    return nib.load(image)


def test_examples(tmp_path, monkeypatch):
    """The manual's pages carry on from the README's variables."""
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(python_blocks(ROOT / "README.rst"), names)
    assert names["fit"].peak_dirs.shape == (10, 10, 10, 5, 3)
    assert len(names["streamlines"]) > 100
    save_prior("study.json", dipy_ebp.Prior())
    pages = (
        "fit",
        "troubleshooting",
        "tracking",
        "profiles",
        "other_tools",
        "saved_fits",
    )
    for page in pages:
        code = python_blocks(ROOT / "docs" / f"{page}.rst")
        assert code
        exec(code, names)
    assert nib.load("mrtrix/fod.nii.gz").shape == (10, 10, 10, 45)
    assert plt.imread("qc.png").std() > 0.1


def test_the_first_fit_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image = copy_scan_here()
    nib.Nifti1Image(np.ones((10, 10, 10)), image.affine).to_filename("mask.nii.gz")
    exec(python_blocks(ROOT / "docs" / "start.rst"), {})
    assert dipy_ebp.EBPFit.load("fit.npz").spatial


def test_troubleshooting_quotes_the_real_warnings():
    strings = "\n".join(
        node.value
        for path in (ROOT / "dipy_ebp").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    )
    page = (ROOT / "docs" / "troubleshooting.rst").read_text("utf-8")
    page = page[page.index("\nWarnings\n") :]
    quotes = re.findall(r'"(.+?)"', page.replace(" … ", '" "'))
    assert len(quotes) > 30
    assert [quote for quote in quotes if quote not in strings] == []


def test_the_citation_names_this_version():
    assert f"\nversion: {dipy_ebp.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_page_of_doctests_has_no_example_that_they_miss():
    text = (ROOT / "docs" / "published.rst").read_text("utf-8")
    assert ">>> " in text
    assert not re.search(r"code(-block)?:: *py|::\n\n ", text.replace("math::", ""))


def test_the_recipe_converts_files_laid_out_as_the_public_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder, rng = Path("donuts2/donuts/data"), np.random.default_rng(0)
    folder.mkdir(parents=True)
    axes = rng.normal(size=(288, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    indices = np.argwhere(np.ones((2, 3, 4))) + [20, 40, 20]
    samples = rng.integers(1, 999, (24, 288))
    for scan in 1, 2:
        rows = np.c_[np.ones((24, 2)), indices, scan * samples[:, :160]]
        np.savetxt(folder / f"roi1_b4000_{scan}_data.csv", rows, delimiter=",")
        np.savetxt(folder / f"roi1_b4000_{scan}_bvecs.csv", axes[:150], delimiter=",")
    np.savetxt(folder / "roi1_b1000_1_bvecs.csv", axes[:150], delimiter=",")
    np.save(folder / "100307_corpus_callosum.npy", samples)
    np.savetxt(folder / "100307bvals", [[5, 1000, 2000, 3000] * 72])
    np.savetxt(folder / "100307bvecs", axes.T)
    saved = {
        "roi_inds": indices,
        "so1r": samples[:, :10],
        "diff1r": samples[:, 10:160],
    }
    monkeypatch.setitem(sys.modules, "rdata", SimpleNamespace(read_rda=lambda _: saved))

    exec(python_blocks(ROOT / "benchmarks" / "README.rst"), {})

    block = samples[:, :160].reshape(2, 3, 4, 160)
    for name, expected, last_axis in (
        ("scan1", block, axes[149]),
        ("scan2", 2 * block, axes[149]),
        ("b1000", block, axes[149] * [-1, 1, 1]),
        ("callosum", samples[:, None, None], axes[-1]),
    ):
        files = (f"{name}.{suffix}" for suffix in ("nii.gz", "bval", "bvec"))
        scan = load_scan(*files, bvec_frame="voxel")
        np.testing.assert_array_equal(scan.data, expected)
        np.testing.assert_allclose(scan.gtab.bvecs[-1], last_axis, atol=1e-5)


@pytest.mark.parametrize(
    ("script", "outputs"),
    [
        ("quickstart", {"quickstart.png", "quickstart.trk"}),
        (
            "tractography",
            {"tractography.png", "deterministic.trx", "probabilistic.trk"}
            | {"connectome.csv", "connectome.png"},
        ),
        ("multishell", {"multishell_maps.png", "one_shell.png"}),
        ("cross_validation", {"cross_validation.png", "solution_path.png"}),
    ],
)
def test_tutorial_takes_a_users_files(script, outputs, tmp_path, monkeypatch):
    """Building the manual runs every tutorial without arguments."""
    files, out_dir = get_fnames(name="small_64D"), tmp_path / "out"
    mask = np.zeros((10, 10, 10), dtype=np.uint8)
    mask[:, :, 3:] = 1
    nib.Nifti1Image(mask, nib.load(files[0]).affine).to_filename(tmp_path / "mask.nii")
    arguments = [script, *files, tmp_path / "mask.nii", "--out_dir", out_dir]
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    names = runpy.run_path(
        str(ROOT / "tutorials" / f"{script}.py"), run_name="__main__"
    )
    plt.close("all")
    assert names["mask"].sum() == 700
    assert {path.name for path in out_dir.iterdir()} == outputs
    for path in out_dir.glob("*.tr?"):
        assert len(load_tractogram(path, "same")) > 50
