"""Bundles that a JSON file defines by regions."""

import itertools
import json
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp.io._images import Image
from dipy_ebp.tracking._regions import track_regions
from dipy_ebp.tracking._registration import Warp
from dipy_ebp.tracking._space import in_volume

_EXAMPLE = '{"CST": {"include": ["a.nii", "b.nii"], "exclude": [], "min_length": 30}}'


class Definition(NamedTuple):
    """A bundle, as its file has it."""

    include: list[Path]
    exclude: list[Path] = []
    min_length: float = 0
    clip: bool = True

    def track(
        self, fit: EBPFit, affine: Floats, warp: Warp | None, rng: np.random.Generator
    ) -> list[Floats]:
        """Track from the regions, which `warp` takes to the scan."""
        paths, count = self.include + self.exclude, len(self.include)
        masks = np.array([_on_grid(path, warp, fit.shape, affine) for path in paths])
        return track_regions(fit, affine, masks[:count], masks[count:], *self[2:], rng)


def read_definitions(path: Path) -> dict[str, Definition]:
    """Read each bundle's definition. Its regions are named from the file's folder."""
    try:
        given = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
        if not given:
            raise ValueError("it names none")
        return {name: _define(path.parent, each) for name, each in given.items()}
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        cause = str(error).rpartition("() ")[2]
        raise ValueError(
            f"{path}: cannot read this as bundles ({cause}). Follow {_EXAMPLE}."
        ) from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):  # of which JSON would keep the last in silence
        raise ValueError("it has one name twice")
    return dict(pairs)


def _define(folder: Path, given: dict[str, Any]) -> Definition:
    include, exclude, min_length, clip = Definition(**given)
    if not (include and type(include) is type(exclude) is list):
        raise ValueError("include and exclude are lists, and include is not empty")
    if not (isinstance(clip, bool) and 0 <= float(min_length) < math.inf):
        raise ValueError("clip is true or false, and min_length is 0 or more")
    include, exclude = ([folder / name for name in each] for each in (include, exclude))
    return Definition(include, exclude, float(min_length), clip)


def _on_grid(
    path: Path, warp: Warp | None, shape: tuple[int, ...], affine: Floats
) -> np.ndarray:
    """Return the voxels that a region touches, so that a thin one has no holes."""
    image, mask = Image(path), np.zeros(shape, dtype=bool)
    values = np.nan_to_num(image.read_map(image))
    voxels = np.argwhere(values)
    if len(np.unique(values)) > 2:
        warnings.warn(f"{path}: it is not binary; all but 0 is taken.", stacklevel=1)
    parts = math.ceil(1.5 * voxel_sizes(image.affine).max() / voxel_sizes(affine).min())
    for shift in itertools.product((np.arange(parts) + 0.5) / parts - 0.5, repeat=3):
        points = apply_affine(image.affine, voxels + shift)
        places = apply_affine(np.linalg.inv(affine), warp(points) if warp else points)
        mask[tuple(np.rint(places[in_volume(places, shape)]).astype(int).T)] = True
    if not mask.any():
        warnings.warn(f"{path}: it is empty, or lies outside the scan.", stacklevel=1)
    return mask
