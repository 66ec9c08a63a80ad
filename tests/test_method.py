"""The compiled score, evidence and cones, against the equations in `reference`."""

import numpy as np
import pytest
import reference
from scipy import optimize, special, stats
from simulation import add_noise, coherent, make_gtab, make_scene, tensors

from dipy_ebp import EBPModel, Prior
from dipy_ebp._core import constants
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.refined import search as row
from dipy_ebp._solver.refined.guided import guide_batch
from dipy_ebp._solver.refined.solver import thread_scratch
from dipy_ebp._spatial import second_pass

SHORT, SHELLS = {0: 1, 1000: 32}, {0: 1, 700: 16, 1500: 24, 3000: 32}


def last_search(model, signal, least_sigma=0.0):
    """Yield what this thread's last search recorded of each size, and its voxel."""
    work, search = thread_scratch(model._solver.setup)
    bvecs = model.gtab.bvecs @ model._solver.axes.T
    for count in np.flatnonzero(np.isfinite(search.costs)):
        frames = search.frames[count, :count]
        x = search.values[count, : at.n_parameters(count)].copy()
        voxel = reference.Voxel(
            model.gtab.bvals / 1000,
            bvecs,
            signal / signal[0],
            search.scores[count, row.SIGMA] * model.noise_floor,
            least_sigma / signal[0],
            model.prior,
            tuple(work.noise[[at.PRIOR_SIGMA, at.PRIOR_DOF]]),
            b0=signal[0],
        )
        yield voxel, x, frames.copy(), search.costs[count]


def whole_cost(voxel, x, frames):
    cost = reference.evidence_cost(voxel, x, frames)
    cost += reference.count_cost(voxel.prior, len(frames))
    if not len(frames):
        usual = reference.prior_cost(voxel, x, frames)
        return cost - max(usual - constants.NOT_TISSUE, 0)
    return cost + reference.faintness_cost(voxel, x, frames)


CASES = [
    (SHORT, {}),
    (SHELLS, {"noise_floor": False}),
    (SHELLS, {"sigma": 60.0}),
    (SHORT, {"prior": Prior(sigma=(50, 5), crossing_threshold=3, fanning=2.5)}),
]


@pytest.fixture(params=CASES)
def fits(request, monkeypatch):
    """Yield single voxels' fits, each with the mixtures that its search found."""
    # The equations hold at the peak, which the search otherwise stops just short of.
    monkeypatch.setattr(constants, "LAST_STEP", 0.0)
    shells, options = request.param
    scene = make_scene(make_gtab(shells), coherent, 25, 12, seed=4)
    model = EBPModel(scene.gtab, **options)

    def fit(signal):
        result = model.fit(signal)
        found = last_search(model, signal, options.get("sigma", 0.0))
        return result, list(found)

    return [pair for pair in map(fit, scene.data) if not pair[0].outliers.any()]


def test_every_mixture_has_the_stated_cost_however_it_was_reached(fits):
    sizes = set()
    for _, mixtures in fits:
        for voxel, x, frames, cost in mixtures:
            assert cost == pytest.approx(whole_cost(voxel, x, frames), abs=0.1)
            sizes.add(len(frames))
    assert sizes >= {0, 1, 2, 3}


def test_the_likeliest_mixture_is_at_the_least_score(fits):
    for _, mixtures in fits[:2]:
        voxel, x, frames, _ = min(mixtures, key=lambda mixture: mixture[-1])
        kernel = [(1e-3, None), (0.34, 3.5), (0, 3), (0, 0.4), *[(-0.2, 0.2)] * 4]
        best = optimize.minimize(
            lambda x, voxel=voxel, frames=frames: reference.score(voxel, x, frames),
            x,
            bounds=[(0, None)] * 4 + kernel * len(frames),
            method="SLSQP",
            options={"ftol": 1e-3},
        )
        assert best.fun > reference.score(voxel, x, frames) - 0.5


def test_probabilities_and_cones_follow_from_all_the_mixtures(fits):
    for fit, mixtures in fits[:4]:
        chances = special.softmax([-0.5 * cost for *_, cost in mixtures])
        posterior = [
            (chance, frames[:, 0], reference.tilt_variances(voxel, x, frames))
            for chance, (voxel, x, frames, _) in zip(chances, mixtures, strict=True)
            if len(frames)
        ]
        for k in range(fit.n_fascicles):
            axis = fit.model._solver.axes @ fit.peak_dirs[k]
            probability, cone = reference.probability_and_cone(posterior, axis)
            assert fit.probabilities[k] == pytest.approx(probability, abs=2e-3)
            assert fit.cone_angles[k] == pytest.approx(cone, abs=0.1)


def test_densities_are_means_over_the_mixtures_that_hold_them(fits):
    whole = [pair for pair in fits if pair[0].n_fascicles == pair[0].kernels.count > 0]
    assert len(whole) > 4
    for fit, mixtures in whole:
        chances = special.softmax([-0.5 * cost for *_, cost in mixtures])
        posterior = [
            (chance, x, frames[:, 0])
            for chance, (_, x, frames, _) in zip(chances, mixtures, strict=True)
        ]
        axes = fit.peak_dirs[: fit.n_fascicles] @ fit.model._solver.axes.T
        expected = reference.densities(mixtures[0][0], posterior, axes)
        np.testing.assert_allclose(fit.densities[: len(axes)], expected, 1e-3)


def test_the_cost_of_continuing_the_neighbours(monkeypatch):
    gtab = make_gtab({0: 1, 2000: 19})  # which allows two kernels, and no third
    rng, setups = np.random.default_rng(0), []
    clean = [0.6, 0.4] @ tensors(gtab, np.array([[1, 0, 0], [0, 0.6, 0.8]]))
    data = add_noise(np.tile(clean, (3, 3, 3, 1)), 0.03, rng)

    def keep_setup(setup, *rest):
        setups.append(setup)
        guide_batch(setup, *rest)

    monkeypatch.setattr(constants, "LAST_STEP", 0.0)
    monkeypatch.setattr(second_pass, "guide_batch", keep_setup)
    model = EBPModel(gtab)
    model.fit(data, spatial=True, n_jobs=1)
    voxel, x, frames, cost = list(last_search(model, data[-1, -1, -1]))[-1]
    table = setups[-1].priors[2, : at.LOWER]
    # The frames have turned already, so the tilts' centres lie behind them.
    tilts = [10, 11, 18, 19]
    table[at.MEAN, tilts], x[tilts] = -x[tilts], 0
    voxel = voxel._replace(table=table)
    widths = table[at.MEAN, [4, 12]] * table[at.PRECISION, [4, 12]] ** 0.5
    expected = reference.evidence_cost(voxel, x, frames)
    expected += reference.faintness_cost(voxel, x, frames)
    expected -= 2 * special.log_expit(1.7 * (widths - 1)).sum()
    assert len(frames) == 2
    assert cost == pytest.approx(expected, abs=0.1)


def integrated_cost(voxel, x, frames, n_draws=6000):
    """Return the evidence's cost by importance sampling, under the bounded prior."""
    bounds = np.array(
        [(0, np.inf)] * 3
        + [(0, 5)]
        + len(frames)
        * [
            (0, np.inf),
            (0.34, 3.5),
            (0, 3),
            (0, 0.4),
            (-0.2, 0.2),
            (-0.2, 0.2),
            (-1, 1),
            (-1, 1),
        ]
    )
    log_scale = -len(frames) * np.log(2 * np.pi)  # of the hemisphere
    dof = constants.TAIL_DOF
    for which, centre, width in reference.priors(voxel, len(frames)):
        if width == 1:  # the tilts
            continue
        if len(which) == 2:  # the fan, whose bounds are too far out to matter
            log_scale -= np.log(2 * np.pi * width**2 * dof / (dof - 2))
        else:
            t = stats.t(dof - 1, centre, width * np.sqrt(dof / (dof - 1)))
            log_scale += t.logpdf(centre) - np.log(np.diff(t.cdf(bounds[which[0]]))[0])

    covariance = np.linalg.inv(reference.curvature(voxel, x, frames)[0])
    sampler = stats.multivariate_t(x, covariance, df=5, seed=0)
    draws = sampler.rvs(n_draws)
    draws = draws[((draws >= bounds[:, 0]) & (draws <= bounds[:, 1])).all(axis=1)]
    errors = voxel.signal - [reference.expected_signal(voxel, d, frames) for d in draws]
    logs = stats.norm(0, voxel.least_sigma).logpdf(errors).sum(axis=1) + log_scale
    logs -= [0.5 * reference.prior_cost(voxel, d, frames) for d in draws]
    log_evidence = special.logsumexp(logs - sampler.logpdf(draws)) - np.log(n_draws)
    return -2 * log_evidence - len(voxel.signal) * np.log(2 * np.pi)


@pytest.mark.parametrize(
    ("waters", "bundle", "at_bound"),
    [
        ((0.1, 0.55, 0.35), 0, False),
        ((-0.01, 0.7, 0.31), 0, True),
        ((0.05, 0.2, 0.2), 0.55, False),
        ((0.02, 0.0, -0.02), 1.0, True),
    ],
)
def test_laplaces_evidence_is_near_the_integral(waters, bundle, at_bound):
    gtab, sigma = make_gtab(SHELLS), 0.03
    cloud = np.array([0, 0.6, 0.8]) + 0.2 * np.random.default_rng(0).normal(
        size=(400, 3)
    )
    signal = waters @ np.exp(-np.outer([0, 0.8e-3, 3e-3], gtab.bvals))
    signal += bundle * tensors(
        gtab, cloud / np.linalg.norm(cloud, axis=1)[:, None], 2e-3
    ).mean(0)
    model = EBPModel(gtab, sigma=sigma, noise_floor=False)
    model.fit(signal)
    voxel, x, frames, _ = list(last_search(model, signal, sigma))[bundle > 0]
    voxel = voxel._replace(sigma_prior=(0, 0))
    assert (x[:3] == 0).any() == at_bound
    # Laplace's form ignores bounds. What they cut from the prior of the waters is the
    # same for every mixture. What they cut from the posterior makes it too generous.
    waters_kept = [
        stats.norm.cdf(centre / width)
        for _, centre, width in reference.priors(voxel, 0)[:3]
    ]
    laplace = reference.evidence_cost(voxel, x, frames) + 2 * np.log(waters_kept).sum()
    error = laplace - integrated_cost(voxel, x, frames)
    least = -4 * np.sum(x[:4] == 0)
    assert least < error < -2 * np.log(2) if at_bound else abs(error) < 0.8
