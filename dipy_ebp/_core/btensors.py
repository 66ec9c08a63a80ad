"""The shapes of b-tensors, and their conversion to and from DIPY's matrices."""

import numpy as np

from dipy_ebp._core.arrays import Floats

LINEAR, SPHERICAL, PLANAR = 1.0, 0.0, -0.5
SHAPE_NAMES = {LINEAR: "linear", PLANAR: "planar", SPHERICAL: "spherical"}

_SHAPES = np.array(list(SHAPE_NAMES))
# Imaging gradients and rounding move an eigenvalue by less than this share of b.
_TOLERANCE = 0.04


def unit_tensors(axes: Floats, shapes: Floats) -> Floats:
    """Return the b-tensors of trace 1 that have these unit axes and shapes."""
    shapes = shapes[:, None, None]
    return shapes * axes[:, :, None] * axes[:, None] + (1 - shapes) / 3 * np.eye(3)


def _nearest_shapes(eigenvalues: Floats) -> Floats:
    """Return the shape that each row of rising eigenvalues has, or NaN for none."""
    ideal = np.linalg.eigvalsh(unit_tensors(np.eye(3), _SHAPES))
    errors = np.abs(eigenvalues[:, None] - ideal).max(axis=-1)
    return np.where(errors.min(axis=1) <= _TOLERANCE, _SHAPES[errors.argmin(1)], np.nan)


def round_shapes(shapes: Floats) -> Floats:
    """Return the modelled shape that each number stands for, or NaN for none."""
    errors = np.abs(shapes[:, None] - _SHAPES)
    # A shape moves an eigenvalue by two thirds of itself.
    near = errors.min(axis=1) <= 1.5 * _TOLERANCE
    return np.where(near, _SHAPES[errors.argmin(axis=1)], np.nan)


def read_btens(btens: object, weighted: np.ndarray) -> tuple[Floats, Floats]:
    """Return the shape and the axis of each weighted measurement's b-tensor.

    A planar tensor's axis is its normal, and a spherical one's is zero.
    """
    tensors = np.asarray(btens, dtype=float)
    if tensors.shape != (len(weighted), 3, 3):
        raise ValueError(
            f"gtab.btens has shape {tensors.shape}, but must have shape "
            f"({len(weighted)}, 3, 3)."
        )
    tensors, numbers = tensors[weighted], np.flatnonzero(weighted)
    traces = np.trace(tensors, axis1=1, axis2=2)
    sound = np.isfinite(tensors).all(axis=(1, 2)) & (traces > 0)
    if not sound.all():
        raise ValueError(
            f"gtab.btens is zero or not finite at measurement {numbers[~sound][0]}, "
            "which is not a b0."
        )
    eigenvalues, vectors = np.linalg.eigh(tensors / traces[:, None, None])
    shapes = _nearest_shapes(eigenvalues)
    if np.isnan(shapes).any():
        first = np.isnan(shapes).argmax()
        raise ValueError(
            f"The b-tensor of measurement {numbers[first]} is "
            f"{_describe(eigenvalues[first])}. Only linear, planar and spherical "
            "b-tensors are modelled; select those measurements."
        )
    axes = np.where(shapes[:, None] == PLANAR, vectors[..., 0], vectors[..., 2])
    return shapes, axes * (shapes[:, None] != SPHERICAL)


def _describe(eigenvalues: Floats) -> str:
    low, middle, high = eigenvalues
    name = "not axially symmetric"
    if min(middle - low, high - middle) <= _TOLERANCE:
        name = "cigar-shaped (prolate)" if middle - low < high - middle else "oblate"
    return f"{name}, with eigenvalues of {high:.2f}, {middle:.2f} and {low:.2f} times b"
