"""One fit's profiles, with the checks that its bundles are in its space."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from dipy_ebp._command.profiles.placing import find_affine, grid_shift
from dipy_ebp._command.profiles.subjects import Subject
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._fit import EBPFit
from dipy_ebp._volume import volume_mask
from dipy_ebp.io._bundles import Grid
from dipy_ebp.tracking._outputs import LEAST_INSIDE, Outputs, describe_outside
from dipy_ebp.tracking._profile import summarise
from dipy_ebp.tracking._space import Batches

# By chance, a course lies within 30 degrees of one of two fascicles this often.
_CHANCE_MATCH = 0.27


class Profile(NamedTuple):
    """A bundle's columns of the table, and the way that its nodes run."""

    columns: dict[str, Floats]
    centres: Floats

    def reversed(self) -> "Profile":
        columns = {name: values[::-1] for name, values in self.columns.items()}
        return Profile(columns, self.centres[::-1])


class Measurer:
    """A subject's fit, in its place in the scanner."""

    def __init__(self, subject: Subject, names: list[str]) -> None:
        fit = EBPFit.load(subject.fit)
        self._grid = Grid(volume_mask(fit).shape, find_affine(subject, fit))
        self._names = names
        self._outputs = Outputs(fit, self._grid.affine, names)

    def check_grid(self, grid: Grid | None) -> None:
        """Raise if a bundle was made on other voxels than the fit's, in any order."""
        if grid is not None and (shift := grid_shift(grid, self._grid)):
            raise ValueError(
                f"It may be in another space: its header's grid lies up to {shift:.3g} "
                "mm from the fit's. If the two are registered, add --other_grid."
            )

    def measure(
        self,
        bundle: Iterable[np.ndarray],
        n_points: int,
        advance: Callable[[float], object],
    ) -> Profile:
        """Return a bundle's profile, calling `advance` with the streamlines done."""
        summary = summarise(self._outputs, _Reporting(bundle, advance), n_points)
        if summary.inside < LEAST_INSIDE:
            raise ValueError(describe_outside(summary.inside))
        columns = {}
        for name in self._names:
            values = self._outputs.mean(name, summary.sums)
            if name == "dispersion":
                columns["dispersion_wide"], columns["dispersion_narrow"] = values.T
            else:
                columns[name] = values
        columns["matched"] = summary.matched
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
        return Profile(columns, summary.centres)


class _Reporting:
    """A bundle's batches. A streamline is half done after each of its two readings."""

    def __init__(
        self, bundle: Iterable[np.ndarray], advance: Callable[[float], object]
    ) -> None:
        self._batches, self._advance = Batches(bundle), advance

    def __iter__(self) -> Iterator[tuple[Floats, Integers]]:
        for points, counts in self._batches:
            yield points, counts
            self._advance(len(counts) / 2)
