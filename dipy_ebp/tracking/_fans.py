"""The sides of a wide fan, which a streamline may follow as well as its axis.

Bundles that cross too narrowly to be resolved are fitted as one fanned fascicle. Its
axis lies between them, and would lead each bundle's streamlines out along the other.
Two equal bundles lie one deviation of the fan to either side.
"""

import numpy as np
from scipy.ndimage import uniform_filter

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit

# Two bundles 20 degrees apart, the least that the fit tells apart, fan by this much.
_WIDE = np.radians(10)

# Bundles that only touch leave a thin seam of fans, but a crossing fills a region.
_SEAM = 0.25  # of the 27 voxels around


class Fans:
    """The fascicles that are alone in their voxels, in a region of wide fans."""

    def __init__(self, fit: EBPFit, present: np.ndarray) -> None:
        lone = present[..., 0] & ~present[..., 1]
        wide, narrow = np.radians(fit.dispersion[lone, 0]).T
        fanning = np.zeros(lone.shape)
        fanning[lone] = np.sqrt(np.maximum(wide**2 - narrow**2, 0))
        around = uniform_filter(1.0 * (fanning > _WIDE), size=3, mode="nearest")
        self.voxels = (fanning > _WIDE) & (around > _SEAM)
        self._angles = fanning[self.voxels, None]
        self._across = fit.fan_dirs[self.voxels, 0]

    def sides(self, axes: Floats) -> Floats:
        """Return the fans' sides about their axes, as (2, fans, 3).

        They are as long as the axes, which may be a draw's, or zero.
        """
        lengths = np.linalg.norm(axes, axis=1, keepdims=True)
        across = np.cross(np.cross(axes, self._across), axes)
        sizes = np.linalg.norm(across, axis=1, keepdims=True)
        across *= np.sin(self._angles) * lengths / np.where(sizes > 0, sizes, 1)
        along = np.cos(self._angles) * axes
        return np.stack([along + across, along - across])
