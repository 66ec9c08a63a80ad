"""The compiled published algorithm, against SciPy and the NumPy reference."""

import pickle
from typing import NamedTuple

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.data import default_sphere
from dipy.direction import peaks_from_model
from dipy.reconst.cross_validation import kfold_xval
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import nnls

from dipy_ebp import EBPFit, EBPModel, Prior, SolutionPath, Status, mixture
from dipy_ebp._core.grids import hemisphere
from dipy_ebp.metrics import split_directions

S0 = 300.0
X, Y = np.eye(3)[:2]
# The documented choices, stated again so that a change to them is noticed.
TOTALS = np.array([0, 0.25, 0.5, 0.75, 0.9, 1, 1.1, 1.25, 1.5, 2])
N_FOLDS = PATIENCE = 5
TOLERANCE = 1e-7


def table(shells, n_directions, n_b0=2):
    bvals = np.r_[np.zeros(n_b0), np.resize(shells, n_directions)]
    return gradient_table(
        bvals, bvecs=np.r_[np.zeros((n_b0, 3)), hemisphere(n_directions)]
    )


def sticks(gtab, axes, noise=0.01, seed=0):
    """Return the signal of equal sticks, with exact b0s."""
    decay = np.exp(-1.5e-3 * gtab.bvals * (np.asarray(axes) @ gtab.bvecs.T) ** 2)
    errors = np.random.default_rng(seed).normal(0, noise, len(gtab.bvals))
    return S0 * np.abs(decay.mean(axis=0) + errors * ~gtab.b0s_mask)


def angle_to(axis, directions):
    """Return the angle in degrees from an axis to the nearest of some directions."""
    return np.degrees(np.arccos(min(np.abs(directions @ axis).max(), 1)))


def assert_same_fit(first, second):
    for name in ("status", "S0", "sigma", "rmse", "peak_dirs", "peak_values", "ad"):
        assert_array_equal(getattr(first, name), getattr(second, name), err_msg=name)
    assert_array_equal(first.kernels.count, second.kernels.count)
    assert_array_equal(first.predict(), second.predict())


GTAB = table([2000], 60)
MODEL = EBPModel.as_published(GTAB)


class Case(NamedTuple):
    """One voxel's path, and the same problem stated without the compiled solver."""

    model: EBPModel
    signal: np.ndarray
    path: SolutionPath
    family: mixture.TensorFamily
    grid: np.ndarray
    train: np.ndarray
    validation: np.ndarray
    total: float

    def kernels(self, iteration):
        kernels = self.path.fits[iteration].kernels
        params = np.c_[kernels.dirs, kernels.ad, kernels.rd][: kernels.count]
        return params, S0 * kernels.fractions[: kernels.count]

    def augmented(self, params):
        return np.c_[self.family.evaluate(params)[:, self.train], np.ones(len(params))]

    def residual(self, iteration):
        params, weights = self.kernels(iteration)
        target = np.r_[self.signal[self.train], self.total]
        return target - weights @ self.augmented(params)

    def objectives(self):
        steps = range(len(self.path.train_rmse))
        return np.array([np.sum(self.residual(step) ** 2) for step in steps])


def cross_validated_total(atoms, measured, folds):
    totals = TOTALS * nnls(atoms, measured)[0].sum()
    errors = np.zeros(len(totals))
    for fold in range(N_FOLDS):
        out = folds == fold
        design = np.r_[atoms[~out], np.ones((1, atoms.shape[1]))]
        for index, total in enumerate(totals):
            weights = nnls(design, np.r_[measured[~out], total])[0]
            errors[index] += np.sum((atoms[out] @ weights - measured[out]) ** 2)
    return totals[errors.argmin()]


@pytest.fixture(
    scope="module",
    params=[
        ([1000], 150, 0, 0),
        ([4000], 60, 9, 3),
        ([1000, 2000, 3000], 90, 0, 4),
        ([700, 2800], 80, 7, 5),
    ],
    ids=lambda case: "b={} n={} missing={}".format(*case),
)
def case(request):
    shells, n_directions, n_missing, seed = request.param
    rng = np.random.default_rng(seed)
    gtab = table(shells, n_directions)
    model = EBPModel.as_published(gtab)
    radial = [0.125e-3, 0.375e-3] if len(shells) > 1 else [0]
    family = mixture.TensorFamily(
        gtab.bvals, gtab.bvecs, radial_bounds=(0, 0.5e-3 * (len(shells) > 1))
    )
    grid = np.array(
        [
            (*axis, ad, rd)
            for axis in hemisphere(100)
            for ad in (0.75e-3, 1.25e-3, 1.75e-3)
            for rd in radial
        ]
    )

    axes = rng.normal(size=(3, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    truth = np.c_[axes, rng.uniform(*family.bounds[3:].T, size=(3, 2))]
    clean = rng.dirichlet([3] * 3) @ family.evaluate(truth)
    noise = rng.normal(0, 0.04, (2, len(clean))) * ~gtab.b0s_mask
    signal = S0 * np.hypot(clean + noise[0], noise[1])
    usable = ~gtab.b0s_mask
    usable[rng.choice(np.flatnonzero(usable), n_missing, replace=False)] = False
    path = model.solution_path(np.where(usable | gtab.b0s_mask, signal, np.nan))

    held_out = path.held_out
    train = usable & ~held_out
    # The b0s of these tables come first, so the solver's order is the table's.
    folds = model._solver.setup.roles[train]
    atoms = family.evaluate(grid)[:, train].T
    total = cross_validated_total(atoms, signal[train], folds)
    return Case(model, signal, path, family, grid, train, usable & held_out, total)


def measured(case):
    usable = case.train | case.validation | case.model.gtab.b0s_mask
    return np.where(usable, case.signal, np.nan)


def test_total_is_the_cross_validated_one_at_every_iteration(case):
    # NNLS leaves the residual orthogonal to each active kernel, penalty row included,
    # so each kernel's inner product is the error in the total.
    for iteration in range(len(case.path.train_rmse)):
        kernels = case.augmented(case.kernels(iteration)[0])
        assert_allclose(kernels @ case.residual(iteration), 0, atol=1e-7 * S0)


def test_start_is_scipys_nnls_on_the_grid(case):
    target = np.r_[case.signal[case.train], case.total]
    weights, distance = nnls(case.augmented(case.grid).T, target)
    assert_allclose(np.sum(case.residual(0) ** 2), distance**2, rtol=1e-9)
    assert_allclose(
        case.kernels(0)[1], np.sort(weights[weights > 0])[::-1], atol=1e-6 * S0
    )


def test_path_ends_at_the_objective_that_mixture_reaches(case):
    reference = mixture.elastic_basis_pursuit(
        case.family,
        case.signal,
        case.grid,
        penalty=1,
        total=case.total,
        train=case.train,
        refine=True,
        n_restarts=150,
    )
    objectives = case.objectives()
    assert reference.stop_reason == "converged"
    assert objectives[0] > 1.005 * reference.objective
    # The path ends once no correlation exceeds the tolerance, and the paper's
    # Proposition 2 turns that into a bound on the gap.
    b_star = (
        2 * reference.weights @ np.linalg.norm(case.augmented(reference.params), axis=1)
    )
    bound = b_star * TOLERANCE * np.linalg.norm(np.r_[case.signal, case.total])
    assert bound < 1e-3 * reference.objective
    assert abs(objectives[-1] - reference.objective) < bound


def test_every_iteration_lowers_the_objective(case):
    objectives = case.objectives()
    assert len(objectives) > 10
    assert (np.diff(objectives) < 0).all()


def test_kernels_are_plain_tensors_within_the_bounds(case):
    low, high = case.family.bounds[3:].T
    for iteration in range(len(case.path.train_rmse)):
        params, weights = case.kernels(iteration)
        assert (weights > 0).all()
        assert_allclose(np.linalg.norm(params[:, :3], axis=1), 1)
        assert ((low - 1e-15 <= params[:, 3:]) & (params[:, 3:] <= high + 1e-15)).all()
    assert not case.path.fits.kernels.dispersion.any()
    assert not case.path.fits.isotropic_fractions.any()


@pytest.mark.filterwarnings("ignore:.*MISSING_SAMPLES")
def test_fit_is_the_iteration_that_validation_selects(case):
    errors, best = case.path.validation_rmse, 0
    for iteration, error in enumerate(errors):
        best = iteration if error < errors[best] else best
        if iteration - best == PATIENCE:
            break
    assert case.path.selected == best
    assert_same_fit(case.model.fit(measured(case)), case.path.fits[best])


def test_outputs_mean_what_the_docs_say(case):
    fit = case.path.fits[case.path.selected]
    params, weights = case.kernels(case.path.selected)
    predicted, b0s = weights @ case.family.evaluate(params), case.model.gtab.b0s_mask
    squares = (predicted - case.signal) ** 2
    assert_allclose(fit.predict()[~b0s], predicted[~b0s], rtol=1e-9)
    assert_allclose(fit.predict()[b0s], S0)
    assert_allclose(fit.S0, S0)
    assert_allclose(fit.sigma**2, squares[case.validation].mean())
    assert_allclose(fit.rmse**2, squares[case.train | case.validation].mean())


def test_validation_half_only_stops_the_path():
    signal = sticks(GTAB, [X, Y], noise=0.04)
    altered = np.where(MODEL._solver.held_out, sticks(GTAB, [X]), signal)
    first, second = (MODEL.solution_path(s).train_rmse for s in (signal, altered))
    assert_allclose(first[:20], second[:20], rtol=1e-12)


def test_the_path_gives_its_total_and_its_held_out_half(case):
    path = pickle.loads(pickle.dumps(case.path))
    assert_allclose(path.c, case.total)
    assert path.held_out[case.validation].all()
    assert not path.held_out[case.train].any()
    fits, _, _, selected = path
    assert (fits, selected) == (path.fits, path.selected)


def test_each_shell_is_split_evenly():
    gtab = table([1000, 2000, 3000], 90)
    held_out = EBPModel.as_published(gtab)._solver.held_out
    assert not held_out[gtab.b0s_mask].any()
    for b in (1000, 2000, 3000):
        shell = gtab.bvals == b
        half = split_directions(gtab.bvecs[shell])[1]
        assert_array_equal(np.flatnonzero(held_out[shell]), half)


@pytest.fixture(scope="module")
def volume():
    rng = np.random.default_rng(0)
    axes = rng.normal(size=(72, 2, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    data = np.array([sticks(GTAB, pair, 0.03, seed) for seed, pair in enumerate(axes)])
    data = data.reshape(6, 4, 3, -1)
    return data, MODEL.fit(data, n_jobs=1)


@pytest.mark.filterwarnings("ignore:The legacy descoteaux07")
def test_a_crossing_gives_two_peaks_and_an_odf_with_both():
    signal = sticks(GTAB, [X, Y])
    fit = MODEL.fit(signal)
    assert type(fit) is EBPFit
    assert fit.n_fascicles == 2
    assert_allclose(fit.peak_values, [0.5, 0.5, 0, 0, 0], atol=0.05)
    peaks = peaks_from_model(MODEL, signal[None], default_sphere, 0.5, 25)
    for axis in (X, Y):
        assert angle_to(axis, fit.peak_dirs) < 3
        assert angle_to(axis, peaks.peak_dirs[0]) < 8
    assert fit.odf(default_sphere).min() >= 0


def test_prediction_at_other_measurements():
    other = table([1500], 20)
    predicted = MODEL.fit(sticks(GTAB, [X, Y])).predict(other, S0=1)
    assert_allclose(predicted, sticks(other, [X, Y], noise=0) / S0, atol=0.03)


def test_pam_holds_the_peaks(volume):
    fit = volume[1]
    pam = fit.to_pam(off_grid=True)
    assert_allclose(pam.peak_dirs, fit.peak_dirs, atol=1e-12)
    assert_allclose(fit.to_pam().shm_coeff, fit.shm_coeff)


def test_pickling_and_saving_keep_the_fit_and_the_algorithm(volume, tmp_path):
    data, fit = volume
    fit.save(tmp_path / "fit.npz")
    for copy in (pickle.loads(pickle.dumps(fit)), EBPFit.load(tmp_path / "fit.npz")):
        assert_same_fit(copy, fit)
        assert copy.model.algorithm == "published"
        assert_same_fit(copy.model.fit(data[0, 0]), fit[0, 0])


def test_kfold_xval_predicts_to_about_the_noise():
    data = np.array([sticks(GTAB, [X, Y], 0.02, seed) for seed in range(4)])
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002 (DIPY draws its folds from the global generator)
    predicted = kfold_xval(MODEL, data, 4, algorithm="published")
    np.random.set_state(state)  # noqa: NPY002
    assert 0.015 < np.sqrt(np.mean((predicted - data) ** 2)) / S0 < 0.03


def test_result_is_independent_of_batch_and_threads(volume):
    data, fit = volume
    assert_same_fit(MODEL.fit(data, n_jobs=2), fit)
    assert_same_fit(MODEL.fit(data[::-1], n_jobs=1), fit[::-1])
    assert_same_fit(MODEL.fit(data[3, 2, 1]), fit[3, 2, 1])


@pytest.mark.parametrize("factor", [2.0**-100, 2.0**100])
def test_result_is_independent_of_the_data_unit(volume, factor):
    data, fit = volume[0][0], volume[1][0]
    scaled = MODEL.fit(data * factor, n_jobs=1)
    assert_array_equal(scaled.peak_values, fit.peak_values)
    assert_array_equal(scaled.S0, fit.S0 * factor)


def test_b0s_may_lie_anywhere_in_the_table():
    order = np.r_[2:30, 0, 30:62, 1]
    gtab = gradient_table(GTAB.bvals[order], bvecs=GTAB.bvecs[order])
    signal = sticks(GTAB, [X, Y])
    fit = EBPModel.as_published(gtab).fit(signal[order])
    assert_array_equal(fit.peak_dirs, MODEL.fit(signal).peak_dirs)


def test_bad_voxels_are_flagged_and_leave_their_neighbours_alone():
    good, held_out = sticks(GTAB, [X]), MODEL._solver.held_out
    weighted = ~GTAB.b0s_mask
    voxels = [
        (0 * good, Status.NO_SIGNAL),
        (-good, Status.NO_SIGNAL),
        (good * np.nan, Status.NO_SIGNAL),
        (np.where(weighted, good, np.inf), Status.NO_SIGNAL),
        (np.where(weighted, np.nan, good), Status.TOO_FEW_SAMPLES),
        (np.where(held_out, np.nan, good), Status.TOO_FEW_SAMPLES),
        (np.where(weighted & ~held_out, np.nan, good), Status.TOO_FEW_SAMPLES),
    ]
    data = np.array([row for bad, _ in voxels for row in (bad, good)])
    with pytest.warns(UserWarning, match="7 of 14 voxels"):
        fit = MODEL.fit(data, n_jobs=1)
    assert_array_equal(fit.status[::2], [status for _, status in voxels])
    assert not fit[::2].predict().any()
    assert_same_fit(fit[1::2], MODEL.fit(np.tile(good, (7, 1))))
    for bad, _ in voxels:
        with pytest.raises(ValueError, match="no usable signal"):
            MODEL.solution_path(bad)


def test_odd_voxels_give_finite_fits_and_leave_their_neighbours_alone():
    good, b0s = sticks(GTAB, [X]), GTAB.b0s_mask
    odd = [
        np.full_like(good, S0),
        np.where(b0s, S0, 0),
        np.where(b0s, S0, -good),
        np.where(b0s, 1e-30, good),
        np.where(np.arange(len(good)) == 7, 1e30, good),
        sticks(GTAB, [hemisphere(100)[17]], noise=0),
    ]
    fit = MODEL.fit([row for voxel in odd for row in (voxel, good)], n_jobs=1)
    assert not fit.status.any()
    assert np.isfinite(fit.predict()).all() and np.isfinite(fit.shm_coeff).all()
    assert_array_equal(fit.kernels.count[[2, 4]], 0)
    assert_same_fit(fit[1::2], MODEL.fit(np.tile(good, (len(odd), 1))))


def test_missing_samples_are_flagged_and_skipped():
    signal = sticks(GTAB, [X])
    signal[[0, 5, 6, 40]] = np.nan, np.inf, -np.inf, np.nan
    with pytest.warns(UserWarning, match="MISSING_SAMPLES"):
        fit = MODEL.fit(signal)
    assert fit.status == Status.MISSING_SAMPLES
    assert angle_to(X, fit.peak_dirs[:1]) < 3


@pytest.mark.parametrize(("n_directions", "degrees"), [(6, 30), (12, 10), (30, 3)])
def test_few_directions(n_directions, degrees):
    gtab = table([1000], n_directions)
    axes = hemisphere(21) @ np.linalg.qr(np.vander([1.0, 2, 3]))[0]
    data = [sticks(gtab, [axis], seed=seed) for seed, axis in enumerate(axes)]
    fit = EBPModel.as_published(gtab).fit(data, n_jobs=1)
    assert not fit.status.any()
    assert np.median(list(map(angle_to, axes, fit.peak_dirs[:, :1]))) < degrees


def test_one_shell_without_b0_warns_and_finds_the_direction():
    gtab = table([2000], 60, n_b0=0)
    with pytest.warns(UserWarning, match="no b0"):
        model = EBPModel.as_published(gtab)
    assert angle_to(X, model.fit(sticks(gtab, [X])).peak_dirs[:1]) < 3


def q_space_grid():
    rows = np.mgrid[-3:4, -3:4, -3:4].reshape(3, -1).T
    rows = rows[np.linalg.norm(rows, axis=1) < 3.7]
    radii = np.linalg.norm(rows, axis=1)
    bvecs = rows / np.maximum(radii, 1)[:, None]
    return gradient_table(4000 * (radii / radii.max()) ** 2, bvecs=bvecs)


@pytest.mark.parametrize(
    "gtab",
    [
        table([1000, 2500], 60, n_b0=0),
        table(np.linspace(500, 3000, 60), 60),
        table(200 * 1.11 ** (7 * np.arange(30) % 30), 30),
        q_space_grid(),
    ],
    ids=["shells without b0", "b-values in a ramp", "one direction a shell", "DSI"],
)
def test_other_schemes_are_halved_and_fitted(gtab):
    model = EBPModel.as_published(gtab)
    assert 0.45 < model._solver.held_out[~gtab.b0s_mask].mean() <= 0.5
    fit = model.fit(sticks(gtab, [X]))
    assert angle_to(X, fit.peak_dirs[:1]) < 5
    assert fit.rmse < 0.03 * S0


def test_wrong_options_are_named():
    with pytest.raises(ValueError, match="no prior"):
        EBPModel(GTAB, algorithm="published", prior=Prior())
    with pytest.raises(ValueError, match="no sigma"):
        EBPModel(GTAB, algorithm="published", sigma=1)
    with pytest.raises(ValueError, match="no sigma"):
        MODEL.fit(sticks(GTAB, [X]), sigma=1)
    with pytest.raises(ValueError, match="'refined' or 'published'"):
        EBPModel(GTAB, algorithm="paper")
    with pytest.raises(ValueError, match="5 distinct directions"):
        EBPModel.as_published(table([1000], 5))
    with pytest.raises(ValueError, match="one voxel"):
        MODEL.solution_path(np.ones((2, len(GTAB.bvals))))
