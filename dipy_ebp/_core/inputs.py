"""Checking the arrays that users pass, and reading voxels from them."""

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats, Integers


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """Return an array of real numbers, with NaN for any that are masked."""
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, values.data)
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} is complex ({array.dtype}); pass its magnitude.")
    if array.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must be an array of real numbers, got {type(values).__name__} "
            f"of dtype {array.dtype}."
        )
    return array


def check_data(data: ArrayLike, n_measurements: int) -> np.ndarray:
    """Return the data as an array, without copying or converting it."""
    array = real_array(data, "data")
    if array.shape[-1:] != (n_measurements,):
        raise ValueError(
            f"data has shape {array.shape}, but the gradient table has shape "
            f"({n_measurements},): the last axis must hold the measurements."
        )
    return array


def check_map(values: ArrayLike, shape: tuple[int, ...], name: str) -> np.ndarray:
    """Return an array with one value a voxel, less any trailing axis of 1."""
    array = real_array(values, name)
    if array.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"{name} has shape {array.shape}, but the voxels have shape {shape}."
        )
    return array.reshape(shape)


def check_mask(mask: ArrayLike | None, data_shape: tuple[int, ...]) -> np.ndarray:
    """Return a new boolean mask. Any non-zero value but NaN selects a voxel."""
    if mask is None:
        return np.ones(data_shape[:-1], dtype=bool)
    try:
        array = check_map(mask, data_shape[:-1], "mask")
    except ValueError as error:
        raise ValueError(f"{error} The data has shape {data_shape}.") from None
    return np.array((array > 0) | (array < 0), order="C")


def per_voxel(
    values: ArrayLike, mask: np.ndarray, name: str, where: np.ndarray | bool = True
) -> Floats:
    """Return a number or a map at each voxel of the mask; zero but for `where`."""
    array = real_array(values, name)
    array = check_map(array, mask.shape, name) if array.ndim else array
    inside = np.where(where, np.broadcast_to(array, mask.shape)[mask], 0).astype(float)
    if not (np.isfinite(inside).all() and (inside >= 0).all()):
        raise ValueError(
            f"{name} must be finite and not negative in the fitted voxels."
        )
    return inside


def known_sigmas(sigma: ArrayLike, mask: np.ndarray, name: str = "sigma") -> Floats:
    """Return a noise level at each voxel of the mask; zero where a map is NaN."""
    array = real_array(sigma, name)
    return per_voxel(np.where(np.isnan(array) & (array.ndim > 0), 0, array), mask, name)


def rows_of(values: Floats | None, rows: Integers | slice) -> Floats | None:
    """Return some voxels' rows of an input that may not have been given."""
    return None if values is None else values[rows]


def read_voxels(data: np.ndarray, positions: Integers) -> Floats:
    """Copy the voxels at C-order positions into rows of native doubles."""
    if data.flags.c_contiguous and data.flags.aligned:  # or this would copy it all
        rows = data.reshape(-1, data.shape[-1]).take(positions, axis=0)
    else:
        rows = np.atleast_2d(data)[np.unravel_index(positions, data.shape[:-1] or 1)]
    return np.ascontiguousarray(rows, dtype=np.float64)


def shuffled(data: np.ndarray, positions: Integers) -> Integers:
    """Return an order of the voxels at `positions` that is as good as random.

    It is a hash of their signals, so it does not depend on how the image is stored.
    """
    index = np.unravel_index(positions, data.shape[:-1] or (1,))
    keys = np.zeros(len(positions), dtype=np.uint64)
    for volume in np.linspace(0, data.shape[-1] - 1, 6).astype(int):
        keys ^= np.atleast_2d(data)[(*index, volume)].astype(np.float64).view(np.uint64)
        keys ^= keys >> np.uint64(32)
        keys *= np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
    keys -= np.uint64(1)  # so that a background of zeros comes last, and not first
    return np.argsort(keys, kind="stable")
