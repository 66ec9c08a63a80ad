"""The references that the export divides each tissue by, which a study may share.

Prior files of version 1 have none for "density".
"""

import warnings
from collections.abc import Mapping

import numpy as np

REFERENCES = ("density", "wm", "gm", "csf")

_MOST_MISMATCH = 1.5


def check_references(references: Mapping[str, float]) -> dict[str, float]:
    """Return references as plain numbers, if each is known and positive."""
    for name, value in references.items():
        if name not in REFERENCES:
            raise ValueError(
                f"the reference {name!r} is not one of {', '.join(REFERENCES)}"
            )
        if not 0 < float(value) < np.inf:
            raise ValueError(f"the reference {name!r} must be positive")
    return {name: float(value) for name, value in references.items()}


def choose_references(
    own: dict[str, float],
    shared: Mapping[str, float],
    white: float | None = None,
    *,
    warn: bool = True,
) -> dict[str, float]:
    """Return the study's references, and in proportion the scan's where it has none.

    `white` overrules that of "wm". It warns where scans will not be comparable.
    """
    shared = check_references(shared)
    if white:
        if "density" in shared:  # the study's ratio of the two still holds
            shared["density"] *= (
                white / choose_references(own, shared, warn=False)["wm"]
            )
        shared["wm"] = white
    both = [name for name in ("wm", "density") if name in own and name in shared]
    scale = shared[both[0]] / own[both[0]] if both else 1.0
    known = {name: scale * value for name, value in own.items()} | shared
    fallback = next(filter(None, map(known.get, ("wm", "gm", "csf", "density"))), 1.0)
    used = {name: known.get(name, fallback) for name in REFERENCES}
    if warn and "wm" in shared and "density" not in shared:
        warnings.warn(
            "The shared reference is white matter's signal at b=0, and no density. It "
            "was converted by this scan's own ratio of the two, which hides any loss "
            "of axons that is spread over the whole brain. To compare scans, share a "
            "density reference, such as this release's --learn_prior writes.",
            stacklevel=3,
        )
    ratio = own.get("density", used["density"]) / used["density"]
    if warn and not 1 / _MOST_MISMATCH < ratio < _MOST_MISMATCH:
        warnings.warn(
            f"This scan's white matter has {ratio:.2g} times the shared reference "
            "signal, and so has its FOD. Run mtnormalise before you use it.",
            stacklevel=3,
        )
    return used
