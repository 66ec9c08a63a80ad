"""An output of the fascicle that a bundle follows, from one end to the other."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._volume import check_volume
from dipy_ebp.tracking._direction import is_backwards, runs_against, warn_if_diagonal
from dipy_ebp.tracking._guided import is_placed
from dipy_ebp.tracking._matching import FITTED, MATCHED
from dipy_ebp.tracking._nodes import Core, resampled, stride
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs, warn_if_outside
from dipy_ebp.tracking._space import Batches

FEW_STREAMLINES = 10  # fewer do not show a bundle's spread, and one stray moves it


class Summary(NamedTuple):
    """A bundle, node by node."""

    sums: Floats  # weighted means of the rows of `Outputs.sums`
    centres: Floats  # in scanner space
    radii: Floats  # the root mean square distance of the streamlines from them
    counts: Floats  # of the streamlines that lie in fitted voxels

    @property
    def inside(self) -> float:
        """The share of the bundle that lies in fitted voxels."""
        return float(self.sums[:, FITTED].mean())

    @property
    def matched(self) -> Floats:
        """The share of that part which follows a fascicle, at each node."""
        fitted = self.sums[:, FITTED]
        return self.sums[:, MATCHED] / np.where(fitted > 0, fitted, np.nan)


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
        warn_if_outside(summary.inside)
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
    name: str | None = None,
) -> Summary:
    """Find a bundle's core, and weigh what it follows; `advance` counts streamlines."""
    check_n_points(n_points)
    placed, at_nodes = is_placed(bundle), np.s_[:, :: stride(n_points)]
    batches = Batches(bundle.whole if placed else bundle)
    core = Core(lines[at_nodes] for lines in resampled(batches, n_points, placed))
    if core.count < FEW_STREAMLINES:
        warnings.warn(
            f"{name or 'The bundle'} has only {core.count} streamline(s), so its "
            "profile is rough.",
            stacklevel=3,
        )
    totals: Any = 0.0
    total_weights, counts = np.zeros((2, n_points))
    for lines in resampled(batches, n_points, placed):
        lengths = np.full(len(lines), lines.shape[1], dtype=np.int64)
        axes = outputs.headings(lines.reshape(-1, 3), lengths).reshape(lines.shape)
        nodes, axes = lines[at_nodes], np.ascontiguousarray(axes[at_nodes])
        sums = outputs.sums(nodes.reshape(-1, 3), axes.reshape(-1, 3))
        sums, weights = sums.reshape(*nodes.shape[:2], -1), core.weights(nodes)
        totals += np.einsum("sn,snc->nc", weights, sums)
        total_weights += weights.sum(axis=0)
        counts += (sums[..., FITTED] >= LEAST_INSIDE).sum(axis=0)
        advance(len(lines))
    means = totals / total_weights[:, None]
    if placed:  # a fringe that is still in view would not stand for the bundle
        hidden = means[:, FITTED] < LEAST_INSIDE
        means[hidden] = counts[hidden] = 0
    return Summary(means, core.centres, core.radii, counts)
