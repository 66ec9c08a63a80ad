"""Finding how far a scan was upsampled, from its noise.

Interpolation adds voxels but no information. Whatever its kernel, a line of n voxels
that was upsampled f times has noise in only about n / f spatial patterns. The
correlation of adjacent voxels cannot tell this, since some scanners give as much of it
as twofold upsampling does.
"""

import math

import numpy as np

from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels

_SAMPLE = 100, 32, 32  # the most lines, voxels in each, and volumes

# Shares of the patterns' mean power. A scanner's filters can make a pattern faint, but
# only within a slice, and never empty.
_EMPTY, _FAINT = 0.01, 0.05


def upsampling_factors(data: np.ndarray, tissue: Integers) -> Floats:
    """Return each axis's factor of upsampling; 1 where there is no sign of any.

    It is measured on lines of the image that pass the positions in `tissue`.
    """
    powers = [_powers(_lines(data, tissue, axis)) for axis in range(data.ndim - 1)]
    factors = np.array([len(each) / np.sum(each > _EMPTY) for each in powers])
    # If the grid was also rotated, each line has its own weights, and patterns that
    # would be empty are only faint. That shows from a factor of about two.
    n_faint = sum(((each > _EMPTY) & (each < _FAINT)).any() for each in powers)
    return factors.clip(min=2 if n_faint >= 3 else 1)


def independent_steps(factors: Floats) -> Integers:
    """Return how far apart voxels have noise of their own, as adjacent ones had."""
    # Scanners often upsample by an eighth, which does no harm.
    return np.ceil(factors - 1 / 8).astype(int)


def step_length(factors: Floats) -> float:
    """Return the mean length of those steps, in measured voxels; at least 1."""
    return max(float(np.mean(independent_steps(factors) / factors)), 1)


def _lines(data: np.ndarray, tissue: Integers, axis: int) -> Floats | None:
    """Return the (line, voxel, volume) signals of enough lines that have no gap.

    All span the same slices, so that they were interpolated with the same weights.
    """
    n_lines, longest, n_volumes = _SAMPLE
    shape, data = data.shape[:-1], data[..., :: math.ceil(data.shape[-1] / n_volumes)]
    length = min(shape[axis], longest)
    while length >= 4 and len(tissue):
        some = tissue[:: math.ceil(len(tissue) / n_lines)]
        index = np.array(np.unravel_index(some, shape))
        start = np.median(index[axis]) - length // 2
        index[axis] = np.clip(start, 0, shape[axis] - length)
        firsts = np.unique(np.ravel_multi_index(tuple(index), shape))
        where = firsts[:, None] + np.arange(length) * math.prod(shape[axis + 1 :])
        lines = read_voxels(data, where.ravel()).reshape(*where.shape, -1)
        usable = np.isfinite(lines).all(axis=1).sum(axis=0)
        lines = lines[..., 2 * usable >= usable.max()]  # a whole volume may be NaN
        whole = np.all(np.isfinite(lines).all(axis=2) & lines.any(axis=2), axis=1)
        # Fewer samples would leave some patterns faint by chance.
        if whole.sum() * lines.shape[-1] >= 20 * length:
            return lines[whole]
        length //= 2
    return None


def _powers(lines: Floats | None) -> Floats:
    """Return the noise's power in each spatial pattern, over the mean; or just 1."""
    if lines is None:
        return np.ones(1)
    lines = lines / np.abs(lines).max(axis=(1, 2), keepdims=True)
    voxels = np.vstack(list(lines))
    # Anatomy, which may be smooth at any resolution, lies in the stronger components.
    noise = lines @ np.linalg.eigh(voxels.T @ voxels)[1][:, : voxels.shape[1] // 2]
    variances = np.mean(noise**2, axis=(1, 2))
    if variances.min() < np.finfo(np.float32).eps ** 2:
        return np.ones(1)
    rows = np.hstack(list(noise / np.sqrt(variances)[:, None, None]))
    powers = np.linalg.eigvalsh(rows @ rows.T / rows.shape[1])

    # Storing an image as integers adds a little noise to every pattern.
    gaps = np.diff(np.sort(lines.reshape(len(lines), -1)))
    units = np.min(gaps, axis=1, where=gaps > 0, initial=1)
    rounding = np.mean(units**2 / 12 / variances)
    return np.where(powers > min(2 * rounding, _FAINT), powers, 0)
