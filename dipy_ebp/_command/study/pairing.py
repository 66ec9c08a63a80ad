"""Giving each scan the files whose wildcards matched the same text as its own."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from dipy_ebp._command.study.wildcards import Matches, find_matches

# These tell what kind of file it is and not whose, so "01_dwi" pairs with "sub-01".
_KIND_WORD = re.compile(
    "sub|dwi|dti|data|desc|preproc|brain|mask|noise|sigma|grad|bvals?|bvecs?|nii"
    "|mif|gz|dev|graddev|bdeltas?|bshapes?",
    re.IGNORECASE,
)
_WORDS = re.compile(r"\d+|[^\W\d_]+")
_LAST_WORD = re.compile(r"([^\W\d_]+)[-_]?\d*$")

Label = tuple[tuple[str, ...], ...]


class Pairing(NamedTuple):
    """The files of each complete scan, and what is wrong with each other one."""

    complete: list[dict[str, Path]]
    incomplete: dict[Path, str]


def pair_files(patterns: dict[str, str]) -> Pairing:
    """Pair the matches of the pattern "dwi" with those of each other pattern."""
    found = _without_others({role: find_matches(p) for role, p in patterns.items()})
    scans = found.pop("dwi")
    inputs = {scan: {"dwi": scan} for scan in scans.texts}
    incomplete: dict[Path, str] = {}
    strays: dict[Label, Path] = {}
    for role, files in found.items():
        candidates = find_candidates(scans, files)
        for scan, paths in candidates.items():
            if len(paths) == 1:
                inputs[scan][role] = paths[0]
            else:
                incomplete.setdefault(scan, _describe(scan, paths, files))
        claimed = {path for paths in candidates.values() for path in paths}
        for path in sorted(files.texts.keys() - claimed):
            strays.setdefault(tuple(filter(None, _label(files.texts[path]))), path)
    for path in strays.values():
        incomplete[path] = f"{path}: {scans.pattern} matches no scan for this file."
    return Pairing([inputs[s] for s in inputs if s not in incomplete], incomplete)


def _without_others(found: dict[str, Matches]) -> dict[str, Matches]:
    """Take from each pattern what a narrower one matches, as "*.nii" does the masks."""
    narrowed = {}
    for role, matches in found.items():
        others = (other.texts.keys() for other in found.values())
        taken = {
            path for keys in others if keys < matches.texts.keys() for path in keys
        }
        texts = {path: t for path, t in matches.texts.items() if path not in taken}
        narrowed[role] = matches._replace(texts=texts or matches.texts)
    return narrowed


def _describe(scan: Path, paths: list[Path], files: Matches) -> str:
    if paths:
        return (
            f"{scan}: cannot be paired, since {files.pattern} matches both {paths[0]} "
            f"and {paths[1]} for it."
        )
    return (
        f"{scan}: cannot be paired, since {files.pattern} matches no file in which the "
        "wildcards stand for the same text."
    )


def find_candidates(scans: Matches, files: Matches) -> dict[Path, list[Path]]:
    """Return, for each scan, the files whose wildcards matched as its own did."""
    if not (scans.leads and files.leads):
        return {scan: list(files.texts) for scan in scans.texts}
    links = _link_wildcards(scans, files)
    if not links:
        return {scan: [] for scan in scans.texts}
    ours = {p: tuple(t[i] for i in links.values()) for p, t in scans.texts.items()}
    by_text, by_label = defaultdict(list), defaultdict(list)
    for path, texts in files.texts.items():
        linked = tuple(texts[j] for j in links)
        by_text[linked].append(path)
        by_label[_label(linked)].append(path)
    # Where only the ignored words tell two scans apart, they cannot be ignored.
    rivals = Counter(map(_label, set(ours.values())))
    return {
        scan: by_text[texts] or (by_label[_label(texts)] * (rivals[_label(texts)] == 1))
        for scan, texts in ours.items()
    }


def _label(texts: Iterable[str]) -> Label:
    return tuple(
        tuple(word for word in _WORDS.findall(text) if not _KIND_WORD.fullmatch(word))
        for text in texts
    )


def _link_wildcards(scans: Matches, files: Matches) -> dict[int, int]:
    """Return, for wildcards of the files, the scans' wildcard that must match alike."""
    links: dict[int, int] = {}
    for j in range(len(files.leads)):
        i = _counterpart(scans, files, j)
        if i is None:
            continue
        ours, theirs = _label(scans.column(i)), _label(files.column(j))
        # As in "sub-*/*.bval", a name that is the same in every folder says nothing,
        is_even = all(len(set(side)) == 1 < len(side) for side in (ours, theirs))
        # and neither does one that repeats its folder's, against a mere ending.
        is_echo = any(ours == _label(scans.column(k)) for k in links.values())
        if not (links and is_even or is_echo and not any(theirs)):
            links[j] = i
    return links


def _counterpart(scans: Matches, files: Matches, j: int) -> int | None:
    lead, theirs = files.leads[j], _label(files.column(j))
    if lead in scans.leads:
        return scans.leads.index(lead)
    words = [_last_word(each) for each in scans.leads]
    if _last_word(lead) and _last_word(lead) in words:  # as "ses" in "ses-*"
        return words.index(_last_word(lead))
    if len(scans.leads) == len(files.leads):
        return j
    if any(theirs == _label(files.column(k)) for k in range(j)):
        return None
    columns = [_label(scans.column(i)) for i in range(len(scans.leads))]
    alike = {column for column in columns if set(column) & set(theirs) - {()}}
    if len(alike) > 1:
        raise ValueError(
            f"{files.pattern}: cannot tell which wildcards of {scans.pattern} its own "
            "stand for. Put the same word before each, as in sub-*."
        )
    return columns.index(alike.pop()) if alike else None


def _last_word(lead: str) -> str | None:
    match = _LAST_WORD.search(lead)
    return match[1] if match else None
