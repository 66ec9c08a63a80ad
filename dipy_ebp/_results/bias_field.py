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
_N_STEPS = 10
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
    polynomials = _Polynomials(places[tissue])
    logs = polynomials.values(_fit_robustly(polynomials, signals[tissue]), places)
    # Away from the tissue nothing holds a polynomial down.
    logs = logs.clip(logs[tissue].min(), logs[tissue].max())
    return np.exp(logs - np.median(logs[tissue]))


class _Polynomials:
    """The design matrix of the polynomials at some voxels, applied axis by axis."""

    def __init__(self, places: Integers) -> None:
        self.places, self._low = places, places.min(axis=0)
        self._shape = places.max(axis=0) - self._low + 1
        self._bases: list[np.ndarray] = [
            legendre.legvander(np.linspace(-1, 1, n), _DEGREE) for n in self._shape
        ]
        self._terms = np.indices(3 * [_DEGREE + 1]).sum(axis=0) <= _DEGREE

    def values(self, coefficients: Floats, places: Integers) -> Floats:
        """Return a polynomial at any voxels. Beyond the box it stays as at the edge."""
        cube = np.zeros(self._terms.shape)
        cube[self._terms] = coefficients
        box = _along_axes(cube, [basis.T for basis in self._bases])
        return box[tuple((places - self._low).clip(0, self._shape - 1).T)]

    def moments(self, values: Floats) -> Floats:
        """Return ``design.T @ values``."""
        return _along_axes(self._box(values), self._bases)[self._terms]

    def gram(self, weights: Floats) -> Floats:
        """Return ``design.T @ diag(weights) @ design``."""
        pairs = [(b[:, :, None] * b[:, None]).reshape(len(b), -1) for b in self._bases]
        sums = _along_axes(self._box(weights), pairs).reshape(6 * [_DEGREE + 1])
        return sums.transpose(0, 2, 4, 1, 3, 5)[self._terms][:, self._terms]

    def _box(self, values: Floats) -> Floats:
        box = np.zeros(self._shape)
        box[tuple((self.places - self._low).T)] = values
        return box


def _along_axes(box: Floats, matrices: list[Floats]) -> Floats:
    for matrix in matrices:  # not by BLAS, which would start threads of its own
        box = np.einsum("a...,ai->...i", box, matrix)
    return box


def _fit_robustly(polynomials: _Polynomials, signals: Floats) -> Floats:
    """Fit ``log(signals @ factors)``, and the factors, by reweighted Gauss-Newton."""
    factors, weights = np.ones(signals.shape[1]), np.ones(len(signals))
    for _ in range(_N_STEPS):
        totals = np.einsum("vt,t->v", signals, factors)
        # How the logarithm changes with each factor's but the first, and itself.
        columns = np.vstack(
            [signals.T[1:] * factors[1:, None] / totals, np.log(totals)]
        )
        moments = np.transpose([polynomials.moments(weights * c) for c in columns])
        smooth = np.linalg.lstsq(polynomials.gram(weights), moments, rcond=1e-9)[0]
        rough = np.einsum("iv,jv->ij", weights * columns, columns) - moments.T @ smooth
        step = -np.linalg.lstsq(rough[:-1, :-1], rough[:-1, -1], rcond=1e-9)[0]
        factors[1:] *= np.exp(step.clip(-1, 1))
        coefficients = smooth @ np.r_[step.clip(-1, 1), 1]
        errors = np.log(np.einsum("vt,t->v", signals, factors))
        errors -= polynomials.values(coefficients, polynomials.places)
        spread = _MAD_TO_SIGMA * np.median(np.abs(errors)) + 1e-9
        weights = np.maximum(1 - (errors / (_OUTLIER * spread)) ** 2, 0) ** 2
    return coefficients
