"""Elastic basis pursuit with joint refinement, for one voxel."""

import math

from dipy_ebp._solver import layout as at
from dipy_ebp._solver.geometry import copy_kernel, copy_mixture
from dipy_ebp._solver.jit import compiled, inlined
from dipy_ebp._solver.kernel import first_parameter
from dipy_ebp._solver.layout import Solution, Workspace
from dipy_ebp._solver.nnls import nnls
from dipy_ebp._solver.noise import chi2_gain
from dipy_ebp._solver.refined import oracle
from dipy_ebp._solver.refined.prior import crowding_cost
from dipy_ebp._solver.refined.refine import misfit, refine
from dipy_ebp._solver.refined.selection import (
    angular_squares,
    grey_matter_price,
    is_anisotropic,
    is_located,
    price,
)
from dipy_ebp._solver.refined.setup import Setup
from dipy_ebp._solver.simd import WIDTH, dot, load, store

_TOLERANCE, _FINAL_TOLERANCE = 0.2, 0.02  # in chi-squared units
_DAMPING, _FINAL_DAMPING = 0.02, 1e-3
_LEAST_RIDGE = 0.01  # on one shell, only the prior tells the isotropic kernels apart
_EXACT = 1e-10  # a sum of squares that leaves nothing to explain
_NO_RIVAL = (math.inf, math.inf)


@compiled
def _weight_index(j: int) -> int:
    return j if j < at.N_ISOTROPIC else first_parameter(j - at.N_ISOTROPIC)


@compiled
def _refit_weights(setup: Setup, work: Workspace, mixture: Solution, count: int) -> int:
    """Refit all weights by NNLS, drop the kernels left at zero, and count the rest."""
    signals, jacobian, size = work.signals, work.jacobian, at.N_ISOTROPIC + count
    weights, variance = work.weights, max(work.noise[at.SIGMA], _LEAST_RIDGE) ** 2
    misfit(setup, work, mixture, count)
    for i in range(0, signals.shape[1], WIDTH):
        without_floor = load(signals, at.CLEAN, i) + load(signals, at.RESIDUAL, i)
        store(signals, at.TARGET, i, without_floor)
        for j in range(size):
            p = _weight_index(j)
            store(jacobian, p, i, load(jacobian, p, i) * load(signals, at.USED, i))
    for j in range(size):
        p = _weight_index(j)
        weights[j] = mixture.values[p]
        work.normal[size, j] = dot(jacobian, p, signals, at.TARGET)
        for k in range(j, size):
            work.normal[j, k] = dot(jacobian, p, jacobian, _weight_index(k))
        work.normal[j, j] += variance * setup.prior[at.PRECISION, p]
    nnls(work, size)

    kept = 0
    for j in range(size):
        mixture.values[_weight_index(j)] = weights[j]
        if j >= at.N_ISOTROPIC and weights[j] > 0.0:
            copy_kernel(mixture, j - at.N_ISOTROPIC, mixture, kept)
            kept += 1
    return kept


@inlined
def _make_candidate(
    setup: Setup, work: Workspace, count: int, move: int, atom: int, triad: int
) -> int:
    """Apply a move to a copy of the best mixture, and count the copy's kernels."""
    candidate = work.candidate
    copy_mixture(work.best, candidate, count)
    if move == oracle.RELAX:
        oracle.relax(setup, candidate, count)
        return count
    if move in (oracle.SPLIT, oracle.SPLIT_NEXT):
        k = oracle.most_fanned(candidate, count, -1)
        if move == oracle.SPLIT_NEXT:
            k = oracle.most_fanned(candidate, count, k)
        oracle.split(setup, candidate, count, k)
        return count + 1

    axes = setup.atom_axes[atom : atom + 1]
    if move == oracle.TRIAD:
        axes = setup.triad_axes[3 * triad : 3 * triad + 3]
    for k in range(len(axes)):
        oracle.append_kernel(setup, candidate, count + k, axes[k])
    if count == 0:
        # So far all anisotropy has passed for noise, and raised the floor.
        work.noise[at.SIGMA] = 0.0
    return _refit_weights(setup, work, candidate, count + len(axes))


@inlined
def _improve(
    setup: Setup, work: Workspace, count: int, squares: float, cost: float
) -> tuple[bool, int, float, float]:
    """Try to better ``work.best``, whose residual is the kept one, by one move.

    Returns whether that succeeded, and the kernel count, sum of squares and cost of
    whatever is then the best.
    """
    best, candidate, noise = work.best, work.candidate, work.noise
    angular, sigma = angular_squares(setup, work.signals), noise[at.SIGMA]
    charge = price(setup, best.values, count, sigma)
    standing = cost + crowding_cost(best, count, noise) - _TOLERANCE

    moves, atom, triad = oracle.plan(setup, work, count, angular)
    for move in moves:
        if move == oracle.NONE:
            continue
        grown = _make_candidate(setup, work, count, move, atom, triad)
        allowance = standing - charge * (grown - count)
        new_squares, new_cost = refine(
            setup, work, candidate, grown, _DAMPING, _TOLERANCE, (squares, allowance)
        )
        gain = min(
            chi2_gain(squares, new_squares, noise, grown),
            chi2_gain(angular, angular_squares(setup, work.signals), noise, grown),
        )
        if count:
            gain -= grey_matter_price(candidate.values, grown)
        pays = new_cost + crowding_cost(candidate, grown, noise) - gain < allowance
        if pays and is_located(work, candidate.values, grown):
            copy_mixture(candidate, best, grown)
            return True, grown, new_squares, new_cost
        noise[at.SIGMA] = sigma
    return False, count, squares, cost


@inlined
def pursue(setup: Setup, work: Workspace) -> tuple[int, float]:
    """Fit ``work.best`` to the signal; return its kernel count and sum of squares."""
    best, noise = work.best, work.noise
    for p in range(at.N_SHARED):
        best.values[p] = setup.prior[at.MEAN, p]
    count = _refit_weights(setup, work, best, 0)
    squares, cost = refine(setup, work, best, count, _DAMPING, _TOLERANCE, _NO_RIVAL)
    copy_mixture(best, work.isotropic, count)
    isotropic = angular_squares(setup, work.signals), noise[at.SIGMA]

    for _ in range(2 * setup.max_kernels):
        if count == setup.max_kernels or squares < _EXACT:
            break
        improved, count, squares, cost = _improve(setup, work, count, squares, cost)
        if not improved:
            break

    squares, _ = refine(
        setup, work, best, count, _FINAL_DAMPING, _FINAL_TOLERANCE, _NO_RIVAL
    )
    if count and not is_anisotropic(setup, work, count, *isotropic):
        copy_mixture(work.isotropic, best, 0)
        count, noise[at.SIGMA] = 0, isotropic[1]
        squares = misfit(setup, work, best, count)
    return count, squares
