"""A prior that a study shares, as a JSON file."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

from dipy_ebp._core.atomic import replacing
from dipy_ebp._core.prior import Prior
from dipy_ebp.io._references import check_references

_FORMAT, _VERSION = "dipy_ebp prior", 2  # version 1 has no reference for densities
_MAX_BYTES = 10**6
_OF_ONE_SCAN = "sigma", "noise_inflation", "outlier_rate"


def shared_fields(prior: Prior) -> dict[str, Any]:
    """Return the fields that describe a study's tissue, and not one scan."""
    return {n: v for n, v in dataclasses.asdict(prior).items() if n not in _OF_ONE_SCAN}


def save_prior(path: str | os.PathLike[str], prior: Prior) -> None:
    """Write a prior for `load_prior` and ``dipy_fit_ebp --prior``.

    The noise level, its inflation and the rate of outliers are left out, because they
    belong to one scan.

    Parameters
    ----------
    path : str or path-like
        Used as given; the usual ending is ``.json``.
    prior : Prior
    """
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a dipy_ebp.Prior, got {type(prior).__name__}.")
    write_prior(Path(path), prior)


def load_prior(path: str | os.PathLike[str]) -> Prior:
    """Read a prior that `save_prior` or ``dipy_fit_ebp --learn_prior`` wrote.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Prior
        With the default for each field that the file lacks.

    Raises
    ------
    ValueError
        If the file is damaged, is no prior, or is from a newer release.
    """
    return read_prior(Path(path))[0]


def write_prior(path: Path, prior: Prior, **entries: Any) -> None:
    """Write the shared fields, and further entries after them."""
    content = {"format": _FORMAT, "version": _VERSION, "prior": shared_fields(prior)}
    with replacing(path) as draft:
        draft.write_text(f"{json.dumps(content | entries, indent=2)}\n", "ascii")


def read_prior(path: Path) -> tuple[Prior, dict[str, float]]:
    """Return the prior, and such references of the export as the file has."""
    with path.open("rb") as file:
        raw = file.read(_MAX_BYTES + 1)
    try:
        if len(raw) > _MAX_BYTES:
            raise ValueError("it is above the limit of 1 MB")
        return _parse(json.loads(raw))
    except (OverflowError, RecursionError, TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0][:200]
        raise ValueError(f"{path}: cannot read this as a prior ({cause}).") from None


def _parse(content: Any) -> tuple[Prior, dict[str, float]]:
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError("--learn_prior and save_prior write such files")
    if content.get("version") not in (1, _VERSION):
        raise ValueError(f"its version is not 1 or {_VERSION}; update dipy_ebp")
    fields, references = content.get("prior"), content.get("references") or {}
    if not (isinstance(fields, dict) and isinstance(references, dict)):
        raise ValueError("its prior and its references must each be named values")
    if unknown := sorted(fields.keys() - dataclasses.asdict(Prior())):
        raise ValueError(f"{unknown[0]!r} is misspelt, or from a newer release")
    prior = Prior(**{n: v for n, v in fields.items() if n not in _OF_ONE_SCAN})
    return prior, check_references(references)
