"""The command's options, checked before any scan is read."""

import dataclasses
from numbers import Integral
from typing import Any

import numpy as np

from dipy_ebp._parallel.engines import find_engine
from dipy_ebp._results.odf import check_sh_order
from dipy_ebp.io._scan import check_reading_options
from dipy_ebp.io._tractogram import TRACTOGRAM_FORMATS

# These change how or which files are made, but not the results that they hold.
NEUTRAL_SETTINGS = (
    "no_grad_dev",  # what it changes shows among the inputs
    "engine",
    "num_threads",
    "mrtrix",
    "off_grid",
    "bedpostx",
    "tractogram",
)

N_SEEDS = 100_000  # a count, and no density, so that it suits a brain of any size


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

    @property
    def is_published(self) -> bool:
        """Whether the paper's algorithm is run, which has no prior or uncertainty."""
        return self.algorithm == "published"

    @property
    def seeks_grad_dev(self) -> bool:
        """Whether to use an image of gradient non-linearity that is found."""
        return not (self.no_grad_dev or self.is_published)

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
        self._check_tracking()

    def _check_tracking(self) -> None:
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
