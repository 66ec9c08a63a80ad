"""Streamlines that follow a fit's fascicles, each beside a guide from an atlas."""

from typing import Any

import numpy as np
from dipy.tracking.streamline import Streamlines
from scipy.ndimage import zoom

from dipy_ebp._core.arrays import Floats
from dipy_ebp.tracking._matching import MATCHED
from dipy_ebp.tracking._outputs import Outputs


class AtlasBundle(Streamlines):
    """Streamlines that know their place along an atlas's bundle.

    They were cut from `whole`, whose n-th points all lie at the same place along it.
    A slice or a copy is ordinary streamlines.
    """

    whole: np.ndarray | None = None  # (streamlines, points, 3), all running one way
    is_thin = False
    _sum: float

    @classmethod
    def cut(cls, whole: Floats, kept: np.ndarray, is_thin: bool) -> "AtlasBundle":
        """Return the `kept` points of each of the whole streamlines."""
        whole = whole.astype(np.float32)
        parts = (line[where] for line, where in zip(whole, kept, strict=True))
        bundle = cls([part for part in parts if len(part) > 1])
        bundle.whole, bundle._sum = whole, bundle._data.sum()
        bundle.is_thin = bool(is_thin)
        return bundle


def at_nodes(lines: Floats, count: int) -> Floats:
    """Resample (streamlines, points, 3) by place along the atlas, and not by length."""
    return zoom(lines, (1, count / lines.shape[1], 1), float, order=1, mode="nearest")


def is_placed(bundle: Any) -> bool:
    """Tell whether a bundle is as `AtlasBundle.cut` made it, and not since edited."""
    made = isinstance(bundle, AtlasBundle) and bundle.whole is not None
    return bool(made and bundle._sum == bundle._data.sum())


def follow(outputs: Outputs, guides: Floats, leash: float) -> tuple[Floats, Floats]:
    """Track both ways from the middle of each of (streamlines, points, 3) guides.

    Each step takes the fascicle that lies along the guide. Where none does, as in a
    lesion, it takes the guide's own course. A streamline that has strayed is drawn
    back over a length of `leash`, and it always keeps abreast of its guide.

    Also returns the share of each point that has such a fascicle: 0 outside the mask.
    """
    lines, support = guides.copy(), np.zeros(guides.shape[:2])
    middle, last = guides.shape[1] // 2, guides.shape[1] - 1
    for way, end in (1, last), (-1, 0):
        for at in range(middle, end, way):
            step = guides[:, at + way] - guides[:, at]
            drift = lines[:, at] - guides[:, at]
            length = np.linalg.norm(step, axis=1, keepdims=True)
            axes = step / np.where(length > 0, length, 1)
            sums = outputs.sums(lines[:, at] + step / 2, axes)
            drift += length * (outputs.towards(sums, axes) - drift / leash)
            drift -= axes * np.sum(drift * axes, axis=1, keepdims=True)
            lines[:, at + way] = guides[:, at + way] + drift
            support[:, at + way] = sums[:, MATCHED]
    support[:, middle] = support[:, middle + 1]
    return lines, support
