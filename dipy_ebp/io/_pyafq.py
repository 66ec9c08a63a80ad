"""Naming pyAFQ's bundles as its own tables do."""

import json
import re
from pathlib import Path

import numpy as np

_SINGLE = re.compile(r"(?:^|_)desc-([^_]+)_tractography\.")
# Between the words of "LeftSuperiorLongitudinalII".
_JOINT = re.compile(r"(?<=[a-z])(?=[A-Z])")
_HYPHENATED = {
    "Frontooccipital": "Fronto-occipital",
    "Temporoparietal": "Temporo-parietal",
}


def label_names(sidecar: Path, labels: np.ndarray) -> dict[float, str]:
    """Return the name of each label of a whole ``.trk``, which its sidecar holds."""
    names = {label: name for name, label in _bundle_ids(sidecar).items()}
    present = np.unique(labels).tolist()
    if not present or (not names and len(present) == 1):
        return {}
    if not names.keys() >= set(present):
        raise ValueError(
            f"Its streamlines have {len(present)} labels, which {sidecar} must name "
            "under bundle_ids, as pyAFQ's sidecar does."
        )
    return {label: names[label] for label in present}


def single_name(path: Path) -> str | None:
    """Return the name of the bundle in a file such as ``desc-LeftArcuate``'s.

    pyAFQ drops a name's spaces and hyphens there. The whole file's sidecar has them.
    """
    if not (match := _SINGLE.search(path.name)):
        return None
    for folder in path.absolute().parents[:2]:
        for sidecar in sorted(folder.glob("*desc-bundles_tractography.json")):
            for name in _bundle_ids(sidecar):
                if re.sub("[-_ ]", "", name) == match[1]:
                    return name
    return " ".join(_HYPHENATED.get(word, word) for word in _JOINT.split(match[1]))


def _bundle_ids(sidecar: Path) -> dict[str, float]:
    try:
        ids = json.loads(sidecar.read_bytes())["bundle_ids"]
        return {str(name): float(label) for name, label in ids.items()}
    except (AttributeError, LookupError, OSError, TypeError, ValueError):
        return {}
