"""DIPY's own functions, run on EBP."""

import inspect
import pickle

import numpy as np
import pytest
from bundles import LAYOUTS, make_phantom, score
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_fnames
from dipy.direction import ProbabilisticDirectionGetter, peaks_from_model
from dipy.io import read_bvals_bvecs
from dipy.io.image import load_nifti_data
from dipy.io.peaks import load_pam, save_pam
from dipy.reconst.cross_validation import kfold_xval
from dipy.reconst.dti import TensorModel
from dipy.reconst.shm import SphHarmFit
from dipy.tracking.local_tracking import LocalTracking
from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
from dipy.tracking.tracker import eudx_tracking
from dipy.tracking.utils import seeds_from_mask
from simulation import degrees_between, tensors, unit
from tracking import TRACKERS, dipy_tracking

from dipy_ebp import EBPModel
from dipy_ebp._core.acquisition import read_table
from dipy_ebp._results.tensor import tensor_fa

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(scope="module")
def phantom(hardi):
    return make_phantom(hardi, LAYOUTS["60° crossing"], snr=30)


@pytest.fixture(scope="module")
def fit(hardi, phantom):
    return EBPModel(hardi).fit(phantom.data, mask=phantom.mask)


@pytest.mark.parametrize("parallel", [False, True])
def test_peaks_from_model(scene, parallel):
    model, data = EBPModel(scene.gtab), scene.data[:60].reshape(3, 4, 5, -1)
    pam = peaks_from_model(
        model, data, default_sphere, 0.1, 20, parallel=parallel, num_processes=2
    )
    fit = model.fit(data)
    np.testing.assert_array_equal(pam.peak_values > 0, fit.peak_values > 0)
    errors = degrees_between(
        pam.peak_dirs[..., None, :], fit.peak_dirs[..., None, :, :]
    )
    assert errors.min(axis=-1)[pam.peak_values > 0].max() < 7
    np.testing.assert_allclose(pam.shm_coeff, fit.shm_coeff, atol=0.02)


def test_kfold_xval_beats_the_tensor_in_crossings(scene):
    data, errors = scene.data[scene.count == 2], []
    for model in EBPModel(scene.gtab), TensorModel(scene.gtab):
        np.random.seed(0)  # noqa: NPY002, because DIPY draws its folds from there
        errors.append(np.sqrt(np.mean((kfold_xval(model, data, 4) - data)[:, 4:] ** 2)))
    assert errors[0] < 1.2 * 1000 / 30 < errors[1]


def test_real_scan_agrees_with_the_tensor_where_it_is_clear():
    image, *gradients = get_fnames(name="small_64D")
    bvals, bvecs = read_bvals_bvecs(*gradients)
    gtab, data = gradient_table(bvals, bvecs=bvecs), load_nifti_data(image)
    tensor = TensorModel(gtab).fit(data)
    clear = tensor.linearity > 0.4
    for model in EBPModel(gtab), EBPModel.from_data(gtab, data):
        errors = degrees_between(
            model.fit(data).peak_dirs[..., 0, :], tensor.evecs[..., 0]
        )
        assert np.median(errors[clear]) < 3


@pytest.mark.parametrize("method", TRACKERS)
def test_streamlines_end_in_their_own_bundle(phantom, fit, method):
    """Those that reach no second end have left a thin bundle by its side."""
    result = score(phantom, dipy_tracking(phantom, fit.to_pam(), method, n_seeds=300))
    assert result.valid > 0.35
    assert result.invalid < 0.05 * result.valid
    assert result.coverage > 0.6


@pytest.mark.parametrize("method", ["eudx", "deterministic"])
def test_streamlines_pass_a_40_degree_crossing(hardi, method):
    narrow = make_phantom(hardi, LAYOUTS["40° crossing"], snr=30)
    fit = EBPModel.from_data(hardi, narrow.data).fit(narrow.data, mask=narrow.mask)
    result = score(narrow, dipy_tracking(narrow, fit.to_pam(), method, n_seeds=300))
    assert result.valid > 0.6
    assert result.invalid < 0.1


@pytest.mark.parametrize("source", ["grid", "off grid", "sh"])
def test_local_tracking(phantom, fit, source):
    getter = fit.to_pam(off_grid=source == "off grid")
    if source == "sh":
        getter = ProbabilisticDirectionGetter.from_shcoeff(
            fit.shm_coeff, 20, default_sphere
        )
    seeds = seeds_from_mask(
        (phantom.ends > 0) & (fit.fractions[..., 0] > 0.7), np.eye(4)
    )
    stop = BinaryStoppingCriterion(phantom.mask)
    result = score(
        phantom, LocalTracking(getter, stop, seeds, np.eye(4), 0.3, random_seed=1)
    )
    assert result.valid > 0.5
    assert result.invalid < 0.05


@pytest.mark.parametrize("off_grid", [False, True])
def test_save_and_load_pam(fit, off_grid, tmp_path):
    pam = fit.to_pam(affine=np.diag([2, 2, 3, 1]), off_grid=off_grid)
    save_pam(tmp_path / "peaks.pam5", pam)
    loaded = load_pam(tmp_path / "peaks.pam5")
    for name in (
        "peak_dirs",
        "peak_values",
        "peak_indices",
        "affine",
        "shm_coeff",
        "gfa",
    ):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(pam, name))
    present = loaded.peak_indices >= 0
    vertices = loaded.sphere.vertices[loaded.peak_indices[present]]
    errors = degrees_between(vertices, fit.peak_dirs[present])
    assert errors.max() < (1e-5 if off_grid else 6)


@pytest.mark.parametrize("route", ["direct", "pickled", "saved", "LocalTracking"])
def test_eudx_follows_an_oblique_bundle_off_the_grid(hardi, route, tmp_path):
    axis = unit(np.array([0.83, 0.47, 0.21]))
    assert degrees_between(default_sphere.vertices, axis).min() > 1
    data = np.broadcast_to(tensors(hardi, axis), (9, 9, 9, 64))
    pam, options = EBPModel(hardi).fit(data).to_pam(off_grid=True), {}
    if route == "pickled":
        pam = pickle.loads(pickle.dumps(pam))
    if route == "saved":
        save_pam(tmp_path / "peaks.pam5", pam)
        pam = load_pam(tmp_path / "peaks.pam5")
        options = {"sphere": pam.sphere}
    seeds, stop = np.array([[4.0, 4, 4]]), BinaryStoppingCriterion(np.ones((9, 9, 9)))
    if route == "LocalTracking":
        (line,) = LocalTracking(pam, stop, seeds, np.eye(4), 0.5)
    else:
        (line,) = eudx_tracking(seeds, stop, np.eye(4), pam=pam, **options)
    assert len(line) > 15
    assert degrees_between(line[-1] - line[0], axis) < 0.2


def test_gfa_and_predict_are_where_dipys_models_have_them(scene, multishell):
    model = EBPModel(scene.gtab)
    fit = model.fit(scene.data[:20])
    expected = SphHarmFit(model, fit.shm_coeff, None).gfa
    np.testing.assert_allclose(fit.gfa, expected, atol=1e-12)
    np.testing.assert_array_equal(model.predict(fit, S0=2), fit.predict(S0=2))
    for other in EBPModel(multishell).predict(fit), model.predict(fit, gtab=multishell):
        np.testing.assert_array_equal(other, fit.predict(multishell))
    assert len(str(inspect.signature(EBPModel.fit))) < 500


def test_the_tables_fa_is_dipys(scene):
    signals = EBPModel(scene.gtab).fit(scene.data).predict()
    expected = TensorModel(scene.gtab).fit(signals).fa
    found = tensor_fa(read_table(scene.gtab), signals)
    np.testing.assert_allclose(found, expected, atol=1e-4)
