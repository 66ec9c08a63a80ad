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
from dipy_ebp.tracking import select_bundle, track
from dipy_ebp.tracking._registration import Warp
from dipy_ebp.tracking._space import in_volume

_N_SEEDS = 10_000  # in a bundle's own regions
_EXAMPLE = '{"CST": {"include": ["a.nii", "b.nii"], "exclude": [], "min_length": 30}}'


class Definition(NamedTuple):
    """The arguments of `select_bundle`, with files for masks."""

    include: list[Path]
    exclude: list[Path]
    min_length: float
    clip: bool


def read_definitions(path: Path) -> dict[str, Definition]:
    """Read each bundle's definition. Its regions are named from the file's folder."""

    def define(
        include: Any, exclude: Any = (), min_length: Any = 0, clip: Any = True
    ) -> Definition:
        if not include or str in (type(include), type(exclude)):
            raise ValueError("include and exclude are lists, and include is not empty")
        if not isinstance(clip, bool):
            raise ValueError("clip is true or false")
        files = [[path.parent / name for name in names] for names in (include, exclude)]
        return Definition(files[0], files[1], float(min_length), clip)

    text = path.read_bytes()
    try:
        definitions = {name: define(**each) for name, each in json.loads(text).items()}
        if not definitions:
            raise ValueError("it names none")
    except (AttributeError, RecursionError, TypeError, ValueError) as error:
        cause = str(error).rpartition("define() ")[2]
        raise ValueError(
            f"{path}: cannot read this as bundles ({cause}). Follow {_EXAMPLE}."
        ) from None
    return definitions


def track_definition(
    fit: EBPFit,
    affine: Floats,
    definition: Definition,
    warp: Warp | None,
    rng: np.random.Generator,
) -> Any:
    """Track from a bundle's regions, which `warp` takes to the scan, and select it."""
    include, exclude = (
        [_on_grid(path, warp, fit.shape, affine) for path in paths]
        for paths in definition[:2]
    )
    voxels = np.argwhere(np.any(include, axis=0))
    places = rng.choice(voxels, _N_SEEDS if len(voxels) else 0)
    seeds = apply_affine(affine, places + rng.uniform(-0.5, 0.5, places.shape))
    lines = track(
        fit, seeds, affine, probabilistic=hasattr(fit, "cone_angles"), rng=rng
    )
    _, _, min_length, clip = definition
    return select_bundle(
        lines, affine, include, exclude=exclude, min_length=min_length, clip=clip
    )


def _on_grid(
    path: Path, warp: Warp | None, shape: tuple[int, ...], affine: Floats
) -> np.ndarray:
    """Return the voxels that a region touches, so that a thin one has no holes."""
    image, mask = Image(path), np.zeros(shape, dtype=bool)
    voxels = np.argwhere(np.nan_to_num(image.read_map(image)))
    parts = math.ceil(1.5 * voxel_sizes(image.affine).max() / voxel_sizes(affine).min())
    for shift in itertools.product((np.arange(parts) + 0.5) / parts - 0.5, repeat=3):
        points = apply_affine(image.affine, voxels + shift)
        places = apply_affine(np.linalg.inv(affine), warp(points) if warp else points)
        mask[tuple(np.rint(places[in_volume(places, shape)]).astype(int).T)] = True
    if not mask.any():
        warnings.warn(
            f"{path}: the region is empty, or lies outside the scan.", stacklevel=1
        )
    return mask
