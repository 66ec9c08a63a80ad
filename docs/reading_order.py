"""The order of the tutorials in the gallery."""

TUTORIALS = [
    "quickstart.py",
    "crossings.py",
    "neighbours.py",
    "tractography.py",
    "lesion.py",
    "study.py",
    "multishell.py",
    "cross_validation.py",
    "own_kernel.py",
]


def position(name: str) -> int:
    return TUTORIALS.index(name)
