"""Shapes of b-tensors, gradient non-linearity and changes of gain, given as files."""

import csv
import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from phantom import BVALS, BVECS, OBLIQUE, RAS, SHAPE, angles, bundles, read, write_scan

from dipy_ebp import EBPFit, Prior
from dipy_ebp.io import load_scan, save_prior

SLAB = np.indices(SHAPE)[2] == 2
SHAPES = np.r_[1, 1, np.tile([1, -0.5, -0.5, 1, -0.5, 0], 5)]
DEVIATION = np.array([[0.06, 0.09, -0.07], [-0.05, -0.04, 0.03], [0.08, -0.02, 0.05]])
QUICK = "--no_calibration", "--voxelwise"
MIRROR = np.diag([-1, 1, 1])


def signal(shapes=1, deviation=0):
    """Return the phantom under b-tensors that are in its array axes."""
    shapes, directions = np.reshape(shapes, (-1, 1, 1)), bundles()[1]
    outer = BVECS[:, :, None] * BVECS[:, None]
    btens = BVALS[:, None, None] * (shapes * outer + (1 - shapes) / 3 * np.eye(3))
    btens = (np.eye(3) + deviation) @ btens @ (np.eye(3) + deviation).T
    along = np.einsum("...i,nij,...j->...n", directions, btens, directions)
    radial = np.where(directions.any(axis=-1, keepdims=True), 0.3e-3, 0.8e-3)
    clean = 1000 * np.exp(-radial * np.trace(btens, 0, 1, 2) - 1.4e-3 * along)
    return np.float32(clean + np.random.default_rng(0).normal(0, 5, clean.shape))


def write_grad_dev(path, scan, matrix):
    values = np.broadcast_to(matrix.ravel(order="F"), (*SHAPE, 9)).astype(np.float32)
    nib.Nifti1Image(values, nib.load(scan).affine).to_filename(path)


def as_hcp(files):
    names = "data.nii.gz", "bvals", "bvecs", "nodif_brain_mask.nii.gz"
    return [p.rename(p.with_name(name)) for p, name in zip(files, names, strict=True)]


def worst_error(folder, flip=False):
    """Return the largest error of a direction in the slab, if no fascicle is false."""
    found, truth = read(Path(folder, "peaks_dirs.nii.gz"))[..., :3], bundles()[1]
    found = found[::-1] @ MIRROR if flip else found
    assert np.array_equal(found[SLAB].any(axis=-1), truth[SLAB].any(axis=-1))
    return angles(found, truth)[SLAB].max()


@pytest.mark.parametrize("name", ["dwi.bdelta", "dwi.bshape", "given.txt"])
def test_shapes_are_read_from_a_file(command, tmp_path, no_sheet, name):
    files = write_scan(tmp_path, data=signal(SHAPES), mask=SLAB)
    np.savetxt(files.bvecs, (BVECS @ MIRROR * (SHAPES != 0)[:, None]).T)
    np.savetxt(name, np.r_[np.nan, 0.3, SHAPES[2:] + 0.01])
    options = ("--bdeltas", name) * (name == "given.txt")
    code, log = command(*files, *options, *QUICK, "--out_dir", "out")
    assert code == 0 and "10 linear, 15 planar, 5 spherical" in log
    assert "trace" not in log
    assert worst_error("out") < 1.5


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (SHAPES[1:], "each of the 32 measurements"),
        (SHAPES.reshape(2, -1), "one row or one column"),
        (np.where(SHAPES, SHAPES, 0.5), "shape 8 is 0.5, which is cigar-shaped"),
        (np.where(SHAPES, SHAPES, -0.25), "oblate"),
        (np.where(SHAPES, SHAPES, np.nan), "no shape"),
        (BVALS, "no shape"),
    ],
)
def test_unusable_shape_files(tmp_path, shapes, message):
    files = write_scan(tmp_path)
    np.savetxt(tmp_path / "dwi.bdelta", shapes)
    with pytest.raises(ValueError, match=f"dwi.bdelta: .*{message}"):
        load_scan(*files[:3])


def test_a_spherical_measurement_is_not_taken_for_a_b0(tmp_path):
    files, table = write_scan(tmp_path), tmp_path / "grad.b"
    np.savetxt(tmp_path / "dwi.bdelta", SHAPES)
    np.savetxt(table, np.c_[BVECS, np.full(32, 2000)])
    assert load_scan(files.dwi, table).gtab.b0s_mask.sum() == 2
    np.savetxt(table, np.c_[BVECS * (SHAPES != 0)[:, None], np.full(32, 2000)])
    with pytest.raises(ValueError, match="measurement 8 is spherical here"):
        load_scan(files.dwi, table)


@pytest.mark.parametrize(("affine", "flip"), [(RAS, False), (OBLIQUE, True)])
def test_grad_dev_is_found_and_read_in_fsls_frame(
    command, tmp_path, no_sheet, affine, flip
):
    data = signal(deviation=DEVIATION)
    files = as_hcp(write_scan(tmp_path, affine, flip=flip, data=data, mask=SLAB))
    # Stored either way, the scan has the same b-vectors in FSL's frame.
    write_grad_dev("grad_dev.nii.gz", files[0], MIRROR @ DEVIATION @ MIRROR)
    code, log = command(*files, "--out_dir", "out")
    assert code == 0 and "non-linearity: from" in log
    assert worst_error("out", flip) < 1
    scan, fit = load_scan(*files[:3]), EBPFit.load("out/ebp_fit.npz")
    assert np.std((fit.predict() - scan.data)[SLAB]) < 5
    own = fit.model.fit(scan.data, mask=SLAB, grad_dev=scan.grad_dev)
    assert np.std((own.predict() - scan.data)[SLAB]) < 5

    assert "another grad_dev" in command(*files, "--out_dir", "out", "--no_grad_dev")[0]


def test_grad_dev_follows_bvec_frame_but_not_a_four_column_table(tmp_path):
    files, path = write_scan(tmp_path), tmp_path / "coil.nii"
    write_grad_dev(path, files.dwi, DEVIATION)
    np.savetxt(tmp_path / "grad.b", np.c_[BVECS, BVALS])
    for tables, frame, expected in (
        (files[1:3], "voxel", DEVIATION),
        ([tmp_path / "grad.b"], "fsl", MIRROR @ DEVIATION @ MIRROR),
    ):
        scan = load_scan(files.dwi, *tables, grad_dev=path, bvec_frame=frame)
        np.testing.assert_allclose(scan.grad_dev[3, 4, 5], expected.T.ravel(), 1e-6)


def test_grad_dev_may_be_stored_with_x_reversed_but_not_otherwise(tmp_path):
    files = write_scan(tmp_path)
    values = np.random.default_rng(0).normal(0, 0.05, (*SHAPE, 9))
    for axis in range(3):
        turn = np.c_[range(3), np.where(np.arange(3) == axis, -1, 1)]
        image = nib.Nifti1Image(values, RAS).as_reoriented(turn)
        image.to_filename(tmp_path / f"{axis}.nii")
    scan = load_scan(*files[:3], grad_dev=tmp_path / "0.nii")
    np.testing.assert_array_equal(
        scan.grad_dev, values * [1, -1, -1, -1, 1, 1, -1, 1, 1]
    )
    with pytest.raises(ValueError, match=r"1\.nii: the image has other axes"):
        load_scan(*files[:3], grad_dev=tmp_path / "1.nii")


def test_wildcards_give_each_scan_its_own_files(command, tmp_path, no_sheet):
    for name, sign in ("sub1", 1), ("sub10", -1):
        shapes, deviation = np.r_[1, 1, SHAPES[2:][::sign]], sign * DEVIATION
        files = write_scan(tmp_path / name, data=signal(shapes, deviation), mask=SLAB)
        write_grad_dev(f"{name}_grad_dev.nii", files.dwi, MIRROR @ deviation @ MIRROR)
        np.savetxt(f"{name}_bdeltas.txt", shapes)
    options = "--grad_dev", "*_grad_dev.nii", "--bdeltas", "*_bdeltas.txt", *QUICK
    options += "--mask_files", "*/mask.nii.gz", "--out_strat", "append"
    assert command("*/dwi.nii.gz", *options, "--out_dir", "out")[0] == 0
    assert max(worst_error("sub1/out"), worst_error("sub10/out")) < 1.5


def test_unusable_and_unused_grad_dev_files(command, tmp_path):
    files = write_scan(tmp_path)
    write_grad_dev("grad_dev.nii", files.dwi, np.eye(3) + DEVIATION)
    code = command(*files, "--grad_dev", "grad_dev.nii")[0]
    assert "grad_dev.nii: " in code and "I + L" in code
    assert "must be 9 volumes" in command(*files, "--grad_dev", files.mask)[0]
    options = "--grad_dev", "grad_dev.nii", "--algorithm", "published"
    assert "takes no sigma, grad_dev" in command(*files, *options)[0]
    with pytest.warns(UserWarning, match="grad_dev.nii: this image is not used"):
        assert load_scan(*files[:3]).grad_dev is None


def test_each_scan_of_a_study_has_its_own_gains(command, tmp_path):
    """The second is two runs with a b0 each. Its trace volume keeps its number."""
    order = np.r_[0, 2:18, 1, 18:32]
    step = np.where(np.arange(32) < 17, 1, 1.25)
    write_scan(tmp_path / "a", mask=SLAB)
    files = write_scan(tmp_path / "b", data=bundles()[0][..., order] * step, mask=SLAB)
    np.savetxt(files.bvals, BVALS[order])
    np.savetxt(files.bvecs, (BVECS[order] @ MIRROR).T * (np.arange(32) != 5))
    save_prior("prior.json", Prior())
    options = "--prior", "prior.json", "--out_strat", "append", "--out_dir", "out"
    code, log = command("*/dwi.nii.gz", "--mask_files", "*/mask.nii.gz", *options)
    assert code == 0 and log.count("The gain changes") == 1 and "at volume 17" in log
    assert worst_error("b/out") < 1.5
    with Path("ebp_study.tsv").open(encoding="utf-8", newline="") as file:
        changes = [
            float(row["gain_pct"]) for row in csv.DictReader(file, delimiter="\t")
        ]
    assert changes == [0, pytest.approx(25, abs=1)]
    gains = json.loads(Path("b/out/ebp_record.json").read_text())["gains"]
    np.testing.assert_allclose(gains, np.delete(step, 5) / 1.125, 0.01)
