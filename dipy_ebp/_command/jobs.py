"""Pairing the files that wildcards match, and choosing where each scan's results go."""

import glob
from pathlib import Path
from typing import NamedTuple

from dipy.workflows.multi_io import connect_output_paths

from dipy_ebp.io._scan import AnyPath

_STRATEGIES = ("absolute", "append", "prepend")


class Job(NamedTuple):
    """One scan's files. Its outputs go in `folder`, with `prefix` before each name."""

    inputs: dict[str, Path]
    folder: Path
    prefix: str

    def output(self, name: str) -> Path:
        """Return the path of an output."""
        return self.folder / f"{self.prefix}{name}"


def plan_jobs(
    patterns: dict[str, AnyPath], out_dir: AnyPath, strategy: str, mix_names: bool
) -> list[Job]:
    """Return a job for each match of the pattern "dwi".

    Names follow DIPY's rules. Its own iterator is not used, because that lets scans
    overwrite each other's results, lends one subject's file to another who lacks it,
    and skips every scan if one is done.
    """
    if strategy not in _STRATEGIES:
        raise ValueError(
            f"out_strat must be one of {', '.join(_STRATEGIES)}, got {strategy!r}."
        )
    files = {role: _matches(pattern) for role, pattern in patterns.items()}
    count = len(files["dwi"])
    for role, pattern in patterns.items():
        if Path(pattern).exists():
            files[role] *= count
        elif len(files[role]) != count:
            raise ValueError(
                f"{pattern} matches {len(files[role])} file(s), but {patterns['dwi']} "
                f"matches {count}, so they cannot be paired."
            )
    named = [files[role] for role in ("dwi", "bvals", "bvecs", "mask")]
    _, stems = connect_output_paths(
        named, out_dir, ["_"], output_strategy=strategy, mix_names=mix_names
    )
    jobs: dict[Path, Job] = {}
    for index, (stem,) in enumerate(stems):
        inputs = {role: paths[index] for role, paths in files.items()}
        job = Job(inputs, stem.parent, stem.name.removesuffix("_"))
        other = jobs.setdefault(stem.resolve(), job)
        if other is not job:
            raise ValueError(
                f"{other.inputs['dwi']} and {inputs['dwi']} would write the same files "
                f"in {job.folder}. Use --out_strat append with a relative --out_dir "
                "for scans in separate folders, or --mix_names for scans with distinct "
                "names."
            )
    return list(jobs.values())


def _matches(pattern: AnyPath) -> list[Path]:
    if Path(pattern).exists():
        return [Path(pattern)]
    paths = sorted(map(Path, glob.glob(str(pattern))))
    if not paths:
        raise FileNotFoundError(f"{pattern}: no such file.")
    return paths
