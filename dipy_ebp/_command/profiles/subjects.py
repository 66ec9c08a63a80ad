"""Giving each fit its bundles, and naming subjects, sessions and tracts."""

import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

from dipy_ebp._command.study.pairing import find_candidates
from dipy_ebp._command.study.wildcards import Matches, find_matches
from dipy_ebp.io._bundles import bare_name
from dipy_ebp.io._pyafq import single_name

FIT_NAME = "ebp_fit.npz"
NO_SESSION = "unknown"  # as pyAFQ has it


class Subject(NamedTuple):
    """One fit, and the files that go with it."""

    name: str
    session: str
    fit: Path
    bundles: dict[Path, str]  # the name of each file's tract
    candidates: dict[str, list[Path]]  # the files that each option's pattern gives it

    def file(self, option: str) -> Path | None:
        """Return its file of an option, if the user gave that."""
        if len(paths := self.candidates.get(option, [None])) != 1:
            raise ValueError(f"--{option} matches {len(paths)} files for it.")
        return paths[0]


def find_subjects(
    fit_pattern: str, bundle_patterns: list[str], **patterns: str | None
) -> tuple[list[Subject], list[Path]]:
    """Return each fit with its files, and the bundles that belong to no fit."""
    fits = find_matches(fit_pattern)
    bundles: dict[Path, list[Path]] = {fit: [] for fit in fits.texts}
    found: set[Path] = set()
    for files in map(find_matches, bundle_patterns):
        if any(path.suffix == ".npz" for path in files.texts):
            raise ValueError(
                f"{files.pattern}: only the first argument may be a fit. For many "
                "subjects, put its wildcards in quotes."
            )
        found.update(files.texts)
        for fit, paths in _share_out(fits, files).items():
            bundles[fit] += [p for p in paths if _agree(p, fit, "sub")]
    others = {
        n: find_candidates(fits, find_matches(p)) for n, p in patterns.items() if p
    }

    subjects = []
    owners = Counter(name for own in bundles.values() for name in {p.name for p in own})
    for fit, (name, session) in _identities(fits).items():
        own_words = _own_words([name, *fits.texts[fit]], bundles[fit], owners)
        tracts = {path: _tract_name(path, fit, own_words) for path in bundles[fit]}
        candidates = {option: paths[fit] for option, paths in others.items()}
        subjects.append(Subject(name, session, fit, tracts, candidates))
    return subjects, sorted(found.difference(*bundles.values()))


def _entity(path: Path, key: str) -> str | None:
    """Return the last of a path's BIDS pairs with this key, such as "sub-01"."""
    # Inside a name, a subject's label must have a digit: "CST_sub-cortical" names none.
    start = r"(?:(?<![^/])|(?<=_)(?=[^/_.]*\d))" if key == "sub" else "(?<![^/_])"
    pairs = re.findall(rf"{start}{key}-[^/_.]+", path.absolute().as_posix())
    return pairs[-1] if pairs else None


def _label(path: Path, key: str) -> str:
    """Return that pair's label, such as "01", as pyAFQ's tables have it; or ""."""
    return (_entity(path, key) or "").removeprefix(f"{key}-")


def _agree(bundle: Path, fit: Path, key: str) -> bool:
    return len({_entity(bundle, key), _entity(fit, key)} - {None}) < 2


def _share_out(fits: Matches, files: Matches) -> dict[Path, list[Path]]:
    """Return each fit's files: by BIDS if that tells all apart, else by wildcards."""
    scans = {(_entity(fit, "sub"), _entity(fit, "ses")) for fit in fits.texts}
    is_bids = all(_entity(path, "sub") for path in (*fits.texts, *files.texts))
    if is_bids and len(scans) == len(fits.texts) > 1:
        own = defaultdict(list)
        for path in files.texts:
            own[_entity(path, "sub")].append(path)
        return {
            fit: [p for p in own[_entity(fit, "sub")] if _agree(p, fit, "ses")]
            for fit in fits.texts
        }
    found = find_candidates(fits, files)
    if any(found.values()):
        return found
    # In "p*/p*.trk", the last wildcard names the tract as well as the subject.
    count = len(fits.leads)
    texts = {path: matched[:count] for path, matched in files.texts.items()}
    return find_candidates(fits, Matches(files.pattern, files.leads[:count], texts))


def _identities(fits: Matches) -> dict[Path, tuple[str, str]]:
    """Name each fit by BIDS if that tells them all apart, and else by its path."""
    paths = {fit: _telling_parts(fit, fits.pattern) for fit in fits.texts}
    sessions = {fit: _label(fit, "ses") or NO_SESSION for fit in paths}
    named = {fit: (_label(fit, "sub") or paths[fit], sessions[fit]) for fit in paths}
    if len(set(named.values())) == len(named):
        return named
    return {fit: (paths[fit], sessions[fit]) for fit in paths}


def _telling_parts(fit: Path, pattern: str) -> str:
    """Return the parts of a path that held wildcards, or else its last own name."""
    parts = zip(fit.parts, Path(pattern).parts, strict=True)
    matched = "/".join(part for part, given in parts if part != given)
    for name in matched, fit.name:
        if name := name.removesuffix(FIT_NAME).removesuffix(".npz").rstrip("/_-"):
            return name
    return fit.absolute().parent.name


def _own_words(words: list[str], paths: list[Path], owners: Counter[str]) -> list[str]:
    """Return the words by which a subject's files name it, and not their tracts.

    Such a word is in all of them, and no other subject has files of the same names.
    """
    if any(owners[path.name] > 1 for path in paths):
        return []
    names = [bare_name(path) for path in paths]
    return [w for w in words if w and all(_without(w, name) != name for name in names)]


def _without(word: str, name: str) -> str:
    return re.sub(rf"(^|_){re.escape(word)}(?=_|$)", "", name, count=1)


def _tract_name(bundle: Path, fit: Path, own_words: list[str]) -> str:
    """Return pyAFQ's name; or the file's, less its subject's words; or its folder's."""
    if name := single_name(bundle):
        return name
    name = bare_name(bundle)
    if _entity(bundle, "sub"):  # or session 1 would turn "CC_1" into "CC"
        own_words = []
    for word in filter(None, [_entity(fit, "sub"), _entity(fit, "ses"), *own_words]):
        name = _without(word, name)
    return name.lstrip("_") or bundle.absolute().parent.name
