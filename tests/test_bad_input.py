"""Awkward arrays and gradient tables give the right result, or name their fault."""

import tracemalloc

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from simulation import add_noise, degrees_between, is_correct, make_gtab, tensors, unit

from dipy_ebp import EBPModel, Prior, Status
from dipy_ebp._core.acquisition import Acquisition

AXES = np.array([[0.6, 0.8, 0], [0, 0.28, 0.96]])


@pytest.fixture(scope="module")
def model(scene):
    return EBPModel(scene.gtab)


def assert_finds_the_crossing(gtab, within=0.1):
    fit = EBPModel(gtab).fit(300 * np.array([0.6, 0.4]) @ tensors(gtab, AXES))
    assert fit.n_fascicles == 2
    assert degrees_between(fit.peak_dirs[:2, None], AXES).min(axis=0).max() < within
    return fit


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_unusable_voxels_are_zeroed_and_summed_up(model, scene):
    data = scene.data[:8].copy()
    data[0], data[1], data[2, :4], data[3, :4], data[4, 9:] = 0, np.nan, 0, -5, np.inf
    with pytest.warns(UserWarning, match="5 of 8.*4 NO_SIGNAL, 1 TOO_FEW") as caught:
        fit = model.fit(data)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert list(fit.status) == 4 * [Status.NO_SIGNAL] + [
        Status.TOO_FEW_SAMPLES,
        0,
        0,
        0,
    ]
    for output in fit.peak_dirs, fit.S0, fit.shm_coeff, fit.predict(S0=1), fit.sigma:
        assert not output[:5].any()
    np.testing.assert_array_equal(fit.peak_dirs[5:], model.fit(data[5:]).peak_dirs)
    with pytest.warns(UserWarning, match="flagged"):
        pam = peaks_from_model(model, data, default_sphere, 0.5, 25)
    np.testing.assert_array_equal(pam.peak_values[:, 0] > 0, fit.status == 0)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("sample", [1, 30])
def test_a_missing_sample_is_left_out(model, scene, bad, sample, monkeypatch):
    # A shorter table has other axes, and so other starting points. Give it the same.
    monkeypatch.setattr(Acquisition, "own_axes", lambda _: model._solver.axes)
    data, kept = scene.data[:40].copy(), np.arange(64) != sample
    data[:, sample] = bad
    with pytest.warns(UserWarning, match="40 MISSING_SAMPLES"):
        fit = model.fit(data)
    gtab = gradient_table(scene.gtab.bvals[kept], bvecs=scene.gtab.bvecs[kept])
    expected = EBPModel(gtab).fit(data[:, kept])
    np.testing.assert_array_equal(fit.n_fascicles, expected.n_fascicles)
    np.testing.assert_allclose(fit.fractions, expected.fractions, atol=0.01)
    # The two searches may stop a last step apart, which is 2 in 60 of the variance.
    np.testing.assert_allclose(fit.sigma, expected.sigma, rtol=1 / 60)


def test_masked_array_samples_are_missing(model, scene):
    data = np.ma.masked_array(scene.data[0], np.arange(64) == 20)
    with pytest.warns(UserWarning, match="MISSING_SAMPLES"):
        np.testing.assert_array_equal(
            model.fit(data).ad, model.fit(data.filled(np.nan)).ad
        )


def test_negative_samples_and_signal_above_b0(model, scene):
    data = np.vstack(
        [scene.data - 60, scene.data * np.where(np.arange(64) < 4, 0.1, 1)]
    )
    assert data.min() < 0
    fit = model.fit(data)
    assert not fit.status.any()
    assert np.isfinite(fit.predict()).all()
    assert np.isfinite(fit.shm_coeff).all()


def as_memmap(data, folder):
    np.save(folder / "data.npy", data)
    return np.load(folder / "data.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "store",
    [
        *(lambda d, _, t=t: d.astype(t) for t in ("i2", "u2", "f4", ">i2", ">f8")),
        lambda d, _: np.asfortranarray(d),
        lambda d, _: np.repeat(d, 2, axis=-1)[..., ::2],
        lambda d, _: d.tolist(),
        as_memmap,
    ],
)
def test_storage_does_not_matter(model, scene, store, tmp_path):
    data = np.rint(scene.data[:24] * 30000 / scene.data.max()).reshape(2, 3, 4, -1)
    stored = store(data.copy(), tmp_path)
    np.testing.assert_array_equal(
        model.fit(stored).predict(), model.fit(data).predict()
    )
    np.testing.assert_array_equal(stored, data)


@pytest.mark.parametrize(
    "store",
    [
        lambda m: m.astype("u1") * 255,
        lambda m: m * 0.5,
        lambda m: np.where(m, 1, np.nan),
        lambda m: m[..., None],
        np.asfortranarray,
    ],
)
def test_kinds_of_mask(model, scene, store):
    data, mask = scene.data[:12].reshape(3, 4, -1), np.arange(12).reshape(3, 4) % 3 == 1
    expected = model.fit(data).peak_values * mask[..., None]
    np.testing.assert_array_equal(
        model.fit(data, mask=store(mask)).peak_values, expected
    )


def test_empty_mask(model):
    with pytest.warns(UserWarning, match="mask is empty"):
        fit = model.fit(np.ones((2, 3, 4, 64)), mask=np.zeros((2, 3, 4)))
    np.testing.assert_array_equal(fit.peak_dirs, np.zeros((2, 3, 4, 5, 3)))
    assert (fit.to_pam(off_grid=True).peak_indices == -1).all()


@pytest.mark.parametrize("diffusivity", [0, 0.3e-3, 0.7e-3, 1.5e-3, 3e-3, 4e-3])
@pytest.mark.parametrize("table", ["hardi", "multishell"])
def test_noise_free_isotropic_voxel(diffusivity, table, request):
    gtab = request.getfixturevalue(table)
    fit = EBPModel(gtab).fit(np.exp(-gtab.bvals * diffusivity))
    assert fit.status == fit.n_fascicles == 0


def test_memory_follows_the_mask(model, scene):
    data = np.broadcast_to(scene.data[0], (100, 100, 100, 64))
    mask = np.zeros(data.shape[:-1], dtype=bool)
    mask[50, 50, :10] = True
    model.fit(scene.data[0])
    tracemalloc.start()
    fit = model.fit(data, mask=mask)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * mask.size
    assert fit.n_fascicles.sum() == 10 * scene.count[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": np.ones((3, 63))}, r"\(3, 63\).*\(64,\)"),
        ({"data": 1.0}, r"\(\).*\(64,\)"),
        ({"data": np.ones(64, dtype=complex)}, "complex"),
        ({"data": "dwi.nii"}, "real numbers"),
        ({"mask": np.ones((3, 2))}, r"\(3, 2\).*\(2, 3\).*\(2, 3, 64\)"),
        ({"sigma": np.ones(3)}, r"sigma.*\(3,\).*\(2, 3\)"),
        ({"sigma": -1}, "sigma must be finite and not negative"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"engine": "spark"}, "engine must be one of"),
    ],
)
def test_wrong_arguments_to_fit(model, arguments, message):
    with pytest.raises(ValueError, match=message):
        model.fit(**{"data": np.ones((2, 3, 64)), **arguments})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda g: EBPModel(g, sigma=0), "sigma"),
        (lambda g: EBPModel(g, sigma=np.ones(3)), "map to fit"),
        (lambda g: EBPModel(g, sh_order_max=7), "even"),
        (lambda g: EBPModel(g, algorithm="csd"), "algorithm"),
        (lambda g: Prior(excess_diffusivity=(1.7, 0.3)), "excess_diffusivity.*limit"),
        (lambda g: Prior(free_diffusivity=3), "mm²/s"),
        (lambda g: Prior(dispersion=10), "dispersion must be a centre"),
        (lambda g: Prior(fascicle_counts=(1, 1, 0, 1)), "four numbers > 0"),
        (lambda g: Prior(outlier_rate=0.9), "outlier_rate.*limit"),
        (lambda g: Prior(noise_inflation=0.5), "at least 1"),
        (lambda g: Prior(sigma=(10, 0)), "sigma must be a centre"),
        (lambda g: EBPModel(g).fit(np.ones(64)).to_sh(basis_type="fsl"), "basis_type"),
        (lambda g: EBPModel(g).fit(np.ones(64)).to_pam(affine=np.eye(3)), "affine"),
        (lambda g: EBPModel(g).solution_path(np.ones((2, 64))), "one voxel"),
        (lambda g: EBPModel(g).solution_path(np.zeros(64)), "no usable signal"),
    ],
)
def test_wrong_options(hardi, make, message):
    with pytest.raises(ValueError, match=message):
        make(hardi)


@pytest.mark.parametrize(("b0", "threshold"), [(0.001, 50), (5, 50), (60, 100)])
def test_true_b_values_are_used(multishell, b0, threshold):
    rng = np.random.default_rng(0)
    bvals = np.where(
        multishell.b0s_mask, b0, multishell.bvals + rng.uniform(-60, 60, 112)
    )
    bvecs = np.vstack([unit(rng.normal(size=(4, 3))), multishell.bvecs[4:]])
    order = rng.permutation(112)
    gtab = gradient_table(bvals[order], bvecs=bvecs[order], b0_threshold=threshold)
    fit = assert_finds_the_crossing(gtab)
    np.testing.assert_allclose(fit.S0, 300, rtol=1e-4)
    np.testing.assert_allclose(fit.ad[:2], 1.7e-3, rtol=1e-3)


def test_a_voxel_far_below_a_known_sigma_is_only_noise(scene):
    fit = EBPModel(scene.gtab, sigma=30).fit(1e-25 * scene.data[:20])
    assert not fit.n_fascicles.any()
    assert Status.FAILED not in fit.status


def test_q_space_grid():
    q = np.moveaxis(np.indices((7, 7, 4)), 0, -1).reshape(-1, 3) - [3, 3, 0]
    q = q[np.sum(q**2, axis=1) <= 11]
    assert_finds_the_crossing(gradient_table(400 * np.sum(q**2, axis=1), bvecs=unit(q)))


def test_no_b0_on_two_shells():
    # Two shells leave S0, radial diffusivity and free water one equation short.
    fit = assert_finds_the_crossing(make_gtab({1000: 30, 2500: 40}))
    np.testing.assert_allclose(fit.S0, 300, rtol=0.05)


def test_no_b0_on_one_shell(model, scene):
    gtab = gradient_table(scene.gtab.bvals[4:], bvecs=scene.gtab.bvecs[4:])
    with pytest.warns(
        UserWarning, match="fractions and diffusivities are not determined"
    ):
        assert_finds_the_crossing(gtab)
        without = EBPModel(gtab).fit(scene.data[:, 4:])
    scores = [
        is_correct(scene.truth, fit.peak_dirs).mean()
        for fit in (without, model.fit(scene.data))
    ]
    assert scores[0] > scores[1] - 0.03


@pytest.mark.parametrize(("directions", "most"), [(6, 1), (12, 1), (30, 4)])
def test_few_directions(directions, most):
    gtab, rng = make_gtab({0: 1, 1000: directions}), np.random.default_rng(0)
    clean = np.repeat(
        [tensors(gtab, AXES[0]), tensors(gtab, AXES).mean(0)], 100, axis=0
    )
    fit = EBPModel(gtab).fit(add_noise(clean, 1 / 30, rng))
    assert fit.kernels.count.max() <= most
    assert np.mean(fit.n_fascicles[:100] == 1) > 0.95
    assert np.median(degrees_between(fit.peak_dirs[:100, 0], AXES[0])) < 5


def _in_a_plane(gtab):
    return gradient_table(gtab.bvals, bvecs=unit(gtab.bvecs * [1, 1, 0]))


def _with_trace(gtab):
    return gradient_table(np.r_[1000, gtab.bvals[1:]], bvecs=gtab.bvecs, atol=1)


def _scaled(factor, **options):
    return lambda g: gradient_table(g.bvals * factor, bvecs=g.bvecs, **options)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_scaled(0), "only b0s"),
        (_scaled(1e6), "s/m²"),
        (_scaled(1e-3), "ms/µm²"),
        (_scaled(1e-3, b0_threshold=0), "ms/µm²"),
        (_scaled(1, btens="CTE"), "cigar"),
        (_scaled(1, btens="STE"), "spherical"),
        (lambda g: make_gtab({0: 1, 1000: 5}), "5 distinct directions"),
        (
            lambda g: gradient_table([1000] * 12, bvecs=np.tile(np.eye(3), (4, 1))),
            "3 distinct directions",
        ),
        (_in_a_plane, "planes"),
        (_with_trace, "trace"),
    ],
)
def test_unusable_tables(hardi, spoil, message):
    with pytest.raises(ValueError, match=message):
        EBPModel(spoil(hardi))


def test_linear_b_tensors_are_accepted(hardi):
    assert_finds_the_crossing(_scaled(1, btens="LTE")(hardi))
