"""The command's options, checked before any scan is read."""

import dataclasses
from numbers import Integral
from typing import Any, Self

import numpy as np

from dipy_ebp._parallel.engines import find_engine
from dipy_ebp._results.odf import check_sh_order
from dipy_ebp.io._scan import check_reading_options
from dipy_ebp.io._tractogram import TRACTOGRAM_FORMATS

_N_SEEDS = 100_000  # a count, and no density, so that it suits a brain of any size
_REFINED = "sigma", "grad_dev", "prior", "learn_prior", "crossing_threshold"
_CLASHES = {"grad_dev": ["no_grad_dev"], "learn_prior": ["prior", "no_calibration"]}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that are not files, as `ReconstEBPFlow.run` describes them."""

    algorithm: str
    bvec_frame: str
    b0_threshold: float
    sigma: float | None
    wm_reference: float | None
    no_calibration: bool
    no_grad_dev: bool
    no_noise_floor: bool
    voxelwise: bool
    crossing_threshold: float | None
    sh_order_max: int
    off_grid: bool
    mrtrix: bool
    bedpostx: bool
    tractogram: str | None
    n_seeds: int | None  # None without a tractogram
    engine: Any
    num_threads: int | None

    @classmethod
    def from_options(cls, options: dict[str, Any]) -> Self:
        """Take them from all the command's arguments, if those go together."""
        given = {k for k, v in options.items() if v is not None and v is not False}
        for name, others in _CLASHES.items():
            if name in given and given.intersection(others):
                raise ValueError(f"{name} cannot go with {' or '.join(others)}.")
        if options["algorithm"] == "published" and given.intersection(_REFINED):
            raise ValueError(f"The published algorithm takes no {', '.join(_REFINED)}.")
        values = {field.name: options[field.name] for field in dataclasses.fields(cls)}
        try:
            values["sigma"] = float(values["sigma"])
        except (TypeError, ValueError):  # it is a map, or was not given
            values["sigma"] = None
        if "tractogram" in given and "n_seeds" not in given:
            values["n_seeds"] = _N_SEEDS
        return cls(**values)

    @property
    def is_published(self) -> bool:
        """Whether the paper's algorithm is run, which has no prior or uncertainty."""
        return self.algorithm == "published"

    def __post_init__(self) -> None:
        if self.algorithm not in ("refined", "published"):
            raise ValueError(
                f"algorithm must be 'refined' or 'published', got {self.algorithm!r}."
            )
        check_reading_options(self.bvec_frame, self.b0_threshold)
        check_sh_order(self.sh_order_max)
        find_engine(self.engine)
        for name in "sigma", "wm_reference", "crossing_threshold":
            value = getattr(self, name)
            if value is not None and not 0 < value < np.inf:
                raise ValueError(f"{name} must be positive, got {value:g}.")
        if self.num_threads == 0:
            raise ValueError("num_threads cannot be 0; -1 uses all cores.")
        if self.tractogram not in (None, *TRACTOGRAM_FORMATS):
            raise ValueError(
                "tractogram must name a format, 'trk', 'tck' or 'trx', got "
                f"{self.tractogram!r}."
            )
        if self.n_seeds is not None and not self.tractogram:
            raise ValueError("n_seeds has no use without tractogram.")
        if self.tractogram and not (
            isinstance(self.n_seeds, Integral) and self.n_seeds > 0
        ):
            raise ValueError(
                f"n_seeds must be a positive integer, got {self.n_seeds!r}."
            )
        if self.is_published and (self.tractogram or self.bedpostx):
            raise ValueError(
                "The published algorithm gives no stopping map, probabilities or "
                "cones, which tractogram and bedpostx need."
            )
