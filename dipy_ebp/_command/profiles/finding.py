"""Finding one subject's bundles, and keeping them so that a study can be resumed."""

import hashlib
import json
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from dipy_ebp import __version__
from dipy_ebp._command.log import logger
from dipy_ebp._command.profiles.measure import Measurer, Profile
from dipy_ebp._command.profiles.regions import (
    Definition,
    read_definitions,
    track_definition,
)
from dipy_ebp._command.profiles.sheet import write_sheet
from dipy_ebp._command.profiles.subjects import NO_SESSION, Subject
from dipy_ebp._command.scan.earlier import fingerprint
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.atomic import replacing_all
from dipy_ebp._parallel.progress import progress_bar
from dipy_ebp.io._atlas import load_atlas
from dipy_ebp.io._tractogram import write_tractogram
from dipy_ebp.tracking._atlas import check_atlas
from dipy_ebp.tracking._direction import runs_against
from dipy_ebp.tracking._find import follow_atlas, lay_atlas
from dipy_ebp.tracking._profile import FEW_STREAMLINES

_FOLDER, _RECORD, _SHEET = "ebp_bundles", "record.json", "bundles.png"

Record = dict[str, Any]


class Finder:
    """Finds the bundles of an atlas, or of regions, in each subject of a study."""

    def __init__(self, options: Namespace, names: list[str]) -> None:
        self._options, self._names = options, names
        self._atlas: dict[str, Floats] = {}
        if options.atlas is not None:
            self._atlas = check_atlas(load_atlas(options.atlas or None))
        digest = hashlib.sha256(json.dumps(list(self._atlas)).encode())
        for lines in self._atlas.values():
            digest.update(lines.tobytes())
        self._digest = digest.hexdigest()

    def record(self, subject: Subject, cautions: list[str]) -> Record:
        """Return the record of a subject's bundles; find them unless that is done.

        `cautions` is the list into which warnings are being gathered.
        """
        folder, definitions = self._folder(subject), self._definitions(subject)
        inputs, earlier = self._inputs(subject, definitions), _read(folder / _RECORD)
        if earlier and not self._options.force:
            if other := [k for k in inputs if earlier["inputs"].get(k) != inputs[k]]:
                raise FileExistsError(
                    f"{folder}: these bundles come from another {other[0]}. Add "
                    "--force to replace them, or use --out_prefix or another --out_dir."
                )
            if all((folder / name).exists() for name in earlier["files"]):
                logger.info("Already done: %s", folder)
                for caution in earlier["warnings"]:
                    logger.warning("%s", caution)
                return earlier
        measurer = Measurer(subject, self._names)
        bundles, profiles = self._find(measurer, definitions)
        files = {name: f"{_file_name(name)}.trk" for name in bundles}
        record = {
            "inputs": inputs,
            "files": [*files.values(), _SHEET],
            "missing": [name for name in profiles if name not in bundles],
            "thin": [
                name
                for name, lines in bundles.items()
                if len(lines) < FEW_STREAMLINES or getattr(lines, "is_thin", False)
            ],
            "warnings": cautions,
            "profiles": {name: each.as_lists() for name, each in profiles.items()},
        }
        with replacing_all(
            {n: folder / n for n in (*record["files"], _RECORD)}
        ) as drafts:
            for name, lines in bundles.items():
                write_tractogram(drafts[files[name]], lines, *measurer.grid)
            write_sheet(drafts[_SHEET], str(subject.fit), measurer, bundles, profiles)
            drafts[_RECORD].write_text(json.dumps(record), "ascii")
        for name in set(earlier["files"] if earlier else ()) - set(record["files"]):
            (folder / Path(name).name).unlink(missing_ok=True)  # no longer found
        return record

    def _find(
        self, measurer: Measurer, definitions: dict[str, Definition]
    ) -> tuple[dict[str, Any], dict[str, Profile]]:
        """Return the bundles that are found, and a profile for each that was sought."""
        fit, affine, atlas = measurer.fit, measurer.grid.affine, self._atlas
        rng, n_points = (
            np.random.default_rng(self._options.seed),
            self._options.n_points,
        )
        with progress_bar(len(atlas) + len(definitions), True, " bundles") as bar:
            warp = lay_atlas(fit, affine, atlas, rng) if atlas else None
            bundles = (
                follow_atlas(fit, affine, atlas, warp, rng, bar.update) if warp else {}
            )
            for name, definition in definitions.items():
                lines = track_definition(fit, affine, definition, warp, rng)
                if len(lines):
                    bundles[name] = lines
                else:
                    message = (
                        f"Not found, since no streamline fits its regions: {name}."
                    )
                    warnings.warn(message, stacklevel=1)
                bar.update()
        profiles = {}
        for name in *atlas, *definitions:
            if name in bundles:
                found = measurer.measure(bundles[name], n_points, name=name)
                if name not in atlas and runs_against(found.centres, bundles[name][0]):
                    found = found.reversed()
            else:
                found = measurer.empty(n_points)
            if name in atlas:
                found = found.along(atlas[name].mean(axis=0, dtype=float))
            elif warp and name in bundles:
                found = found.along(warp.inverse(found.centres))
            is_directed = name in atlas or len(definitions[name].include) > 1
            profiles[name] = found._replace(is_directed=is_directed)
        return bundles, profiles

    def _folder(self, subject: Subject) -> Path:
        session = "" if subject.session == NO_SESSION else f"_ses-{subject.session}"
        study = self._options.out_dir / f"{self._options.out_prefix}{_FOLDER}"
        return study / _file_name(f"{subject.name}{session}")

    def _definitions(self, subject: Subject) -> dict[str, Definition]:
        if subject.regions is None:
            return {}
        if len(subject.regions) != 1:
            raise ValueError(f"--regions matches {len(subject.regions)} files for it.")
        definitions = read_definitions(subject.regions[0])
        if both := sorted(definitions.keys() & self._atlas.keys()):
            raise ValueError(f"{subject.regions[0]}: the atlas has a {both[0]} too.")
        return definitions

    def _inputs(self, subject: Subject, definitions: dict[str, Definition]) -> Record:
        """Return all that the result depends on, in the words of a message."""

        def digests(paths: list[Path] | None) -> list[str]:
            return [fingerprint(path)["sha256"] for path in paths or ()]

        regions = [path for d in definitions.values() for path in d.include + d.exclude]
        return {
            "fit": digests([subject.fit]),
            "--reference": digests(subject.references),
            "atlas": self._digest,
            "set of regions": digests([*(subject.regions or ()), *regions]),
            "--outputs": self._names,
            "--n_points": self._options.n_points,
            "--seed": self._options.seed,
            "release": __version__,
        }


def _file_name(name: str) -> str:
    """Return a name that stays one visible file's, on any system."""
    text = quote(name, safe=" +", errors="backslashreplace")
    return f"%2E{text[1:]}" if text.startswith(".") else text


def _read(path: Path) -> Record | None:
    try:
        record = json.loads(path.read_bytes())
        parts = {"inputs", "files", "missing", "thin", "warnings", "profiles"}
        return record if record.keys() >= parts else None
    except (AttributeError, OSError, ValueError):
        return None
