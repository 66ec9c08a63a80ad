"""Argument checks shared by the families and the solvers."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike


def check_finite(values: ArrayLike, name: str) -> np.ndarray:
    """Return a float copy of `values`, which must be real and finite."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex values")
        array = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers") from error
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity")
    return array


def check_bounds(bounds: ArrayLike, name: str = "bounds") -> np.ndarray:
    """Return `bounds` as a (D, 2) array of ordered pairs."""
    pairs = np.atleast_2d(check_finite(bounds, name))
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            f"{name} must be one (low, high) pair per parameter, "
            f"got shape {np.shape(bounds)}"
        )
    for low, high in pairs:
        if low > high:
            raise ValueError(f"{name} must have low <= high, got ({low:g}, {high:g})")
    return pairs


def check_count(value: object, name: str, minimum: int) -> int:
    """Return `value`, which must be an integer no smaller than `minimum`."""
    if not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer >= {minimum}, got {value!r}")
    return int(value)


def check_non_negative(value: float, name: str) -> float:
    """Return `value`, which must be one finite number >= 0."""
    number = check_finite(value, name)
    if number.ndim or number < 0:
        raise ValueError(f"{name} must be a number >= 0, got {value!r}")
    return float(number)


def check_rows(rows: ArrayLike, n_rows: int, name: str) -> np.ndarray:
    """Return a mask or a list of rows as an array of distinct indices."""
    indices = np.asarray(rows)
    if indices.dtype == bool:
        if indices.shape != (n_rows,):
            raise ValueError(
                f"the {name} mask must have shape ({n_rows},), got {indices.shape}"
            )
        indices = np.flatnonzero(indices)
    if not indices.size:
        raise ValueError(f"the {name} set is empty")
    if indices.ndim != 1 or not np.issubdtype(indices.dtype, np.integer):
        raise ValueError(f"{name} must be a boolean mask or a list of row indices")
    if indices.min() < 0 or indices.max() >= n_rows:
        raise ValueError(f"{name} rows must lie between 0 and {n_rows - 1}")
    if len(np.unique(indices)) < len(indices):
        raise ValueError(f"the {name} set lists a row twice")
    return indices
