"""The command's own writers and readers, beside gzip, nibabel and DIPY."""

import importlib.util
import sys

import nibabel as nib
import numpy as np
import pytest
from dipy.data import default_sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.io.peaks import load_pam
from numpy.testing import assert_array_equal

from dipy_ebp.io._images import Image

MASK = np.random.default_rng(0).random((35, 18, 17)) < 0.6
MASK[[0, 16, -1]] = False  # empty slices are not stored


@pytest.fixture(params=["as installed", "without isal"])
def writers(request, monkeypatch):
    if request.param == "without isal":
        monkeypatch.setitem(sys.modules, "isal", None)
    spec = importlib.util.find_spec("dipy_ebp.io._maps")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.fixture
def scan(tmp_path):
    """An image that its header scales."""
    values = np.random.default_rng(1).uniform(-5, 900, (*MASK.shape, 53))
    nib.Nifti1Image(values, np.eye(4), dtype="int16").to_filename(tmp_path / "a.nii.gz")
    return Image(tmp_path / "a.nii.gz")


def test_masked_read_is_nibabels(scan):
    kept = np.arange(scan.n_volumes) != 7
    whole = nib.load(scan.path).get_fdata().astype(np.float32)
    assert_array_equal(scan.read(kept, MASK), whole[..., kept] * MASK[..., None])


def test_map_has_each_voxel_in_its_place(writers, scan, tmp_path):
    values = np.random.default_rng(2).normal(size=(*MASK.shape, 2, 3))
    writers.MapWriter(MASK, scan.affine).write(
        tmp_path / "map.nii.gz", values[MASK], outside=1
    )
    expected = np.where(MASK[..., None], values.reshape(*MASK.shape, 6), 1)
    assert_array_equal(nib.load(tmp_path / "map.nii.gz").dataobj, expected.astype("f4"))


def test_pam_has_each_voxel_in_its_place(writers, tmp_path):
    rng, pam, count = np.random.default_rng(3), PeaksAndMetrics(), MASK.sum()
    pam.sphere, pam.affine, pam.B = default_sphere, np.eye(4), None
    pam.peak_indices = rng.integers(300, size=(count, 5), dtype=np.int32)
    pam.peak_dirs, pam.gfa = rng.random((count, 5, 3)), rng.random(count)
    pam.peak_values, pam.qa = rng.random((2, count, 5))
    pam.shm_coeff = rng.normal(size=(count, 6)).astype(np.float32).astype(float)
    writers.write_pam(tmp_path / "peaks.pam5", pam, MASK)
    loaded = load_pam(tmp_path / "peaks.pam5")
    for name in "peak_indices", "peak_dirs", "peak_values", "qa", "gfa", "shm_coeff":
        assert_array_equal(getattr(loaded, name)[MASK], getattr(pam, name))
        assert (getattr(loaded, name)[~MASK] == -(name == "peak_indices")).all()
