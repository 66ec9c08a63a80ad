"""One fit's profiles, with the checks that its bundles are in its space."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from dipy_ebp._command.profiles.placing import find_affine, grid_shift
from dipy_ebp._command.profiles.subjects import Subject
from dipy_ebp._command.profiles.table import Profile, column_names
from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._results.tensor import tensor_fa
from dipy_ebp._volume import volume_mask
from dipy_ebp.io._bundles import Bundle, Grid
from dipy_ebp.tracking._matching import FITTED, MATCHED
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs
from dipy_ebp.tracking._profile import Summary, summarise

# By chance, a course lies within 30 degrees of one of two fascicles this often.
_CHANCE_MATCH = 0.27
_BATCH = 2000  # voxels, whose predicted signals are held at once


class Measurer:
    """A subject's fit, in its place in the scanner."""

    def __init__(self, subject: Subject, options: Namespace) -> None:
        fit, self._options = EBPFit.load(subject.fit), options
        self.fit, self.grid = (
            fit,
            Grid(volume_mask(fit).shape, find_affine(subject, fit)),
        )
        self._outputs = Outputs(fit, self.grid.affine, options.outputs, _tensor_fa(fit))

    def measure_found(self, lines: Any) -> Profile:
        """Return the profile of streamlines that were made from this fit."""
        return self._tabulate(summarise(self._outputs, lines, self._options.n_points))

    def measure_given(self, bundle: Bundle, advance: Callable[[int], Any]) -> Profile:
        """Return a file's profile, calling `advance` with the streamlines done."""
        options, (_, lines, grid) = self._options, bundle
        if grid and not options.other_grid and (shift := grid_shift(grid, self.grid)):
            raise ValueError(
                f"It may be in another space: its header's grid lies up to {shift:.3g} "
                "mm from the fit's. If the two are registered, add --other_grid."
            )
        summary = summarise(self._outputs, lines, options.n_points, advance)
        if (inside := summary.sums[:, FITTED].mean()) < LEAST_INSIDE:
            raise ValueError(
                f"Only {inside:.0%} of its points lie in fitted voxels, so it may be "
                "in another space than the fit."
            )
        profile = self._tabulate(summary)
        length = np.linalg.norm(np.diff(summary.centres, axis=0), axis=1).sum()
        if 2 * np.median(summary.radii) > length:
            warnings.warn(
                "Its streamlines lie further apart than they are long, so they may "
                "not be one bundle.",
                stacklevel=1,
            )
        elif (matched := np.nanmean(profile["matched"])) < _CHANCE_MATCH:
            warnings.warn(
                f"Only {matched:.0%} of it follows a fascicle. Unless it is that "
                "damaged, it is in another space than the fit.",
                stacklevel=1,
            )
        return profile

    def _tabulate(self, summary: Summary) -> Profile:
        names, (sums, centres, _, counts) = self._options.outputs, summary
        fitted = np.where(sums[:, FITTED] > 0, sums[:, FITTED], np.nan)
        means = (self._outputs.mean(name, sums) for name in names)
        rest = sums[:, MATCHED] / fitted, centres, counts, sums[:, -1] / fitted
        columns = np.column_stack([*means, *rest]).T
        return dict(zip(column_names(names), columns, strict=True))


def _tensor_fa(fit: EBPFit) -> Floats:
    """Return the FA of the signal that the fit predicts, since it keeps no data."""
    fa, table = np.zeros(fit.shape), fit.model._acquisition
    positions = np.flatnonzero(fit.S0)
    for start in range(0, len(positions), _BATCH):
        some = np.unravel_index(positions[start : start + _BATCH], fit.shape)
        fa[some] = tensor_fa(table, fit[some].predict() / table.gains)
    return fa
