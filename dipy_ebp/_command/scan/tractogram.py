"""Tracking a whole scan."""

import logging
import warnings
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dipy_ebp._command.log import logger
from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit

_LEAST_SEEDED = 0.5  # of the stopping map: where fascicles are most of the tissue


def track_scan(fit: EBPFit, affine: Floats, count: int, n_jobs: int | None) -> Any:
    """Return streamlines from seeds all over the white matter, the same at each run."""
    from dipy_ebp.tracking import track  # DIPY's trackers import slowly

    logger.info("Tracking from %s seeds", f"{count:,}")
    white, rng = np.argwhere(fit.stopping_map > _LEAST_SEEDED), np.random.default_rng(0)
    # Shuffled, so that the start of the file is a fair sample of it.
    voxels = np.resize(rng.permutation(white), (count if len(white) else 0, 3))
    seeds = apply_affine(affine, voxels + rng.uniform(-0.5, 0.5, voxels.shape))
    verbose = logger.isEnabledFor(logging.INFO)
    lines = track(fit, seeds, affine, n_jobs=n_jobs, verbose=verbose)
    if not len(lines):
        warnings.warn(
            "The tractogram is empty: no fascicle leads on from a voxel whose "
            f"stopping map is above {_LEAST_SEEDED}.",
            stacklevel=1,
        )
    return lines
