"""Estimating the smooth gain of the receive coil from a fit's tissue signals.

A voxel is full of something. So its tissues' signals, each with one factor for the
scan, sum to the coil's gain there, as in MRtrix3's ``mtnormalise``. The logarithm of
that sum is fitted with a polynomial. Disease that swaps one tissue for another leaves
the sum alone, and a patch in which the sum does change is an outlier of the fit.
"""

import numpy as np
from numpy.polynomial import legendre

from dipy_ebp._core.arrays import Floats, Integers

# A head array has loops a third as wide as the head, and each makes a bump. A higher
# degree would begin to follow lobes and large lesions.
_DEGREE = 5
# A smaller or thinner piece of a brain is too like one tissue, or one lesion. The field
# that is found there is further from the truth than none.
LEAST_VOXELS, LEAST_WIDTH = 15_000, 16
_OUTLIER = 3.0  # robust standard deviations, at which Tukey's weight reaches zero
_N_STEPS, _SAMPLE = 10, 40_000  # so many voxels fix the field to about 0.5%
_MAD_TO_SIGMA = 1.4826


def why_undetermined(places: Integers) -> str | None:
    """Say why tissue at these voxel indices cannot show a field, if it cannot."""
    if len(places) < LEAST_VOXELS:
        return f"it has {len(places):,} voxels of tissue, and needs {LEAST_VOXELS:,}"
    # The thickness of an even slab with the same spread, in whatever plane it lies.
    width = np.sqrt(12 * np.linalg.eigvalsh(np.cov(places.T))[0] + 1)
    if width < LEAST_WIDTH:
        return f"its tissue is {width:.0f} voxels thick, and must be {LEAST_WIDTH}"
    return None


def estimate_field(places: Integers, signals: Floats, tissue: np.ndarray) -> Floats:
    """Return the gain at each of the voxel indices, with a median of 1 in the tissue.

    `signals` has a column for each kind of tissue, and `tissue` marks the rows to fit.
    """
    low, high = places[tissue].min(axis=0), places[tissue].max(axis=0)
    cells = (places.clip(low, high) - low).T  # beyond its box, a polynomial stays level
    axes = [np.linspace(-1, 1, size) for size in high - low + 1]
    terms = np.indices(3 * [_DEGREE + 1]).sum(axis=0) <= _DEGREE
    # This sample stays the same when a few voxels become tissue, or cease to be.
    draws = np.random.default_rng(0).random(len(places))
    sample = tissue & (draws < _SAMPLE / tissue.sum())
    x, y, z = (
        legendre.legvander(axis, _DEGREE)[:, degrees][at[sample]]
        for axis, degrees, at in zip(axes, np.nonzero(terms), cells, strict=True)
    )
    series = np.zeros(terms.shape)
    series[terms] = _fit_robustly(x * y * z, signals[sample])
    logs = legendre.leggrid3d(axes[0], axes[1], axes[2], series)[tuple(cells)]
    # Away from the tissue nothing holds a polynomial down.
    logs = logs.clip(logs[tissue].min(), logs[tissue].max())
    return np.exp(logs - np.median(logs[tissue]))


def _fit_robustly(basis: Floats, signals: Floats) -> Floats:
    """Fit ``log(signals @ factors)``, and the factors, by reweighted Gauss-Newton."""
    factors, weights = np.ones(signals.shape[1]), np.ones(len(signals))
    design = np.hstack([basis, signals[:, 1:]])
    for _ in range(_N_STEPS):
        totals = signals @ factors
        # How the logarithm changes with that of each factor but the first.
        design[:, basis.shape[1] :] = -(signals * factors)[:, 1:] / totals[:, None]
        weighted = design.T * weights
        solution = np.linalg.lstsq(weighted @ design, weighted @ np.log(totals), 1e-9)[
            0
        ]
        coefficients, step = np.split(solution, [basis.shape[1]])
        factors[1:] *= np.exp(step.clip(-1, 1))
        errors = np.log(signals @ factors) - basis @ coefficients
        spread = _MAD_TO_SIGMA * np.median(np.abs(errors)) + 1e-9
        weights = np.maximum(1 - (errors / (_OUTLIER * spread)) ** 2, 0) ** 2
    return coefficients
