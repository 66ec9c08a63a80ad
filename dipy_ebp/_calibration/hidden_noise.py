"""Measuring the noise that a fit absorbs, and so never shows in its residual.

Denoising keeps a few angular patterns of each patch of voxels, with all the noise that
lies in them, and removes the rest. Two things then give it away. Neighbours' residuals
lie in the same few patterns, and neighbours' smooth signals differ by much more than
their residuals do. Motion does the first as well, and anatomy the second, so each is an
upper bound. In an upsampled scan, neighbours are several voxels apart.
"""

import numpy as np
from scipy.special import chdtri

from dipy_ebp._calibration.sampling import Reader, signal_bases
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.upsampling import independent_steps, step_length
from dipy_ebp._results.angular import angular_patterns

AMPLE_SAMPLE = 100  # fewer voxels say little about a whole scan

_MOST_CENTRES = 400
_PLAINEST = 0.1  # the share of the sample whose anatomy changes least

# Noise in 1/k of the patterns is at least sqrt(k) times as strong there as on average,
# and up to k times if the fit absorbs most of it. After MP-PCA, the level that keeps
# probabilities true in simulation is k to about this power, up to a limit: where the
# residual is smaller still, the finer patterns that decide a crossing are denoised too.
_RANK_EXPONENT, _MOST_INFLATION = 0.85, 3.0
# Raw scans reach this by misfit alone. Interpolation lowers noise, but not misfit.
_RAW, _RAW_IF_INTERPOLATED = 1.4, 1.8
# Neither scanners nor denoising usually make neighbours' residuals more alike.
_INTERPOLATED_COSINE = 0.4


def noise_inflation(
    acquisition: Acquisition,
    read: Reader,
    mask: np.ndarray,
    factors: Floats,
    sample: Integers,
    errors: Reader,
) -> float:
    """Return how many times the residual's level the noise is, around the sample.

    `errors` gives the residuals at some positions, NaN where a sample was not used.
    `factors` are those by which the scan was upsampled.
    """
    steps = independent_steps(factors)
    triples, axes, phases = _triples(mask, steps, sample[:_MOST_CENTRES])
    isotropic, smooth = signal_bases(acquisition)
    count, spare = smooth.shape[1], len(smooth) - smooth.shape[1]
    if len(axes) < AMPLE_SAMPLE or spare < 2 * count:
        return 1.0
    weighted = ~acquisition.is_b0
    where, rows = np.unique(triples, return_inverse=True)
    rows = rows.reshape(triples.shape)
    signals = np.nan_to_num(read(where)[:, weighted], posinf=0, neginf=0)
    patterns, sizes = angular_patterns(errors(where)[:, weighted], isotropic)

    cosines = np.sum(patterns[rows[1]] * patterns[rows[[0, 2]]], axis=-1)
    interpolated = steps.max() > 1 or cosines.mean() > _INTERPOLATED_COSINE
    for axis, phase in np.unique([axes, phases], axis=1).T:
        alike = (axes == axis) & (phases == phase)
        # Only their scatter counts the patterns. Their mean is the blur of the image,
        # which interpolation raises until it narrows the scatter, as in Fisher's z.
        mean = cosines[:, alike].mean()
        narrowing = 1 - mean**2 if interpolated and abs(mean) < 1 else 1
        cosines[:, alike] = (cosines[:, alike] - mean) / narrowing
    by_rank = (spare * np.mean(cosines**2)) ** _RANK_EXPONENT
    if interpolated and by_rank < _RAW_IF_INTERPOLATED:
        return 1.0

    smooth_power, rough_power = (
        np.sum(np.diff(values[rows], 2, axis=0)[0] ** 2, axis=1)
        for values in (signals @ smooth, patterns * sizes[:, None])
    )
    plain = np.quantile(smooth_power, _PLAINEST) / chdtri(count, 1 - _PLAINEST)
    rough = np.median(rough_power) / spare
    # Even in the plainest tissue, half of a difference is taken to be anatomy.
    by_power = np.sqrt(0.5 * plain / rough) if rough else 1.0

    # A step may be longer than a measured voxel. Patches then share fewer patterns and
    # anatomy differs more, each by about the root of the distance.
    further = np.sqrt(step_length(factors))
    inflation = min(by_rank * further, by_power / further)
    return float(min(inflation, _MOST_INFLATION)) if inflation > _RAW else 1.0


def _triples(
    mask: np.ndarray, steps: Integers, centres: Integers
) -> tuple[Integers, Integers, Integers]:
    """Return the runs of three neighbours in the mask about each centre.

    With them come their axes, and their places within a step. Interpolation blurs a
    voxel less, the nearer it lies to one that was measured.
    """
    axes = np.repeat(np.arange(mask.ndim), len(centres))
    centres, steps = np.tile(centres, mask.ndim), steps[axes]
    strides = np.cumprod([1, *mask.shape[:0:-1]])[::-1][axes]
    lengths = np.array(mask.shape, dtype=int)[axes]
    along = centres // strides % lengths
    triples = centres + np.outer([-1, 0, 1], steps * strides)
    whole = (along >= steps) & (along < lengths - steps)
    whole[whole] = mask.ravel()[triples[:, whole]].all(axis=0)
    return triples[:, whole], axes[whole], (along % steps)[whole]
