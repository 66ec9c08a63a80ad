"""The paper's guarantees, against the optimum cvxpy finds on a very fine grid.

That optimum is a mixture like any other, so each bound on the gap to the true
optimum must hold for the gap to it too.
"""

from functools import cache
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

from dipy_ebp.mixture import (
    GaussianFamily,
    KernelFamily,
    TensorFamily,
    elastic_basis_pursuit,
    l2boost,
)


def bumps(penalty, total):
    family = GaussianFamily(np.linspace(0, 1, 40), [(0, 1)], width=0.06)
    clean = [1, 0.7, 0.5] @ family.evaluate([0.3, 0.42, 0.78])
    return family, clean, family.grid(6), np.linspace(0, 1, 2001), penalty, total


def tensors():
    bvecs = np.random.default_rng(1).normal(size=(30, 3))
    bvecs /= np.linalg.norm(bvecs, axis=1, keepdims=True)
    family = TensorFamily(np.full(30, 2000), bvecs, axial_bounds=(1.5e-3, 1.5e-3))
    truth = [[1, 0, 0, 1.5e-3, 0], [0, 0.6, 0.8, 1.5e-3, 0]]
    clean = [0.6, 0.4] @ family.evaluate(truth)
    return family, clean, family.grid(10), family.grid(5000), 1.0, 1.0


def waves():
    """Signed kernels with no Jacobian."""
    times = np.linspace(0, 1, 40)
    family = KernelFamily(lambda t: np.cos(t * times), [(2, 20)], vectorized=True)
    clean = [1, 0.5] @ family.evaluate([5.3, 14.1])
    return family, clean, family.grid(4), np.linspace(2, 20, 2001), 0.5, 0.0


CASES = {
    "unpenalised": lambda: bumps(0.0, 0.0),
    "squared_l1": lambda: bumps(0.1, 0.0),
    "total": lambda: bumps(1.0, 2.0),
    "tensors": tensors,
    "waves": waves,
}


@cache
def solved(name):
    family, clean, start, fine, penalty, total = CASES[name]()
    signal = clean + 0.03 * np.random.default_rng(0).normal(size=len(clean))

    # The penalty is written out, so the augmentation is under test as well.
    design = family.evaluate(fine).T
    weights = cp.Variable(len(fine), nonneg=True)
    loss = cp.sum_squares(signal - design @ weights)
    program = cp.Problem(cp.Minimize(loss + penalty * (total - cp.sum(weights)) ** 2))
    program.solve(solver=cp.CLARABEL)
    assert program.status == cp.OPTIMAL

    def augmented(params):
        return np.c_[family.evaluate(params), np.full(len(params), penalty**0.5)]

    norms = np.linalg.norm(augmented(fine), axis=1)
    return SimpleNamespace(
        family=family,
        signal=signal,
        start=start,
        options={"penalty": penalty, "total": total},
        augmented=augmented,
        target=np.r_[signal, penalty**0.5 * total],
        units=augmented(fine) / norms[:, None],
        optimum=program.value,
        b_star=2 * weights.value @ norms,
    )


@pytest.fixture(
    scope="module",
    params=[(name, refine) for name in CASES for refine in (False, True)],
    ids=lambda param: param[0] + "-refined" * param[1],
)
def run(request):
    name, refine = request.param
    case = solved(name)
    result = elastic_basis_pursuit(
        case.family, case.signal, case.start, refine=refine, **case.options
    )
    assert len(result.path) > 1  # Or the propositions would hold vacuously.
    residuals = np.array(
        [case.target - it.weights @ case.augmented(it.params) for it in result.path]
    )
    objectives = np.sum(residuals**2, axis=1)
    return SimpleNamespace(
        case=case,
        result=result,
        residuals=residuals,
        objectives=objectives,
        gaps=objectives - case.optimum,
        rho=np.maximum((residuals @ case.units.T).max(axis=1), 0),
        found=np.array([it.correlation for it in result.path]),
    )


def test_objective_never_rises(run):
    reported = [it.objective for it in run.result.path]
    np.testing.assert_allclose(reported, run.objectives, rtol=1e-10)
    assert (np.diff(reported) < 0).all()


def test_residual_is_orthogonal_to_the_pruned_active_set(run):
    for iterate, residual in zip(run.result.path, run.residuals, strict=True):
        assert (iterate.weights > 0).all()
        assert len(iterate.weights) <= len(residual)
        assert np.abs(run.case.augmented(iterate.params) @ residual).max() < 1e-10


def test_reaches_the_optimum(run):
    assert run.result.stop_reason == "converged"
    assert run.gaps[-1] < 1e-4 * run.gaps[0]
    # A grid this fine cannot be beaten by much.
    assert run.gaps[-1] > -0.01 * run.case.optimum


def test_oracle_matches_exhaustive_search(run):
    assert (run.found >= 0.99 * run.rho - 1e-9).all()


def test_proposition_2(run):
    assert (run.gaps <= run.case.b_star * run.rho + 1e-9).all()


def test_proposition_3(run):
    # The oracle's own correlation is alpha * rho.
    assert (-np.diff(run.objectives) >= run.found[:-1] ** 2 - 1e-14).all()


def test_proposition_4(run):
    alpha = 0.99  # Established by test_oracle_matches_exhaustive_search.
    steps = np.arange(1, len(run.gaps))
    assert (
        run.gaps[1:] <= run.case.b_star / alpha * (run.gaps[0] / steps) ** 0.5
    ).all()


def test_reported_bound_holds_and_closes(run):
    bounds = np.array([it.gap_bound for it in run.result.path])
    assert (run.gaps <= bounds + 1e-9).all()
    assert (run.objectives - run.objectives[-1] <= bounds).all()
    assert run.result.gap_bound < 0.01 * run.result.objective


@pytest.mark.parametrize("name", ["unpenalised", "tensors"])
def test_l2boost_stalls_above_the_optimum_and_its_bound_says_so(name):
    case = solved(name)
    result = l2boost(case.family, case.signal, **case.options)
    assert result.objective > 2 * case.optimum
    for iterate in result.path:
        assert iterate.objective - case.optimum <= iterate.gap_bound


def test_a_weak_oracle_keeps_the_guarantees_with_its_alpha():
    case = solved("total")
    fine = np.linspace(0, 1, 2001)

    def half_as_good(residual):
        values = case.units @ residual
        return fine[np.where(values >= values.max() / 2, values, np.inf).argmin()]

    result = elastic_basis_pursuit(
        case.family, case.signal, case.start, oracle=half_as_good, **case.options
    )
    gaps = np.array([it.objective for it in result.path]) - case.optimum
    steps = np.arange(1, len(gaps))
    assert (gaps[1:] <= case.b_star / 0.5 * (gaps[0] / steps) ** 0.5).all()
    assert (gaps <= np.array([it.gap_bound for it in result.path]) / 0.5 + 1e-9).all()
    assert gaps[-1] < 1e-4 * gaps[0]


def test_convergence_is_not_claimed_when_one_search_misses_a_narrow_peak():
    points = np.linspace(0, 1, 200)
    family = GaussianFamily(points, [(0, 1)], width=0.01)
    # The correlation is positive only near 0.6, and ripples everywhere else.
    signal = 2 * family.evaluate([0.6])[0] - 1 + 0.5 * np.cos(100 * (points - 0.6))
    kernels = family.evaluate(np.linspace(0, 1, 1001))
    best = (kernels @ signal / np.linalg.norm(kernels, axis=1)).max()
    found = [
        elastic_basis_pursuit(family, signal, None, n_restarts=1, max_iter=0, seed=seed)
        .path[0]
        .correlation
        for seed in range(10)
    ]
    assert best > 0
    np.testing.assert_allclose(found, best, rtol=1e-3)
