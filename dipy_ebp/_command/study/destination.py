"""Choosing where each scan's results go."""

import dataclasses
from pathlib import Path

from dipy.workflows.multi_io import connect_output_paths

from dipy_ebp._command.scan.job import Job
from dipy_ebp._command.scan.settings import Settings
from dipy_ebp._command.study.wildcards import fixed_folder

_STRATEGIES = ("absolute", "append", "prepend")
_NAMING_ROLES = ("dwi", "bvals", "bvecs", "mask")


@dataclasses.dataclass
class Destination:
    """The options that place and name the outputs."""

    out_dir: Path
    prefix: str
    strategy: str
    mix_names: bool

    def __post_init__(self) -> None:
        if self.strategy not in _STRATEGIES:
            raise ValueError(
                f"out_strat must be one of {', '.join(_STRATEGIES)}, got "
                f"{self.strategy!r}."
            )
        if Path(f"{self.prefix}x").name != f"{self.prefix}x":
            raise ValueError(
                f"out_prefix begins each file's name, and cannot hold a folder as "
                f"{self.prefix!r} does. Use --out_dir for that."
            )

    def for_study(self, pattern: str, name: str) -> Path:
        """Return the path of a file about all the scans that a pattern matches."""
        beside_scans = self.strategy == "append" and not self.out_dir.is_absolute()
        folder = fixed_folder(pattern) if beside_scans else self.out_dir
        return folder / f"{self.prefix}{name}"


def plan_jobs(
    scans: list[dict[str, Path]], to: Destination, settings: Settings
) -> list[Job]:
    """Return a job for each scan's files.

    Names follow DIPY's rules. Its own iterator is not used, because that lets scans
    overwrite each other's results, lends one subject's file to another who lacks it,
    and skips every scan if one is done.
    """
    jobs: dict[Path, Job] = {}
    for inputs in scans:
        named = [[inputs[role]] for role in _NAMING_ROLES if role in inputs]
        naming = {"output_strategy": to.strategy, "mix_names": to.mix_names}
        _, ((stem,),) = connect_output_paths(named, to.out_dir, ["_"], **naming)
        job = Job(
            inputs, stem.parent, to.prefix + stem.name.removesuffix("_"), settings
        )
        other = jobs.setdefault(stem.resolve(), job)
        if other is not job:
            raise ValueError(
                f"{other.inputs['dwi']} and {inputs['dwi']} would write the same files "
                f"in {job.folder}. Use --out_strat append with a relative --out_dir "
                "for scans in separate folders, or --mix_names for scans with distinct "
                "names."
            )
    return list(jobs.values())
