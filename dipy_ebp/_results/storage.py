"""The saved-fit format, which docs/saved_fits.rst specifies.

A new output is one more array, and needs no change here. A change to an array that is
already written needs a new version, with a reader for the old one. So
does an array without which the others would be misread.
"""

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np
from dipy.core.gradients import GradientTable

from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.placement import Placement, check_placement
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.status import Status
from dipy_ebp._core.tables import MAX_FASCICLES, TABLES, Tables
from dipy_ebp._results import version_1
from dipy_ebp._results.tissues import Scale

_FORMAT, _VERSION = "dipy_ebp fit", 3

# The shape of a row of each array that compiled code reads. Any other is only kept.
_BUNDLE: dict[str, Any] = {"fractions": (), "ad": (), "rd": (), "spreads": (2,)}
_BUNDLE |= {"dirs": (3,), "fan_dirs": (3,)}
_VOXEL: dict[str, Any] = dict.fromkeys(["restriction", "S0", "sigma", "rmse"], ())
_VOXEL |= {
    "status": (),
    "n_kernels": (),
    "n_fascicles": (),
    "isotropic_fractions": (3,),
}
_OPTIONAL: dict[str, Any] = {"cone_angles": (), "densities": (), "doubtful_weight": ()}
_OPTIONAL |= {"doubtful_dir": (3,), "grad_dev": (3, 3)}
# The type and the greatest value of each that holds integers.
_INTEGERS = {
    "status": (np.uint8, max(Status)),
    "n_kernels": (np.int64, 64),
    "n_fascicles": (np.int64, MAX_FASCICLES),
}
_OF_GTAB = "bvals", "bvecs", "b0s_mask"

_Arrays = dict[str, Any]
_Parts = tuple[Any, np.ndarray, Tables, Placement, Scale | None]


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
    arrays: _Arrays = {
        n: np.asarray(a, float) for n, a in given.items() if a is not None
    }
    arrays |= {name: getattr(gtab, name) for name in _OF_GTAB}
    for table in TABLES:
        arrays |= {f"{table}.{n}": a for n, a in getattr(results, table).items()}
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
    text = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(file, header=text, mask=mask, **arrays)


def read_fit(path: str | os.PathLike[str], make_model: Callable[..., Any]) -> _Parts:
    """Return the model in a file, and the other parts of its fit."""
    with open(path, "rb") as file:
        try:
            # NumPy's own reader stops at an array's end, which can skip the checksum.
            archive = zipfile.ZipFile(file)
            arrays = {
                each.filename.removesuffix(".npy"): np.load(
                    io.BytesIO(archive.read(each))
                )
                for each in archive.infolist()
            }
            header = json.loads(arrays["header"].tobytes())
            if header["format"] != _FORMAT or header["version"] < 1:
                raise ValueError("its header names another format")
            if header["version"] <= _VERSION:
                return _parse(header, arrays, make_model)
        except MemoryError:
            raise
        except Exception as error:  # damage shows as any of a dozen kinds
            raise ValueError(
                f"{path} is damaged, or is not a saved dipy_ebp fit: {error}"
            ) from error
    raise ValueError(
        f"{path} has format version {header['version']}, and this release reads up to "
        f"version {_VERSION}. Upgrade dipy_ebp."
    )


def _parse(header: Any, arrays: _Arrays, make_model: Callable[..., Any]) -> _Parts:
    if header["version"] == 1:
        arrays |= version_1.named_arrays(arrays)
    timing = {k: np.array(v) if np.ndim(v) else v for k, v in header["gtab"].items()}
    gtab = GradientTable(arrays["bvals"][:, None] * arrays["bvecs"], **timing)
    # Set as gradient_table sets them; derived from the gradients they would be rounded.
    gtab.bvals, gtab.bvecs, gtab.b0s_mask = (arrays[name] for name in _OF_GTAB)
    gtab.btens = arrays.get("btens")
    options = header["model"] | {"gains": arrays.get("gains")}
    options["prior"] = options["prior"] and Prior(**options["prior"])

    mask = np.array(arrays["mask"], dtype=bool, order="C")
    voxels = _read_table(arrays, "voxels", _VOXEL, mask.sum())
    ragged = (
        _read_table(arrays, t, _BUNDLE, voxels[f"n_{t}"].sum()) for t in TABLES[1:]
    )
    results, scale = Tables(voxels, *ragged), None
    placement = check_placement(
        arrays.get("affine"), arrays.get("voxel_size"), mask.shape
    )
    if entries := header.get("scale"):
        references = {name: float(v) for name, v in entries["references"].items()}
        scale = Scale(
            arrays["bias_field"].astype(float), references, entries["no_field"]
        )
        values = np.r_[scale.field, list(references.values())]
        if len(scale.field) != len(results) or not np.all(
            (values > 0) & (values < np.inf)
        ):
            raise ValueError("its bias field or its references are out of range")
    return make_model(gtab, **options), mask, results, placement, scale


def _read_table(arrays: _Arrays, table: str, required: _Arrays, length: int) -> _Arrays:
    """Return a table that compiled code, which checks no index, can read safely."""
    columns, known = {}, required | _OPTIONAL
    stored = [key.partition(".")[2] for key in arrays if key.startswith(f"{table}.")]
    for name in dict.fromkeys([*stored, *required]):
        values = arrays.pop(f"{table}.{name}")
        if values.shape != (length, *known.get(name, values.shape[1:])):
            raise ValueError(f"{table}.{name} has the wrong shape")
        if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
            raise ValueError(f"{table}.{name} holds values that are not finite")
        dtype, most = _INTEGERS.get(name, (np.float64, 0))
        if most and not np.isin(values, range(most + 1)).all():
            raise ValueError(f"{table}.{name} is out of range")
        columns[name] = np.ascontiguousarray(values, dtype) if name in known else values
    return columns
