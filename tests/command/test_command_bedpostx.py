"""The folder of samples, read by the rules in the source of FSL's probtrackx2."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from numpy.testing import assert_allclose, assert_array_equal
from phantom import (
    BVALS,
    BVECS,
    OBLIQUE,
    RAS,
    angles,
    brain_mask,
    bundles,
    read,
    write_scan,
)

from dipy_ebp import EBPFit, EBPModel
from dipy_ebp.io import save_bedpostx

DATA = Path(__file__).parents[1] / "data"
STORAGE = {
    "RAS": (RAS, False),
    "LAS": (RAS, True),
    "oblique": (OBLIQUE, False),
    "oblique, mirrored": (OBLIQUE, True),
}


def as_axes(theta, phi):
    """As particle.h has it."""
    sine = np.sin(theta)
    return np.stack([sine * np.cos(phi), sine * np.sin(phi), np.cos(theta)], axis=-1)


def samples(folder, fibre):
    names = (f"merged_{part}{fibre}samples.nii.gz" for part in ("th", "ph", "f"))
    return [read(folder / name).astype(float) for name in names]


def scanner_steps(folder):
    """Return where a unit step along each sample of the first fibre leads."""
    image = nib.load(folder / "nodif_brain_mask.nii.gz")
    to_scanner = image.affine[:3, :3]
    if np.linalg.det(to_scanner) > 0:  # newimage then reverses the first axis
        to_scanner = to_scanner * [-1, 1, 1]
    in_voxels = as_axes(*samples(folder, 1)[:2]) / image.header.get_zooms()
    return in_voxels @ to_scanner.T


@pytest.mark.parametrize("storage", STORAGE)
def test_probtrackx_would_step_along_the_bundles(command, tmp_path, no_sheet, storage):
    affine, flip = STORAGE[storage]
    files = write_scan(tmp_path, affine, flip=flip)
    assert command(*files, "--bedpostx", "--no_calibration", "--voxelwise")[0] == 0
    folder = tmp_path / "bedpostx"
    assert_array_equal(read(folder / "nodif_brain_mask.nii.gz"), read(files.mask))
    truth = (bundles()[1] * brain_mask()[..., None])[:: -1 if flip else 1]
    inside = truth.any(axis=-1)
    steps = scanner_steps(folder)[inside]
    assert steps.shape[1:] == (50, 3)
    means = np.linalg.eigh(steps.swapaxes(1, 2) @ steps)[1][..., -1]
    errors = angles(means, truth[inside] @ affine[:3, :3].T)
    assert np.median(errors) < 1.5 and errors.max() < 10  # a mirror makes 18 or more

    # bedpostx fits the b-vectors as they are stored, so its sticks lie in their frame.
    dyads = read(folder / "dyads1.nii.gz")[inside]
    rates = 0.3e-3 + 1.4e-3 * (dyads @ np.loadtxt(files.bvecs)) ** 2
    residuals = read(files.dwi)[inside] - 1000 * np.exp(-BVALS * rates)
    assert residuals.std() < 12


@pytest.fixture(scope="module")
def fit():
    gtab = gradient_table(BVALS, bvecs=BVECS)
    return EBPModel(gtab).fit(bundles()[0], mask=brain_mask(), n_jobs=1)


def test_samples_have_each_fascicles_probability_cone_and_fraction(fit, tmp_path):
    fit = fit[np.nonzero(fit.n_fascicles == 1)][:200, None, None]
    chances, cones, sizes = (0.9, 0.6, 0.3), (4, 12, 25), (0.4, 0.2, 0.1)
    axes = np.array([[0, 0, 1], [1, 0, 0], [0.6, 0.8, 0]])  # zero angles among them
    fit.peak_dirs[..., :3, :], fit.fractions[..., :3] = axes, sizes
    fit.probabilities[..., :3], fit.cone_angles[..., :3] = chances, cones
    save_bedpostx(tmp_path, fit, np.diag([-1, 2, 3, 1]), rng=0)
    for k in range(3):
        theta, phi, f = samples(tmp_path, k + 1)
        assert theta.all() and phi.all()  # or probtrackx would stop
        assert_allclose(np.unique(f), [0, sizes[k]])
        assert np.mean(f > 0) == pytest.approx(chances[k], abs=0.02)
        errors = angles(as_axes(theta, phi), axes[k])
        assert np.mean(errors[f > 0] < cones[k]) == pytest.approx(0.95, abs=0.015)
        assert np.median(errors[f == 0]) == pytest.approx(60, abs=4)  # as if uniform
        mean = read(tmp_path / f"mean_f{k + 1}samples.nii.gz")
        assert_allclose(mean, f.mean(axis=-1), rtol=1e-5)
    total = read(tmp_path / "mean_fsumsamples.nii.gz").mean()
    assert total == pytest.approx(np.dot(chances, sizes), abs=0.01)


def test_a_streamline_can_start_anywhere_in_the_mask(fit, tmp_path):
    save_bedpostx(tmp_path, fit, RAS, rng=0)
    theta, phi, f = samples(tmp_path, 1)
    absent = as_axes(*samples(tmp_path, 3)[:2])[brain_mask()].reshape(-1, 3)
    assert_allclose(absent.T @ absent / len(absent), np.eye(3) / 3, atol=0.01)
    for angle in theta, phi:
        assert_array_equal(angle.all(axis=-1), brain_mask())
        assert not angle[~brain_mask()].any()
    assert f[~bundles()[1].any(axis=-1)].mean() < 0.01


def test_a_voxel_without_fascicles_leans_to_its_doubtful_one(fit, tmp_path):
    axis = np.array([0.6, 0.8, 0])
    faint = 0.15 * np.exp(-BVALS * (0.3e-3 + 1.4e-3 * (BVECS @ axis) ** 2))
    noise = np.random.default_rng(0).normal(0, 1 / 18, (2, 300, 1, 1, len(BVALS)))
    data = np.hypot(faint + 0.85 * np.exp(-0.8e-3 * BVALS) + noise[0], noise[1])
    fit = fit.model.fit(data)
    save_bedpostx(tmp_path, fit, np.diag([-1, 1, 1, 1]), rng=0)
    theta, phi, f = samples(tmp_path, 1)
    doubtful = (fit.n_fascicles == 0) & f.any(axis=-1)
    assert doubtful.sum() > 20
    assert np.median(angles(as_axes(theta, phi)[doubtful], axis)) < 45
    # The samples scatter as widely as the ODF's lobe does.
    odfs = fit[doubtful].odf(sphere := default_sphere.subdivide(n=2))
    peaks = sphere.vertices[odfs.argmax(axis=1), None]
    half = np.median(angles(as_axes(theta, phi)[doubtful], peaks))
    within = (odfs * (angles(sphere.vertices, peaks) < half)).sum() / odfs.sum()
    assert within == pytest.approx(0.5, abs=0.05)


def test_export_of_a_saved_fit_is_the_commands(command, tmp_path, no_sheet):
    files = write_scan(tmp_path)
    options = "--no_calibration", "--out_prefix", "a_", "--num_threads", "2"
    assert command(*files, "--bedpostx", *options)[0] == 0
    save_bedpostx("again", EBPFit.load("a_ebp_fit.npz"), RAS, rng=0)
    names = sorted(path.name for path in (tmp_path / "a_bedpostx").iterdir())
    assert len(names) == 17
    for name in names:
        assert_array_equal(read(f"again/{name}"), read(f"a_bedpostx/{name}"))


def test_a_fit_without_a_posterior_is_refused(tmp_path):
    published = EBPFit.load(DATA / "fit_version_1_published.npz")[..., None]
    with pytest.raises(ValueError, match="no probabilities"):
        save_bedpostx(tmp_path / "out", published, RAS)
    assert not (tmp_path / "out").exists()
