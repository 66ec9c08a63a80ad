"""The saved-fit format, which docs/saved_fits.rst specifies.

A change to what is written needs a new version, and `read_fit` must go on reading the
old ones.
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

from dipy_ebp._atomic import replacing
from dipy_ebp._prior import Prior
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Results
from dipy_ebp._status import Status

_FORMAT, _VERSION = "dipy_ebp fit", 1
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


class _NewerFormat(Exception):
    pass


def write_fit(
    path: str | os.PathLike[str],
    gtab: GradientTable,
    options: dict[str, Any],
    mask: np.ndarray,
    results: Results,
) -> None:
    """Write a fit and the arguments that rebuild its model."""
    prior = options["prior"] and dataclasses.asdict(options["prior"])
    timing = {name: getattr(gtab, name) for name in ("big_delta", "small_delta")}
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "model": {**options, "prior": prior},
        "gtab": {
            "b0_threshold": float(gtab.b0_threshold),
            **{name: np.asarray(value).tolist() for name, value in timing.items()},
        },
    }
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez(
            file,
            header=np.frombuffer(json.dumps(header).encode(), dtype=np.uint8),
            bvals=gtab.bvals,
            bvecs=gtab.bvecs,
            b0s_mask=gtab.b0s_mask,
            mask=mask,
            voxels=results.voxels,
            ledger=results.ledger,
            bundles=results.bundles,
        )


def read_fit(
    path: str | os.PathLike[str], make_model: Callable[..., Any]
) -> tuple[Any, np.ndarray, Results]:
    """Return the model, the mask and the results in a file."""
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


def _parse(
    arrays: Mapping[str, np.ndarray], make_model: Callable[..., Any]
) -> tuple[Any, np.ndarray, Results]:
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
    options = header["model"]
    prior = options["prior"] and Prior(**options["prior"])

    mask = np.array(arrays["mask"], dtype=bool, order="C")
    results = Results(
        np.ascontiguousarray(arrays["voxels"], dtype=np.float64),
        np.ascontiguousarray(arrays["ledger"], dtype=np.int64),
        np.ascontiguousarray(arrays["bundles"], dtype=np.float64),
    )
    _check(results, int(mask.sum()))
    return make_model(gtab, **{**options, "prior": prior}), mask, results


def _check(results: Results, n_voxels: int) -> None:
    """Raise unless compiled code, which checks no index, can read these safely."""
    voxels, ledger, bundles = results
    if (voxels.shape, ledger.shape, bundles.shape[1:]) != (
        (n_voxels, at.N_VOXEL_COLUMNS),
        (n_voxels, at.N_FASCICLES + 1),
        (at.N_BUNDLE_COLUMNS,),
    ):
        raise ValueError("its arrays do not match in shape")
    starts = ledger[:, [at.KERNELS, at.FASCICLES]]
    counts = ledger[:, [at.N_KERNELS, at.N_FASCICLES]]
    if (
        (ledger < 0).any()
        or (counts > [at.MAX_KERNELS, at.MAX_FASCICLES]).any()
        or (starts > len(bundles) - counts).any()
        or (ledger[:, at.FASCICLES] < ledger[:, at.KERNELS]).any()
        or (ledger[:, at.STATUS] > max(Status)).any()
    ):
        raise ValueError("its ledger is out of range")
    if not (np.isfinite(voxels).all() and np.isfinite(bundles).all()):
        raise ValueError("it holds values that are not finite")
