"""Finding an atlas's bundles in a fit."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dipy.tracking.streamline import Streamlines
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._atlas import N_GUIDES, check_atlas, sample_points
from dipy_ebp.tracking._guided import AtlasBundle, follow
from dipy_ebp.tracking._matching import MATCHED
from dipy_ebp.tracking._nodes import Core
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs
from dipy_ebp.tracking._registration import Warp, brain_size, make_fields, register

# Lengths are shares of the brain's size, which is about 110 mm in an adult.
_JITTER = 0.012  # of the guides: half a voxel, which fills the gaps in a thin atlas
_LEASH = 0.3  # a fascicle that is 5 degrees off then leads 3 mm astray

# The outer quarter of the guides stray into other tissue. They are told by the atlas
# alone: to keep those that follow fascicles best would steer a bundle round its lesion.
_KEPT = 0.75

# A bundle is judged by the share of their way that its best tenth follow fascicles.
_BEST, _LEAST_FOUND, _LEAST_FULL = 0.9, 0.25, 0.5

# Laid rightly over a sound brain, 70 to 80% of an atlas follows fascicles, and laid
# wrongly up to 62%. With less, as in a lesion, it must beat the atlas in other axes.
_SURE_MATCH, _LEAD = 0.7, 1.1
_OTHER_AXES = [
    np.diag([1, -1, 1]),  # as in LPS, which symmetry makes the most like RAS
    np.diag([1, 1, -1]),
    *(np.eye(3)[list(order)] for order in list(itertools.permutations(range(3)))[1:]),
]
_LEAST_FIBROUS = 0.7  # of the atlas; a healthy brain has 0.9
_SCALES = 0.5, 1.5  # a newborn's brain is two thirds as long as an adult's
_FEWEST = 3  # bundles; one or two fit as well in the other hemisphere


def find_bundles(
    fit: EBPFit,
    affine: ArrayLike | None,
    atlas: Mapping[str, Any],
    *,
    rng: int | np.random.Generator | None = None,
) -> dict[str, Streamlines]:
    """Find the named bundles of an atlas in a fit.

    The atlas is registered straight to the fit's fascicles, by an affine map and a
    smooth warp. Its streamlines then guide the tracking, and carry it through lesions.
    The streamlines' ends are clipped to where they follow a fascicle.

    Parameters
    ----------
    fit : EBPFit
        Of a brain, with b-vectors in array axes, as `load_scan` gives them.
    affine : array_like, shape (4, 4), or None
        From the fit's voxel indices to millimetres. None stands for `fit.affine`.
    atlas : mapping from str to streamlines
        In RAS millimetres, as `dipy_ebp.io.load_atlas` gives them. It may lie anywhere,
        and be turned from the head by up to about 40 degrees.
    rng : int or numpy.random.Generator, optional
        The same one gives the same bundles. By default it is 0.

    Returns
    -------
    dict from str to Streamlines
        The bundles that were found, in the scan's millimetres. Given one of them as it
        is, `profile` sets its nodes by their place along the atlas's bundle.

    Raises
    ------
    ValueError
        If the atlas cannot be laid over the fit, as when it is in another unit.

    Warns
    -----
    UserWarning
        Naming the bundles that were not found, and those that are thin.
    """
    affine, bundles = check_volume(fit, affine), check_atlas(atlas)
    rng = np.random.default_rng(0 if rng is None else rng)
    return follow_atlas(fit, affine, bundles, lay_atlas(fit, affine, bundles, rng), rng)


def lay_atlas(
    fit: EBPFit, affine: Floats, bundles: dict[str, Floats], rng: np.random.Generator
) -> Warp:
    """Register the result of `check_atlas`, or raise if that fails."""
    if not (brain_size(fit, affine) and fit.n_fascicles.any()):
        raise ValueError("The fit has no fascicles to lay an atlas over.")
    points, steps = sample_points(bundles, rng)
    across = np.linalg.norm(np.ptp(points, axis=0))
    room = np.linalg.norm(np.ptp(apply_affine(affine, np.argwhere(fit.S0)), axis=0))
    if not 3 * voxel_sizes(affine).min() < across < 3 * room:
        raise ValueError(
            f"The atlas is {across:.3g} across and the scan {room:.3g} mm, so the "
            "atlas is in another unit, or the scan is not of a whole brain."
        )
    outputs = Outputs(fit, affine, [], (fit.n_fascicles > 0).astype(float))
    fields = make_fields(fit, affine, outputs.covers)

    def attempt(axes: Floats) -> tuple[Warp, float, float]:
        """Also return the share that follows fascicles: in view, and out of lesions."""
        warp = register(fields, points @ axes, steps @ axes)
        moved = warp(points @ axes)
        turned = warp((points + steps * warp.spacing / 100) @ axes) - moved
        turned /= np.linalg.norm(turned, axis=1, keepdims=True)
        matched, fibrous = outputs.sums(moved, turned).sum(axis=0)[[MATCHED, -1]]
        # A fringe that fits, while the rest lies in air or out of view, says nothing.
        seen = max(outputs.covers(moved).sum(), len(moved) / 4)
        return warp, matched / seen, matched / max(fibrous, _LEAST_FIBROUS * seen)

    warp, in_view, in_fibres = attempt(np.eye(3))
    scale, rivals = np.cbrt(np.linalg.det(warp.affine)), map(attempt, _OTHER_AXES)
    if not _SCALES[0] < scale < _SCALES[1] or (
        next(rivals)[1] >= _LEAD * in_view
        if in_view >= _SURE_MATCH
        else any(_LEAD * rival >= in_fibres for _, _, rival in rivals)
    ):
        raise ValueError(
            f"The atlas could not be registered: at best it is scaled by {scale:.2g}, "
            f"and {in_view:.0%} of it follows fascicles. It needs several bundles, in "
            "RAS millimetres. Check the scan's header and b-vectors too."
        )
    if len(bundles) < _FEWEST:
        warnings.warn(
            "So few bundles may fit in a wrong place too. Give the whole atlas, and "
            "then take the bundles that you need.",
            stacklevel=3,
        )
    return warp


def follow_atlas(
    fit: EBPFit,
    affine: Floats,
    bundles: dict[str, Floats],
    warp: Warp,
    rng: np.random.Generator,
    advance: Callable[[], object] = int,
) -> dict[str, Streamlines]:
    """Track each bundle of a registered atlas, and warn of those that are lacking."""
    outputs, size = Outputs(fit, affine, ["peak_dirs"]), brain_size(fit, affine)
    found: dict[str, Any] = {}
    for name, lines in bundles.items():
        guides = np.resize(warp(lines.astype(float)), (N_GUIDES, *lines.shape[1:]))
        guides += rng.normal(0, _JITTER * size, (N_GUIDES, 1, 3))
        core = Core([guides])
        order = core.distances(guides, core.covariance).mean(axis=1).argsort()
        inner = np.sort(order[: int(_KEPT * N_GUIDES)])
        whole, support = follow(outputs, guides[inner], _LEASH * size)
        seen = outputs.covers(whole)
        shares = (support * seen).sum(axis=1) / seen.sum(axis=1).clip(1)
        best, kept = np.quantile(shares, _BEST), _between_ends(seen, support > 0.5)
        in_view = np.mean(seen.mean(axis=0) >= LEAST_INSIDE)  # of its nodes
        bundle = AtlasBundle.cut(whole, kept, min(best, in_view) < _LEAST_FULL)
        if best >= _LEAST_FOUND and in_view and len(bundle):
            found[name] = bundle
        advance()
    for names, words in (
        ([n for n in bundles if n not in found], "Not found, since too little"),
        ([n for n in found if found[n].is_thin], "Thin, since under half of it"),
    ):
        if names:
            listed = ", ".join(map(str, names))
            warnings.warn(f"{words} follows fascicles: {listed}.", stacklevel=3)
    return found


def _between_ends(seen: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Select each streamline's longest run in the volume, less its unmatched ends."""
    runs = np.cumsum(~seen, axis=1)
    sizes = np.zeros((len(runs), runs.shape[1] + 1))
    np.add.at(sizes, (np.arange(len(runs))[:, None], runs), seen)
    matched = matched & seen & (runs == sizes.argmax(axis=1)[:, None])
    onwards, backwards = matched.cumsum(axis=1), matched[:, ::-1].cumsum(axis=1)
    return (onwards > 0) & (backwards[:, ::-1] > 0)
