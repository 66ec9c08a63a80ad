"""Finding an atlas's bundles in a fit."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dipy.tracking.streamline import Streamlines
from nibabel.affines import apply_affine, voxel_sizes
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._fit import EBPFit
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._atlas import N_GUIDES, check_atlas, sample_points
from dipy_ebp.tracking._guided import AtlasBundle, follow
from dipy_ebp.tracking._matching import MATCHED
from dipy_ebp.tracking._outputs import Outputs
from dipy_ebp.tracking._registration import Warp, brain_size, register
from dipy_ebp.tracking._space import in_volume

_SAMPLE = 4500  # points of the atlas; several for each unknown of the warp

# Lengths are shares of the brain's size, which is about 110 mm in an adult.
_JITTER = 0.02  # of the guides: what a smooth warp leaves of the gap between two brains
_LEASH = 0.3  # a fascicle that is 5 degrees off then leads 3 mm astray

# A streamline follows fascicles for half of its way, and for nearly as much of it as
# its bundle's best do. A lesion across the bundle costs all alike, and drops none.
_LEAST_SUPPORT, _NEAR_BEST = 0.5, 0.75
_LEAST_FOUND, _LEAST_FULL = 0.02, 0.1  # of the guides

# Laid rightly over a brain, 70 to 80% of an atlas follows fascicles, and laid wrongly
# up to 62%. A poor scan has less of both, and must then beat the atlas in other axes.
_SURE_MATCH, _LEAD = 0.7, 1.1
_OTHER_AXES = [
    np.diag([1, -1, 1]),  # as in LPS, which symmetry makes the most like RAS
    np.diag([1, 1, -1]),
    *(np.eye(3)[list(order)] for order in list(itertools.permutations(range(3)))[1:]),
]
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
    Streamlines that mostly follow no fascicle are dropped, and ends that follow none
    are clipped.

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
    points, steps = sample_points(bundles, _SAMPLE, rng)
    across = np.linalg.norm(np.ptp(points, axis=0))
    room = np.linalg.norm(np.ptp(apply_affine(affine, np.argwhere(fit.S0)), axis=0))
    if not 3 * voxel_sizes(affine).min() < across < 3 * room:
        raise ValueError(
            f"The atlas is {across:.3g} across and the scan {room:.3g} mm, so the "
            "atlas is in another unit, or the scan is not of a whole brain."
        )
    warp, match = _register(fit, affine, points, steps)
    fault = None
    if not _SCALES[0] < (scale := np.cbrt(np.linalg.det(warp.affine))) < _SCALES[1]:
        fault = f"it would have to be scaled by {scale:.2g}"
    else:
        rivals = (_register(fit, affine, points @ m, steps @ m)[1] for m in _OTHER_AXES)
        if match >= _SURE_MATCH:
            is_best = _LEAD * match > next(rivals)
        else:
            is_best = all(match > _LEAD * rival for rival in rivals)
        if not is_best:
            fault = f"{match:.0%} of it follows fascicles, as in other axes"
    if fault:
        raise ValueError(
            f"The atlas could not be registered: {fault}. It needs several bundles, "
            "in RAS millimetres. Check the scan's header and b-vectors too."
        )
    if len(bundles) < _FEWEST:
        warnings.warn(
            "So few bundles may fit in a wrong place too. Give the whole atlas, and "
            "then take the bundles that you need.",
            stacklevel=3,
        )
    return warp


def _register(
    fit: EBPFit, affine: Floats, points: Floats, steps: Floats
) -> tuple[Warp, float]:
    """Also return the share of the points in view that then follow a fascicle."""
    warp = register(fit, affine, points, steps)
    moved = warp(points)
    axes = warp(points + steps * warp.spacing / 100) - moved
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    matched = Outputs(fit, affine, ["densities"]).sums(moved, axes)[:, MATCHED]
    seen = in_volume(apply_affine(np.linalg.inv(affine), moved), fit.shape)
    # A fringe that fits in a corner of the view says nothing.
    return warp, float(matched[seen].sum() / max(seen.sum(), len(seen) / 4))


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
    found: dict[str, Streamlines] = {}
    for name, lines in bundles.items():
        guides = np.resize(warp(lines.astype(float)), (N_GUIDES, *lines.shape[1:]))
        guides += rng.normal(0, _JITTER * size, (N_GUIDES, 1, 3))
        whole, support = follow(outputs, guides, _LEASH * size)
        seen = in_volume(apply_affine(np.linalg.inv(affine), whole), fit.shape)
        shares = (support * seen).sum(axis=1) / seen.sum(axis=1).clip(1)
        kept = _between_ends(seen, support > 0.5)
        good = shares >= max(_LEAST_SUPPORT, _NEAR_BEST * np.quantile(shares, 0.9))
        good &= kept.sum(axis=1) > 1
        if good.mean() >= _LEAST_FOUND:
            found[name] = AtlasBundle.cut(whole[good], kept[good])
        advance()
    if missing := [str(name) for name in bundles if name not in found]:
        warnings.warn(
            f"Not found, since too little follows fascicles: {', '.join(missing)}.",
            stacklevel=3,
        )
    if thin := [str(name) for name in found if is_thin(len(found[name]))]:
        warnings.warn(
            f"Thin, since few of its streamlines follow fascicles: {', '.join(thin)}.",
            stacklevel=3,
        )
    return found


def is_thin(n_streamlines: int) -> bool:
    """Tell whether a bundle of the atlas has too few streamlines to be sure of."""
    return n_streamlines < _LEAST_FULL * N_GUIDES


def _between_ends(seen: np.ndarray, matched: np.ndarray) -> np.ndarray:
    """Select each streamline's longest run in the volume, less its unmatched ends."""
    runs = np.cumsum(~seen, axis=1)
    sizes = np.zeros((len(runs), runs.shape[1] + 1))
    np.add.at(sizes, (np.arange(len(runs))[:, None], runs), seen)
    matched = matched & seen & (runs == sizes.argmax(axis=1)[:, None])
    onwards, backwards = matched.cumsum(axis=1), matched[:, ::-1].cumsum(axis=1)
    return (onwards > 0) & (backwards[:, ::-1] > 0)
