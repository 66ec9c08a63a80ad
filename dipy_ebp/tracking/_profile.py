"""An output of the fascicle that a bundle follows, from one end to the other."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._direction import is_backwards, runs_against, warn_if_diagonal
from dipy_ebp.tracking._guided import at_nodes, is_placed
from dipy_ebp.tracking._matching import FITTED
from dipy_ebp.tracking._nodes import N_POINTS, Core, resampled
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs, warn_if_outside

FEW_STREAMLINES = 10  # fewer do not show a bundle's spread, and one stray moves it


class Summary(NamedTuple):
    """A bundle, node by node."""

    sums: Floats  # weighted means of the rows of `Outputs.sums`
    centres: Floats  # in scanner space
    radii: Floats  # the root mean square distance of the streamlines from them
    counts: Floats  # of the streamlines that lie in fitted voxels


def profile(
    fit: EBPFit,
    bundle: Any,
    affine: ArrayLike | None = None,
    output: str = "densities",
    *,
    n_points: int = 100,
    like: ArrayLike | None = None,
) -> Floats:
    """Return the tract profile of an output of the fascicle that a bundle follows.

    The streamlines are turned to run alike, resampled, and read as by `along`.
    At each node they are weighted by their nearness to the bundle's core, as
    by DIPY's ``afq_profile`` with ``weights=gaussian_weights``.

    The nodes run as pyAFQ's do: from right to left, front to back or top to bottom,
    along whichever axis the bundle's ends lie furthest apart. They are evenly
    spaced between those ends. For a bundle from `find_bundles`, both rules apply to the
    atlas's bundle, so a node is the same place in everyone. It is NaN if most of the
    bundle lies outside the fitted voxels there.

    Parameters
    ----------
    fit : EBPFit
        Of a 3-D volume, with b-vectors in array axes, as `load_scan` gives them.
    bundle : iterable of ndarray, or StatefulTractogram
        Streamlines, as for `along`. Those of no length are left out.
    affine : array_like, shape (4, 4), optional
        From the fit's voxel indices to the streamlines' millimetres. By default,
        `fit.affine`.
    output : str, optional
        The name of any per-fascicle array of the fit.
    n_points : int, optional
        The number of nodes.
    like : array_like, shape (points, 3), optional
        A streamline that runs as the nodes should. Only its course counts, and not its
        place, so one from an atlas or from another subject will do.

    Returns
    -------
    ndarray, shape (n_points,)
        Or (n_points, 2) for ``dispersion``, and (n_points, 3) for an axis.

    Raises
    ------
    ValueError
        If the bundle is empty.

    Warns
    -----
    UserWarning
        If most of the bundle lies outside the fitted voxels, if it has fewer than ten
        streamlines, or if it runs so diagonally that it needs `like`.

    Notes
    -----
    Where no fascicle matches, the rules of `along` apply to a node's whole weight. A
    density falls to zero, and a diffusivity is NaN once more than half has no match.
    """
    outputs = Outputs(fit, check_volume(fit, affine), [output])
    summary = summarise(outputs, bundle, n_points)
    turn = like is not None and runs_against(summary.centres, like)
    if not is_placed(bundle):  # or else its atlas has settled its space and direction
        warn_if_outside(summary.sums[:, FITTED].mean())
        if like is None:
            span = summary.centres[-1] - summary.centres[0]
            turn = is_backwards(span)
            warn_if_diagonal(span, "Give each the same streamline as like.")
    return outputs.mean(output, summary.sums[:: -1 if turn else 1])


def check_n_points(n_points: int) -> None:
    """Raise unless a profile can have this many nodes."""
    if not isinstance(n_points, Integral) or n_points < 2:
        raise ValueError(f"n_points must be an integer from 2 up, got {n_points!r}.")


def summarise(
    outputs: Outputs,
    bundle: Any,
    n_points: int,
    advance: Callable[[int], object] = int,
) -> Summary:
    """Find a bundle's core, and weigh what it follows; `advance` counts streamlines."""
    check_n_points(n_points)
    stride = math.ceil((N_POINTS - 1) / (n_points - 1))
    size, placed = stride * (n_points - 1) + 1, is_placed(bundle)
    bundle = list(bundle) if isinstance(bundle, Iterator) else bundle  # to read twice

    def read() -> Any:
        return [at_nodes(bundle.whole, size)] if placed else resampled(bundle, size)

    core = Core(read())
    if core.count < FEW_STREAMLINES:
        warnings.warn(
            f"The bundle has only {core.count} streamline(s), so its profile is rough.",
            stacklevel=3,
        )
    totals: Any = 0.0
    total_weights, counts = np.zeros((2, size))
    for lines in read():
        sums = outputs.along(lines).reshape(len(lines), size, -1)
        weights = 1 / core.distances(lines, np.triu(core.covariance))  # as DIPY has it
        totals += np.einsum("sn,snc->nc", weights, sums)
        total_weights += weights.sum(axis=0)
        counts += (sums[..., FITTED] >= LEAST_INSIDE).sum(axis=0)
        advance(len(lines))
    means = totals / total_weights[:, None]
    if placed:  # a fringe that is still in view would not stand for the bundle
        hidden = means[:, FITTED] < LEAST_INSIDE
        means[hidden] = counts[hidden] = 0
    radii = np.sqrt(np.abs(core.covariance.trace(axis1=1, axis2=2)))
    return Summary(*(each[::stride] for each in (means, core.centres, radii, counts)))
