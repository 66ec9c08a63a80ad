"""The examples in the README run, and so do the tutorials on a user's own files."""

import re
import runpy
import sys
import textwrap
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel as nib
import numpy as np
import pytest
from dipy.data import get_fnames
from dipy.io.streamline import load_tractogram

ROOT = Path(__file__).parents[1]
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def python_blocks(page):
    blocks = re.findall(
        r"code-block:: python\n((?:\n|   .*\n)+)", page.read_text("utf-8")
    )
    return textwrap.dedent("".join(blocks))


def test_examples(tmp_path, monkeypatch):
    """The manual's pages carry on from the README's variables."""
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(python_blocks(ROOT / "README.rst"), names)
    assert names["fit"].peak_dirs.shape == (10, 10, 10, 5, 3)
    assert len(names["streamlines"]) > 100
    for page in "from_csd", "model", "saved_fits":
        code = python_blocks(ROOT / "docs" / f"{page}.rst")
        assert code
        exec(code, names)


@pytest.mark.parametrize(
    ("script", "outputs"),
    [
        ("quickstart", {"quickstart.png", "quickstart.trk"}),
        (
            "tractography",
            {"tractography.png", "deterministic.trx", "probabilistic.trk"},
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
