"""Explaining one number for each volume by steps, a drift and single faults.

Each b-value has a level of its own. Direction adds any tensor, and a smooth Gaussian
process. Terms in time are then chosen greedily, for as long as each pays its price. A
cost is minus twice a log likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, orth

from dipy_ebp._core.acquisition import Acquisition, quadratics
from dipy_ebp._core.arrays import Floats

# A term must lower the cost by this, plus twice the log of the number of its kind.
# Noise alone then buys one in fewer than a thousand scans.
_PRICE = 14.0
_PATIENCE = 3  # terms; one step of a run in mid-series may not pay without the other
_MOST_TERMS = 24
_N_ROUNDS = 3  # each takes less of a true trend for a tensor
_SAME_B = 1.05  # a ratio of b-values
_SHARPNESS = 3.0  # of the process; the correlation halves in about 30 degrees
_ODD_SHARE = 0.05  # of its variance; eddy currents tell a gradient from its opposite
_ROUGH_SHARE = 3e-4  # likewise; at high b, aligned bundles add sharper detail
_SECOND_ORDER = 0.1  # its least size, over the square of the tensor's
_STRENGTHS = 10.0 ** np.arange(-1, 6)  # its variance, over that of the noise
_LEAST_NOISE = 1e-3  # no scanner is steadier
_USUAL_NOISE = 0.02  # the most that is assumed, unless the values show more
_LEAST_SPARE = 6  # volumes, beyond those that the levels and the tensor take up

Choice = tuple[float, list[int]]  # a cost, and the terms that have it


class Trend(NamedTuple):
    """The steps and the drift of a series."""

    values: Floats  # but for a constant
    probe: Floats  # its product with another series says how much of them that one has


class _Terms(NamedTuple):
    """What may happen along a series."""

    columns: Floats
    prices: Floats
    is_gain: np.ndarray  # the others are faults of one volume


class _Regression(NamedTuple):
    """Terms and values whose errors are independent, and of one unknown variance."""

    terms: Floats
    values: Floats
    prices: Floats
    least_variance: float

    def select(self) -> Choice:
        """Return the cheapest terms that a greedy search finds."""
        best = latest = self._with_one_more([])[0]
        most = min(len(self.values) // 3, _MOST_TERMS)
        while len(latest[1]) < min(len(best[1]) + _PATIENCE, most):
            latest = self._with_one_more(latest[1])[1]
            best = min(best, latest)
        # A term that stood in for later ones may now be idle, or a little out of place.
        for term in 2 * best[1]:
            rest = [other for other in best[1] if other != term]
            best = min(best, *self._with_one_more(rest))
        return best

    def _with_one_more(self, chosen: list[int]) -> tuple[Choice, Choice]:
        """Return the choice of some terms, and that of those and the best other."""
        basis = np.linalg.qr(self.terms[:, chosen])[0]
        residual = self.values - basis @ (basis.T @ self.values)
        whole = np.einsum("ij,ij->j", self.terms, self.terms)
        lengths = whole - np.sum((basis.T @ self.terms) ** 2, axis=0)
        lengths[lengths < 1e-9 * whole.max()] = np.inf
        squares, paid = residual @ residual, self.prices[chosen].sum()
        left = squares - (residual @ self.terms) ** 2 / lengths
        costs = self._cost(left) + paid + self.prices
        return (
            (float(self._cost(squares) + paid), chosen),
            (float(costs.min()), [*chosen, int(costs.argmin())]),
        )

    def _cost(self, squares: Floats) -> Floats:
        variance = np.maximum(squares / len(self.values), self.least_variance)
        return squares / variance + len(self.values) * np.log(variance)


def trend(acquisition: Acquisition, values: Floats) -> Trend | None:
    """Return the steps and the drift in the values, if they have any."""
    alike = alike_volumes(acquisition)
    levels = orth(np.column_stack([acquisition.isotropic_basis(), *alike]))
    tensors = _tensors(acquisition, levels)
    contrasts = null_space(np.column_stack([levels, tensors]).T)
    if contrasts.shape[1] < _LEAST_SPARE:
        return None
    process = contrasts.T @ _process(acquisition) @ contrasts
    variances, axes = np.linalg.eigh(process)
    rotation, terms = (contrasts @ axes).T, _terms(acquisition.is_b0)
    found = None
    for _ in range(_N_ROUNDS):
        # A strong tensor brings finer patterns, of the second order in its size. Where
        # a table spirals about the tissue's axis, those would pass for a drift.
        rest = values - found.values if found else values
        least = (_SECOND_ORDER * _reach(acquisition, levels, tensors, rest) ** 2) ** 2
        found = _likeliest(terms, values, rotation, variances.clip(0), least)
        if found is None:
            break
    return found


def _likeliest(
    terms: _Terms, values: Floats, rotation: Floats, variances: Floats, least: float
) -> Trend | None:
    """Return the best trend, under a process whose variance is at least `least`.

    The rows of `rotation` are the process's principal axes, and have these `variances`.
    """
    rotated, trials = rotation @ np.column_stack([terms.columns, values]), []
    for strength in np.unique(_STRENGTHS.clip(least / _USUAL_NOISE**2)):
        scales = np.sqrt(1 + strength * variances)
        white, floor = rotated / scales[:, None], max(least / strength, _LEAST_NOISE**2)
        regression = _Regression(white[:, :-1], white[:, -1], terms.prices, floor)
        cost, chosen = regression.select()
        trials.append((cost + 2 * np.log(scales).sum(), chosen, scales))
    _, chosen, scales = min(trials, key=lambda trial: trial[0])
    is_gain = terms.is_gain[chosen]
    if not is_gain.any():
        return None
    white = rotated / scales[:, None]
    sizes = np.linalg.lstsq(white[:, chosen], white[:, -1], rcond=None)[0] * is_gain
    # Faulty volumes stay in this regression, so that the probe is blind to them.
    design = np.column_stack([white[:, chosen] @ sizes, white[:, chosen][:, ~is_gain]])
    probe = np.linalg.pinv(design)[0] / scales @ rotation
    return Trend(terms.columns[:, chosen] @ sizes, probe)


def alike_volumes(acquisition: Acquisition) -> list[np.ndarray]:
    """Return a mask of the volumes of each b-value and shape of its tensor."""
    bvals = np.where(acquisition.is_b0, 0, acquisition.bvals)
    levels, left = [], np.ones(len(bvals), dtype=bool)
    while left.any():
        lowest = np.flatnonzero(left)[bvals[left].argmin()]
        alike = acquisition.shapes == acquisition.shapes[lowest]
        level = left & alike & (bvals <= _SAME_B * bvals[lowest])
        levels.append(level)
        left &= ~level
    return levels


def _sizes(acquisition: Acquisition) -> Floats:
    """Return roughly how much direction matters to each volume; 1 on average."""
    sizes = acquisition.directed * np.sqrt(acquisition.bvals)
    return sizes / sizes[acquisition.directed].mean()


def _tensors(acquisition: Acquisition, levels: Floats) -> Floats:
    """Return orthonormal columns that span what one tensor adds to the levels."""
    scales = acquisition.shapes * _sizes(acquisition)
    columns = quadratics(acquisition.bvecs) * scales[:, None]
    return orth(columns - levels @ (levels.T @ columns), 1e-2)


def _reach(
    acquisition: Acquisition, levels: Floats, tensors: Floats, values: Floats
) -> float:
    """Return how far the tensor-like part of the values departs from their levels."""
    scatter = values - levels @ (levels.T @ values)
    most = np.quantile(np.abs(scatter[acquisition.directed]), 0.9)  # beyond are faults
    return float(np.abs(tensors @ (tensors.T @ scatter.clip(-most, most))).max())


def _process(acquisition: Acquisition) -> Floats:
    """Return the covariance of what the volumes' directions add."""
    bvals, shapes = acquisition.bvals.clip(1), acquisition.shapes
    cosines = acquisition.bvecs @ acquisition.bvecs.T
    angular = np.exp(_SHARPNESS * (cosines**2 - 1)) + _ODD_SHARE * cosines
    angular += _ROUGH_SHARE * np.eye(len(bvals))
    radial = np.exp(-0.5 * np.subtract.outer(np.log(bvals), np.log(bvals)) ** 2)
    sizes = _sizes(acquisition)
    return angular * radial * np.equal.outer(shapes, shapes) * np.outer(sizes, sizes)


def _terms(is_b0: np.ndarray) -> _Terms:
    """Return a line and a parabola, each possible step, and each single fault."""
    count = len(is_b0)
    time, starts = np.linspace(-1, 1, count), np.arange(2, count - 1)
    # Runs begin with b0s if the series does, and else end with them. Between two
    # shells, only this says on which side of a step a shell lies.
    joins = (is_b0[starts] == is_b0[0]) & (is_b0[starts - 1] != is_b0[0])
    steps = np.arange(count)[:, None] >= starts
    rivals = np.r_[1, 2, np.where(joins, joins.sum(), 2 * count), np.full(count, count)]
    terms = np.column_stack([time, time**2, steps, np.eye(count)])
    is_gain = np.arange(len(rivals)) < 2 + len(starts)
    return _Terms(terms, _PRICE + 2 * np.log(rivals), is_gain)
