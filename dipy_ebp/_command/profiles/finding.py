"""Finding one subject's bundles, and keeping them so that a study can be resumed."""

import hashlib
import json
import warnings
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dipy_ebp import __version__
from dipy_ebp._command.log import logger
from dipy_ebp._command.profiles.measure import Measurer
from dipy_ebp._command.profiles.regions import Definition, read_definitions
from dipy_ebp._command.profiles.sheet import write_sheet
from dipy_ebp._command.profiles.subjects import NO_SESSION, Subject
from dipy_ebp._command.profiles.table import Profile, column_names
from dipy_ebp._command.scan.earlier import fingerprint
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.tracking._find import follow_atlas, lay_atlas
from dipy_ebp.tracking._guided import at_nodes
from dipy_ebp.tracking._profile import FEW_STREAMLINES

_FOLDER, _RECORD, _SHEET = "ebp_bundles", "record.json", "bundles.png"

Atlas = dict[str, Floats]
Record = dict[str, Any]


def find_or_resume(
    subject: Subject, atlas: Atlas, options: Namespace, cautions: list[str]
) -> Record:
    """Return the record of a subject's bundles; find them unless that is done.

    `cautions` is the list into which warnings are being gathered.
    """
    session = "" if subject.session == NO_SESSION else f"_ses-{subject.session}"
    study = options.out_dir / f"{options.out_prefix}{_FOLDER}"
    folder, earlier = study / _file_name(subject.name + session), []
    regions = subject.file("regions")
    definitions = read_definitions(regions) if regions else {}
    if both := sorted(definitions.keys() & atlas.keys()):
        raise ValueError(f"{regions}: the atlas has a {both[0]} too.")
    inputs, other = _inputs(subject, atlas, definitions, options), []
    # If the record is missing or damaged, the bundles are found again.
    with suppress(LookupError, OSError, TypeError, ValueError):
        record = json.loads((folder / _RECORD).read_bytes())
        earlier = [folder / Path(name).name for name in record["files"]]
        other = [name for name in inputs if record["inputs"][name] != inputs[name]]
        if not (other or options.force) and all(map(Path.exists, earlier)):
            logger.info("Already done: %s", folder)
            for caution in record["warnings"]:
                logger.warning("%s", caution)
            return record
    if other and not options.force:
        raise FileExistsError(
            f"{folder}: these bundles come from another {other[0]}. Add --force to "
            "replace them, or use --out_prefix or another --out_dir."
        )
    measurer = Measurer(subject, options)
    bundles, profiles = _find(measurer, atlas, definitions, options)
    files = {name: f"{_file_name(name)}.trk" for name in bundles}
    record = {
        "inputs": inputs,
        "files": [*files.values(), _SHEET],
        "missing": [name for name in profiles if name not in bundles],
        "thin": [
            name
            for name, lines in bundles.items()
            if getattr(lines, "is_thin", len(lines) < FEW_STREAMLINES)
        ],
        "warnings": cautions,
        "profiles": profiles,
    }
    paths = {name: folder / name for name in (*record["files"], _RECORD)}
    with replacing_all(paths) as drafts:
        for name, lines in bundles.items():
            write_tractogram(drafts[files[name]], lines, *measurer.grid)
        write_sheet(drafts[_SHEET], measurer, bundles, profiles, record["thin"])
        drafts[_RECORD].write_text(json.dumps(record, default=_listed), "ascii")
    for path in set(earlier) - set(paths.values()):
        path.unlink(missing_ok=True)  # no longer found
    return record


def _find(
    measurer: Measurer,
    atlas: Atlas,
    definitions: dict[str, Definition],
    options: Namespace,
) -> tuple[dict[str, Any], dict[str, Profile]]:
    """Return the bundles that are found, and a profile for each that was sought."""
    fit, affine, size = measurer.fit, measurer.grid.affine, options.n_points
    rng, warp = np.random.default_rng(options.seed), None
    bundles: dict[str, Any] = {}
    with progress_bar(len(atlas) + len(definitions), True, " bundles") as bar:
        if atlas:
            warp = lay_atlas(fit, affine, atlas, rng)
            bundles = follow_atlas(fit, affine, atlas, warp, rng, bar.update)
        for name, definition in definitions.items():
            rng = np.random.default_rng(options.seed)  # whatever bundles came before
            if lines := definition.track(fit, affine, warp, rng):
                bundles[name] = lines
            if len(lines) < FEW_STREAMLINES:
                start = "Thin, since few" if lines else "Not found, since no"
                message = f"{start} streamlines fit its regions: {name}."
                warnings.warn(message, stacklevel=1)
            bar.update()
    empty = dict.fromkeys(column_names(options.outputs), np.full(size, np.nan))
    profiles = {
        n: empty | {"n_streamlines": np.zeros(size)} for n in atlas | definitions
    }
    for name, profile in profiles.items():
        if name in bundles:
            profile |= measurer.measure_found(bundles[name])
        places = np.column_stack([profile[axis] for axis in "xyz"])
        if name in atlas:
            places = at_nodes(atlas[name], size).mean(axis=0)
        elif warp:
            places = warp.inverse(places)
        profile.update(zip("xyz", places.T, strict=True))
    return bundles, profiles


def _inputs(
    subject: Subject, atlas: Atlas, regions: dict[str, Definition], options: Namespace
) -> Record:
    """Return all that the result depends on, in the words of a message."""

    def digests(*paths: Path | None) -> list[str]:
        return [fingerprint(path)["sha256"] for path in paths if path]

    images = [path for each in regions.values() for path in each.include + each.exclude]
    return {
        "fit": digests(subject.fit),
        "--reference": digests(subject.file("reference")),
        "atlas": {n: hashlib.sha256(b.tobytes()).hexdigest() for n, b in atlas.items()},
        "set of regions": digests(subject.file("regions"), *images),
        **{f"--{n}": getattr(options, n) for n in ("outputs", "n_points", "seed")},
        "release": __version__,
    }


def _listed(values: Any) -> list[float | None]:
    """Return an array for JSON, which has null for NaN."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def _file_name(name: str) -> str:
    """Return a name that stays one visible file's, on any system."""
    text = quote(name, safe=" +", errors="backslashreplace")
    return f"%2E{text[1:]}" if text.startswith(".") else text
