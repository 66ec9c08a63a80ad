"""One fit's profiles, with the checks that its bundles are in its space."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dipy_ebp._command.profiles.placing import find_affine, grid_shift
from dipy_ebp._command.profiles.subjects import Subject
from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp._results.tensor import tensor_fa
from dipy_ebp._volume import volume_mask
from dipy_ebp.io._bundles import Grid
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs, describe_outside
from dipy_ebp.tracking._profile import Summary, summarise

# By chance, a course lies within 30 degrees of one of two fascicles this often.
_CHANCE_MATCH = 0.27
_BATCH = 2000  # voxels, whose predicted signals are held at once


class Profile(NamedTuple):
    """A bundle's columns of the table, and the way that its nodes run."""

    columns: dict[str, Floats]
    centres: Floats  # in the scan
    is_directed: bool = False  # by an atlas or by regions, and so never to be turned

    def reversed(self) -> "Profile":
        columns = {name: values[::-1] for name, values in self.columns.items()}
        return Profile(columns, self.centres[::-1])

    def along(self, course: Floats) -> "Profile":
        """Return the profile with its x, y and z spread evenly along another course."""
        at, knots = (np.linspace(0, 1, len(each)) for each in (self.centres, course))
        places = {
            n: np.interp(at, knots, x) for n, x in zip("xyz", course.T, strict=True)
        }
        return self._replace(columns=self.columns | places)

    def as_lists(self) -> dict[str, Any]:
        """Return it for JSON, which has null for NaN."""

        def listed(values: Floats) -> list[Any]:
            return np.where(np.isnan(values), None, values).tolist()  # type: ignore[call-overload]

        columns = {name: listed(values) for name, values in self.columns.items()}
        return self._replace(columns=columns, centres=listed(self.centres))._asdict()  # type: ignore[arg-type]

    @classmethod
    def from_lists(cls, lists: dict[str, Any]) -> "Profile":
        """Undo `as_lists`."""
        columns = {name: np.array(v, float) for name, v in lists["columns"].items()}
        return cls(columns, np.array(lists["centres"], float), lists["is_directed"])


class Measurer:
    """A subject's fit, in its place in the scanner."""

    def __init__(self, subject: Subject, names: list[str]) -> None:
        self.fit, self._names = EBPFit.load(subject.fit), names
        self.grid = Grid(volume_mask(self.fit).shape, find_affine(subject, self.fit))
        self._outputs = Outputs(self.fit, self.grid.affine, names, _tensor_fa(self.fit))

    @property
    def main_column(self) -> str:
        """The column to show where there is room for one."""
        names = self.empty(2).columns
        return (
            "relative_densities" if "relative_densities" in names else next(iter(names))
        )

    def check_grid(self, grid: Grid | None) -> None:
        """Raise if a bundle was made on other voxels than the fit's, in any order."""
        if grid is not None and (shift := grid_shift(grid, self.grid)):
            raise ValueError(
                f"It may be in another space: its header's grid lies up to {shift:.3g} "
                "mm from the fit's. If the two are registered, add --other_grid."
            )

    def measure(
        self,
        bundle: Any,
        n_points: int,
        advance: Callable[[int], object] = int,
        name: str | None = None,
    ) -> Profile:
        """Return a bundle's profile, calling `advance` with the streamlines done."""
        summary = summarise(self._outputs, bundle, n_points, advance, name)
        if name is None:  # or else it was made from this fit
            _check_space(summary)
        return self._tabulate(summary)

    def empty(self, n_points: int) -> Profile:
        """Return the profile of a bundle that was not found."""
        sums = self._outputs.sums(*np.zeros((2, 0, 3)))
        nowhere, zeros = np.full((n_points, 3), np.nan), np.zeros(n_points)
        return self._tabulate(
            Summary(np.zeros((n_points, sums.shape[1])), nowhere, zeros, zeros)
        )

    def _tabulate(self, summary: Summary) -> Profile:
        columns = {}
        for name in self._names:
            values = self._outputs.mean(name, summary.sums)
            if name == "dispersion":
                columns["dispersion_wide"], columns["dispersion_narrow"] = values.T
            else:
                columns[name] = values
        columns["matched"] = summary.matched
        columns |= dict(zip("xyz", summary.centres.T, strict=True))
        columns["n_streamlines"] = summary.counts
        columns["fa"] = self._outputs.mean_of_map(summary.sums)
        return Profile(columns, summary.centres)


def _check_space(summary: Summary) -> None:
    if summary.inside < LEAST_INSIDE:
        raise ValueError(describe_outside(summary.inside))
    length = np.linalg.norm(np.diff(summary.centres, axis=0), axis=1).sum()
    if 2 * np.median(summary.radii) > length:
        warnings.warn(
            "Its streamlines lie further apart than they are long, so they may "
            "not be one bundle.",
            stacklevel=1,
        )
    elif (matched := np.nanmean(summary.matched)) < _CHANCE_MATCH:
        warnings.warn(
            f"Only {matched:.0%} of it follows a fascicle. Unless it is that "
            "damaged, it is in another space than the fit.",
            stacklevel=1,
        )


def _tensor_fa(fit: EBPFit) -> Floats:
    """Return the FA of the signal that the fit predicts, since it keeps no data."""
    fa, table = np.zeros(fit.shape), fit.model._acquisition
    positions = np.flatnonzero(fit._mask)[fit._results.voxels["S0"] > 0]
    for start in range(0, len(positions), _BATCH):
        some = np.unravel_index(positions[start : start + _BATCH], fit.shape)
        fa[some] = tensor_fa(table, fit[some].predict() / table.gains)
    return fa
