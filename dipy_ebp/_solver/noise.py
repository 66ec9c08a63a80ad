"""The Rician noise floor, the residual, and the noise level that it implies."""

import math

from dipy_ebp._core.arrays import Floats, Table
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import WIDTH, Lanes, load, splat, sqrt, store, totals

_TINY = 1e-30
_LINEAR, _QUADRATIC = 0.3887, 0.0534  # a minimax fit to the exact mean


@compiled
def rician_mean(clean: Lanes, sigma: float) -> tuple[Lanes, Lanes, Lanes]:
    """Return the mean magnitude, its slope, and its variance over ``sigma**2``.

    A rational function stands in for the Bessel functions. The mean is exact at zero
    and at large signal, and within 0.001 sigma between.
    """
    power, variance = clean * clean, sigma * sigma + _TINY
    snr2 = power * (1.0 / variance)
    inverse = 1.0 / (1.0 + snr2 * (_LINEAR + _QUADRATIC * snr2))
    lift = (math.pi / 2 - 1.0) * inverse
    mean = sqrt(power + variance * (1.0 + lift))
    slope = clean * (1.0 - lift * inverse * (_LINEAR + 2 * _QUADRATIC * snr2)) / mean
    return mean, slope, 1.0 - lift


@compiled
def observe(signals: Table, noise: Floats, n_b0: int) -> None:
    """Fill the OBSERVED row, once it is known which samples are used.

    Pulsation and drift scatter the b0s more than thermal noise does, and no kernel
    explains that scatter. Only their mean counts, as one measurement.
    """
    b0_sum = b0_count = 0.0
    for i in range(n_b0):
        b0_sum += signals[at.MEASURED, i]
        b0_count += signals[at.USED, i]
    for i in range(0, signals.shape[1], WIDTH):
        store(signals, at.OBSERVED, i, load(signals, at.MEASURED, i))
    for i in range(n_b0):
        signals[at.OBSERVED, i] = b0_sum / max(b0_count, 1.0)
    noise[at.N_SAMPLES] = noise[at.N_USED] + max(b0_count - 1.0, 0.0)


@compiled
def update_residual(
    scheme: Table, signals: Table, noise: Floats, rician: bool
) -> float:
    """Compute the residual of the clean signal, and return its sum of squares."""
    squares = shares = leverage = weighted_shares = splat(0.0, signals)
    sigma = noise[at.SIGMA]
    for i in range(0, signals.shape[1], WIDTH):
        used, clean = load(signals, at.USED, i), load(signals, at.CLEAN, i)
        error, slope, share = load(signals, at.OBSERVED, i) - clean, used, used
        if rician:
            mean, rising, share = rician_mean(clean, sigma)
            # The b0s get no floor, so that S0 stays positive in voxels of pure noise.
            weighted = load(scheme, at.WEIGHTED, i)
            error -= weighted * (mean - clean)
            slope = used * (weighted * rising + (1.0 - weighted))
            power = used * rising * rising
        else:
            power = used
        store(signals, at.RESIDUAL, i, used * error)
        store(signals, at.SLOPE, i, slope)
        squares += used * error * error
        shares += used * share
        leverage += power
        weighted_shares += power * share

    sums = totals(squares, shares, leverage, weighted_shares)
    noise[at.VARIANCE_SHARE] = sums[1] / noise[at.N_SAMPLES]
    # Samples near the floor vary less than the rest, and say less about the kernels.
    # Judged by the mean variance, every gain would look larger than it is.
    telling_share = (sums[3] + _TINY) / (sums[2] + _TINY)
    noise[at.INFLATION] = telling_share / noise[at.VARIANCE_SHARE]
    return sums[0]


@compiled
def _degrees_of_freedom(noise: Floats, count: int) -> float:
    # The priors hold about half of a kernel's eight parameters.
    return max(noise[at.N_USED] - 2.0 - 4.0 * count, 1.0) + noise[at.BELIEF_DOF]


@compiled
def _pooled_squares(squares: float, noise: Floats) -> float:
    believed = noise[at.BELIEF_DOF] * noise[at.BELIEVED_SIGMA] ** 2
    return squares + believed * noise[at.VARIANCE_SHARE]


@compiled
def residual_variance(squares: float, noise: Floats, count: int) -> float:
    """Estimate one residual's variance, from the fit and the belief held before it."""
    least = noise[at.LEAST_SIGMA] ** 2 * noise[at.VARIANCE_SHARE]
    return max(
        _pooled_squares(squares, noise) / _degrees_of_freedom(noise, count), least
    )


@compiled
def misfit_cost(squares: float, noise: Floats, count: int) -> float:
    """Return minus twice the log likelihood, at the noise level that suits it best."""
    variance = residual_variance(squares, noise, count)
    level = (noise[at.N_USED] + noise[at.BELIEF_DOF]) * math.log(variance)
    return _pooled_squares(squares, noise) / variance + level


@compiled
def chi2_gain(before: float, after: float, noise: Floats, count: int) -> float:
    """Return what a fall in the sum of squares is worth, with sigma integrated out."""
    dof = _degrees_of_freedom(noise, count)
    fall = (before - after) / (dof * residual_variance(after, noise, count))
    return dof * math.log1p(fall) / noise[at.INFLATION]
