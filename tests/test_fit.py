"""What an EBPFit offers."""

import pickle

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere, get_sphere
from dipy.direction import peak_directions
from dipy.reconst.base import ReconstFit, ReconstModel
from dipy.reconst.shm import sf_to_sh
from simulation import degrees_between, spread_axes, tensors

from dipy_ebp import EBPFit, EBPModel, Prior, Status

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
FINE = get_sphere(name="repulsion724").subdivide(n=2)
SHAPES = {
    "peak_dirs": (5, 3),
    "peak_values": (5,),
    "fractions": (5,),
    "probabilities": (5,),
    "cone_angles": (5,),
    "outliers": (64,),
    "stopping_map": (),
    "ad": (5,),
    "rd": (5,),
    "dispersion": (5, 2),
    "fan_dirs": (5, 3),
    "isotropic_fractions": (3,),
    "shm_coeff": (45,),
    **dict.fromkeys(["n_fascicles", "S0", "sigma", "rmse", "status"], ()),
}


@pytest.fixture(scope="module")
def fit(scene):
    mask = np.arange(240).reshape(4, 6, 10) % 7 > 0
    return EBPModel(scene.gtab).fit(scene.data.reshape(4, 6, 10, -1), mask=mask)


@pytest.mark.parametrize("shape", [(), (1,), (0,), (3, 1), (2, 1, 3), (1, 2, 1, 2)])
def test_any_rank(scene, shape, recwarn):
    data = scene.data[: int(np.prod(shape))].reshape(*shape, 64)
    fit = EBPModel(scene.gtab).fit(data)
    assert isinstance(fit, ReconstFit)
    assert isinstance(fit.model, ReconstModel)
    assert fit.shape == shape
    for name, tail in SHAPES.items():
        assert getattr(fit, name).shape == shape + tail
    assert fit.predict().shape == data.shape
    assert fit.odf(default_sphere).shape == (*shape, 362)
    assert fit.kernels.dirs.shape == (*shape, 5, 3)


@pytest.mark.parametrize(
    "key",
    [
        (1, 2, 3),
        (0, 0, 0),
        2,
        slice(1, 3),
        (..., -1),
        ([0, 3], [1, 1]),
        np.eye(4, 6) > 0,
    ],
)
def test_indexing(fit, key):
    part = fit[key]
    assert isinstance(part, EBPFit)
    rows = np.arange(240).reshape(fit.shape)[key]
    for name, tail in SHAPES.items():
        expected = getattr(fit, name).reshape(240, *tail)[rows]
        np.testing.assert_allclose(getattr(part, name), expected, rtol=0, atol=1e-15)
    np.testing.assert_array_equal(part.predict(), fit.predict().reshape(240, -1)[rows])


@pytest.mark.parametrize("key", [..., (1, 2, 3), (..., 4), np.eye(4, 6) > 0])
def test_an_edited_array_shows_wherever_that_array_does(fit, key):
    edited = fit[...]
    edited.fractions[..., 1:] = 0
    expected = (fit.fractions * [1, 0, 0, 0, 0]).reshape(240, 5)
    expected = expected[np.arange(240).reshape(fit.shape)[key]]
    for part in edited[key], edited[key][...], edited[key].to_pam():
        np.testing.assert_array_equal(part.peak_values, expected)
    edited[key].fractions[...] = 0
    np.testing.assert_array_equal(edited[...].fractions, edited.to_pam().peak_values)
    np.testing.assert_array_equal(edited.fractions[..., 0], fit.fractions[..., 0])
    np.testing.assert_array_equal(edited.predict(), fit.predict())


def test_fascicles_are_sorted_unit_and_padded(fit):
    present = np.arange(5) < fit.n_fascicles[..., None]
    np.testing.assert_array_equal(fit.peak_values > 0, present)
    np.testing.assert_allclose(
        np.linalg.norm(fit.peak_dirs, axis=-1), present, atol=1e-12
    )
    np.testing.assert_allclose(np.sum(fit.peak_dirs * fit.fan_dirs, -1), 0, atol=1e-12)
    assert (np.diff(fit.peak_values) <= 0).all()
    assert (fit.ad[present] > fit.rd[present]).all()
    total = fit.kernels.fractions.sum(-1) + fit.isotropic_fractions.sum(-1)
    np.testing.assert_allclose(total, fit.status == Status.OK)


def test_parallel_kernels_make_one_fascicle(multishell):
    axes = np.array([[0, 0, 1], [np.sin(0.2), 0, np.cos(0.2)]])
    signal = 0.5 * tensors(multishell, axes[0], 2.2e-3, 0.05e-3)
    signal += 0.5 * tensors(multishell, axes[1], 1.2e-3, 0.6e-3)
    fit = EBPModel(multishell).fit([signal, signal])[1]
    assert fit.kernels.count > fit.n_fascicles == 1
    assert degrees_between(fit.peak_dirs[0], axes.sum(axis=0)) < 0.5
    assert degrees_between(fit.fan_dirs[0], axes[1] - axes[0]) < 2
    np.testing.assert_allclose(fit.dispersion[0], [np.degrees(0.1), 0], atol=1)
    np.testing.assert_allclose([fit.fractions[0], 1e3 * fit.ad[0]], [1, 1.7], rtol=0.02)


def test_predict_reproduces_the_residual(scene):
    fit = EBPModel(scene.gtab).fit(scene.data)
    residual = scene.data - fit.predict()
    squares = np.sum(residual[:, 4:] ** 2, 1) + 4 * residual[:, :4].mean(1) ** 2
    np.testing.assert_allclose(np.sqrt(squares / 61), fit.rmse, rtol=1e-6)


def test_predict_on_another_table(multishell, hardi):
    axis = np.array([0.6, 0.8, 0])
    fit = EBPModel(multishell).fit(50 * tensors(multishell, axis))
    np.testing.assert_allclose(fit.predict(hardi), 50 * tensors(hardi, axis), atol=1e-2)
    np.testing.assert_allclose(
        fit.predict(hardi, S0=1), tensors(hardi, axis), atol=2e-4
    )
    one = gradient_table([2000.0], bvecs=[axis])
    np.testing.assert_allclose(fit.predict(one), [50 * np.exp(-3.4)], rtol=1e-2)


def test_predict_gives_each_voxel_its_own_s0(fit, multishell):
    assert fit.status[0, 0, 0] == Status.OUTSIDE_MASK
    s0 = np.arange(240.0).reshape(fit.shape) + 1
    expected = fit.predict(multishell, S0=1) * s0[..., None]
    np.testing.assert_allclose(fit.predict(multishell, S0=s0), expected)
    np.testing.assert_allclose(expected[..., 0], s0 * (fit.status == 0))


def test_odf_peaks_are_the_fascicles(fit):
    voxels = fit[fit.n_fascicles > 0]
    odfs = voxels.odf(FINE)
    assert odfs.min() >= 0
    for odf, axes, count in zip(
        odfs, voxels.peak_dirs, voxels.n_fascicles, strict=True
    ):
        peaks = peak_directions(
            odf, FINE, relative_peak_threshold=0.05, min_separation_angle=10
        )[0]
        assert len(peaks) == count
        assert degrees_between(peaks[:, None], axes).min(axis=1).max() < 2.5


@pytest.mark.parametrize("wide", [8, 13])
def test_odf_has_the_fraction_and_the_fan_but_not_the_spread(multishell, wide):
    axes = spread_axes(np.array([0, 0.6, 0.8]), wide, 8, np.random.default_rng(0), 2000)
    signal = 0.8 * tensors(multishell, axes).mean(0) + 0.2 * np.exp(
        -3e-3 * multishell.bvals
    )
    fit = EBPModel(multishell, sigma=0.01, noise_floor=False).fit(signal)
    odf = fit.odf(FINE)
    assert 4 * np.pi * odf.mean() == pytest.approx(0.8, abs=0.03)
    scatter = (FINE.vertices.T * odf) @ FINE.vertices / odf.sum()
    (narrow, broad, _), frame = np.linalg.eigh(axes.T @ axes / len(axes))
    kept = np.maximum([0, broad - narrow], np.sin(np.radians(5)) ** 2)
    expected = frame * [*kept, 1 - kept.sum()] @ frame.T
    np.testing.assert_allclose(scatter, expected, atol=0.012)


@pytest.mark.parametrize("basis_type", [None, "descoteaux07", "tournier07"])
@pytest.mark.parametrize("legacy", [True, False])
def test_sh_is_dipys_fit_to_the_odf(fit, basis_type, legacy):
    options = {"sh_order_max": 10, "basis_type": basis_type, "legacy": legacy}
    expected = sf_to_sh(fit[1, 1].odf(FINE), FINE, **options)
    np.testing.assert_allclose(fit[1, 1].to_sh(**options), expected, atol=5e-3)


def test_shm_coeff_follows_the_models_order(scene):
    fit = EBPModel(scene.gtab, sh_order_max=12).fit(scene.data[:3])
    np.testing.assert_array_equal(
        fit.shm_coeff, fit.to_sh(sh_order_max=12, legacy=True)
    )


def test_pickling(fit, scene):
    model = EBPModel(scene.gtab, prior=Prior(fanning=1.0), sigma=30)
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(
        copy.fit(scene.data).peak_dirs, model.fit(scene.data).peak_dirs
    )
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(fit)).predict(), fit.predict()
    )


def test_sigma_as_a_number_or_a_map(scene):
    data, model = scene.data[:4], EBPModel(scene.gtab)
    np.testing.assert_allclose(
        EBPModel(scene.gtab, sigma=30).fit(data).sigma, 30, rtol=1e-3
    )
    sigma = model.fit(data, sigma=[25, 35, np.nan, 0], mask=[1, 1, 0, 1]).sigma
    np.testing.assert_allclose(sigma, [25, 35, 0, model.fit(data[3]).sigma], rtol=1e-3)


def test_solution_path_descends_to_the_fit(scene):
    model, voxel = EBPModel(scene.gtab), scene.data[scene.count == 3][0]
    path = model.solution_path(voxel)
    np.testing.assert_array_equal(path.fits.kernels.count, [0, 1, 2, 3])
    assert (np.diff(path.train_rmse) < 0).all()
    assert path.train_rmse[0] < 1.2 * voxel[4:].std()
    np.testing.assert_array_equal(path.fits[path.selected].ad, model.fit(voxel).ad)


def test_progress_bar_only_on_request(scene, capsys):
    EBPModel(scene.gtab).fit(scene.data)
    assert "voxel" not in capsys.readouterr().err
    EBPModel(scene.gtab).fit(scene.data, verbose=True)
    assert "240/240" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{}, {"sigma": 60}, {"algorithm": "published"}])
def test_a_voxel_alone_is_fitted_as_it_is_among_others(scene, options):
    model = EBPModel(scene.gtab, **options)
    data = np.asfortranarray(scene.data[:6], dtype=np.int16)
    together = model.fit(data)
    for v, signal in enumerate(data):
        alone = model.fit(signal)
        assert alone.shape == ()
        for name in "peak_dirs", "densities", "shm_coeff", "sigma", "status":
            assert np.array_equal(getattr(alone, name), getattr(together, name)[v])
        assert np.array_equal(alone.odf(FINE), together[v].odf(FINE))
        np.testing.assert_allclose(alone.predict(), together.predict()[v])
    with pytest.warns(UserWarning, match="1 NO_SIGNAL"):
        assert not model.fit(0 * data[0]).odf(FINE).any()
