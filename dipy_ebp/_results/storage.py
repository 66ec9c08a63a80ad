"""The saved-fit format, which docs/saved_fits.rst specifies.

A new output is one more array, and needs no change here. A change to an array that is
already written needs a new version, with a reader for the old one in `_READERS`. So
does an array without which the others would be misread.
"""

import dataclasses
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from tokenize import TokenError
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.placement import Placement, check_placement
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.status import Status
from dipy_ebp._core.tables import MAX_FASCICLES, RAGGED, TABLES, Tables
from dipy_ebp._results import version_1
from dipy_ebp._results.tissues import Scale

_FORMAT, _VERSION = "dipy_ebp fit", 3
_MOST_ROWS = {"kernels": 64, "fascicles": MAX_FASCICLES}  # of one voxel

# The shape of a row of each array that every fit has.
_BUNDLE = {
    **dict.fromkeys(["fractions", "ad", "rd"], ()),
    "spreads": (2,),
    "dirs": (3,),
    "fan_dirs": (3,),
}
_REQUIRED: dict[str, dict[str, Any]] = {
    "voxels": {
        **dict.fromkeys(["status", "n_kernels", "n_fascicles"], ()),
        **dict.fromkeys(["restriction", "S0", "sigma", "rmse"], ()),
        "isotropic_fractions": (3,),
    },
    "kernels": _BUNDLE,
    "fascicles": _BUNDLE,
}
# The same for the optional arrays that compiled code reads.
_OPTIONAL = {
    "cone_angles": (),
    "densities": (),
    "doubtful_weight": (),
    "doubtful_dir": (3,),
    "grad_dev": (3, 3),
}
_INTEGERS = {"status": np.uint8, "n_kernels": np.int64, "n_fascicles": np.int64}
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    IndexError,
    KeyError,
    OSError,
    RuntimeError,
    SyntaxError,
    TokenError,
    TypeError,
    ValueError,
)


_Parts = tuple[Any, np.ndarray, Tables, Placement, Scale | None]


class _NewerFormat(Exception):
    pass


def write_fit(
    path: str | os.PathLike[str],
    gtab: GradientTable,
    options: dict[str, Any],
    mask: np.ndarray,
    results: Tables,
    placement: Placement,
    scale: Scale,
) -> None:
    """Write a fit and the arguments that rebuild its model."""
    prior = options["prior"] and dataclasses.asdict(options["prior"])
    timing = {name: getattr(gtab, name) for name in ("big_delta", "small_delta")}
    options = dict(options)
    given = {"btens": getattr(gtab, "btens", None), "gains": options.pop("gains", None)}
    given |= {**placement._asdict(), "bias_field": scale.field}
    extras: dict[str, Any] = {
        name: np.asarray(array, float)
        for name, array in given.items()
        if array is not None
    }
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": {**options, "prior": prior},
        "gtab": {
            "b0_threshold": float(gtab.b0_threshold),
            **{name: np.asarray(value).tolist() for name, value in timing.items()},
        },
        "scale": {"references": scale.references, "no_field": scale.no_field},
    }
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
            bvals=gtab.bvals,
            bvecs=gtab.bvecs,
            b0s_mask=gtab.b0s_mask,
            mask=mask,
            **extras,
            **{
                f"{table}.{name}": values
                for table in TABLES
                for name, values in getattr(results, table).items()
            },
        )


def read_fit(path: str | os.PathLike[str], make_model: Callable[..., Any]) -> _Parts:
    """Return the model in a file, and the other parts of its fit."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # NumPy stops reading at an array's end, which can skip the checksum.
                if member := archive.testzip():
                    raise ValueError(f"{member} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return _parse(arrays, make_model)
        except _NewerFormat as version:
            raise ValueError(
                f"{path} has format version {version}, and this release reads up to "
                f"version {_VERSION}. Upgrade dipy_ebp."
            ) from None
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged, or is not a saved dipy_ebp fit: {error}"
            ) from error


def _parse(arrays: Mapping[str, np.ndarray], make_model: Callable[..., Any]) -> _Parts:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != _FORMAT or header["version"] < 1:
        raise ValueError("its header names another format")
    if header["version"] > _VERSION:
        raise _NewerFormat(header["version"])

    bvals, bvecs = arrays["bvals"], arrays["bvecs"]
    timing = {
        name: np.array(value) if isinstance(value, list) else value
        for name, value in header["gtab"].items()
    }
    gtab = GradientTable(bvals[:, None] * bvecs, **timing)
    # Set as gradient_table sets them; derived from the gradients they would be rounded.
    gtab.bvals, gtab.bvecs, gtab.b0s_mask = bvals, bvecs, arrays["b0s_mask"]
    gtab.btens = arrays.get("btens")
    options = {**header["model"], "gains": arrays.get("gains")}
    prior = options["prior"] and Prior(**options["prior"])

    mask = np.array(arrays["mask"], dtype=bool, order="C")
    results = _READERS[header["version"]](arrays)
    _check(results, int(mask.sum()))
    affine, voxel_size = map(arrays.get, Placement._fields)
    placement = check_placement(affine, voxel_size, mask.shape)
    scale = None
    if "scale" in header:
        scale = _read_scale(header["scale"], arrays["bias_field"], len(results))
    model = make_model(gtab, **{**options, "prior": prior})
    return model, mask, _native(results), placement, scale


def _read_scale(entries: dict[str, Any], field: np.ndarray, n_voxels: int) -> Scale:
    references = {name: float(v) for name, v in dict(entries["references"]).items()}
    values = np.r_[field, list(references.values())]
    if field.shape != (n_voxels,) or not (np.isfinite(values) & (values > 0)).all():
        raise ValueError("its bias field or its references are out of range")
    return Scale(field.astype(float), references, entries["no_field"])


def _read_named_arrays(arrays: Mapping[str, np.ndarray]) -> Tables:
    return Tables(
        *(
            {
                key.removeprefix(f"{table}."): arrays[key]
                for key in arrays
                if key.startswith(f"{table}.")
            }
            for table in TABLES
        )
    )


_READERS = {1: version_1.read_tables, 2: _read_named_arrays, 3: _read_named_arrays}


def _check(results: Tables, n_voxels: int) -> None:
    """Raise unless compiled code, which checks no index, can read these safely."""
    limits = {"status": max(Status), **{f"n_{t}": _MOST_ROWS[t] for t in RAGGED}}
    for name, most in limits.items():
        if not np.isin(results.voxels[name], range(most + 1)).all():
            raise ValueError(f"voxels.{name} is out of range")
    lengths = [n_voxels, *(results.counts(table).sum() for table in RAGGED)]
    for table, length in zip(TABLES, lengths, strict=True):
        columns, known = getattr(results, table), _REQUIRED[table] | _OPTIONAL
        for name in {**_REQUIRED[table], **columns}:
            values = columns[name]
            if values.shape != (length, *known.get(name, values.shape[1:])):
                raise ValueError(f"{table}.{name} has the wrong shape")
            if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise ValueError(f"{table}.{name} holds values that are not finite")


def _native(results: Tables) -> Tables:
    """Give the arrays that compiled code reads the types that it was compiled for."""
    for table in TABLES:
        columns = getattr(results, table)
        for name in columns.keys() & {*_REQUIRED[table], *_OPTIONAL}:
            dtype = _INTEGERS.get(name, np.float64)
            columns[name] = np.ascontiguousarray(columns[name], dtype=dtype)
    return results
