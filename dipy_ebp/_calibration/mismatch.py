"""Noticing, after a fit of many voxels, that the model does not suit the scan."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from dipy_ebp._calibration.first_guess import LEAST_LIVING_SCALE, rough_scale
from dipy_ebp._calibration.hidden_noise import AMPLE_SAMPLE, noise_inflation
from dipy_ebp._calibration.motion import measure_motion
from dipy_ebp._calibration.spoiled import SPOILED_SHARE
from dipy_ebp._core.acquisition import Acquisition
from dipy_ebp._core.arrays import Floats, Integers
from dipy_ebp._core.inputs import read_voxels
from dipy_ebp._core.notes import TERMS
from dipy_ebp._core.prior import Prior
from dipy_ebp._core.tables import Tables
from dipy_ebp._core.upsampling import upsampling_factors
from dipy_ebp._results.predict import residuals
from dipy_ebp._results.tissues import CLEAR_SNR, is_clear, is_solid
from dipy_ebp._solver.interface import SignalModel

_MOST_VOXELS, _MOST_READ = 20_000, 200
_WIDELY = 1.4  # a ratio of noise levels; it doubles or halves all evidence
# Corrected scans keep under a tenth of a voxel. From this much on, an edge differs
# between volumes by more than the noise, and that passes for a fascicle.
_MOST_MOTION = 0.25


class FittedScan(NamedTuple):
    """A scan, the model's view of it, and the results in its mask."""

    acquisition: Acquisition
    prior: Prior
    signal_model: SignalModel
    data: np.ndarray
    mask: np.ndarray
    sigmas: Floats | None
    results: Tables

    def errors(self, where: Integers) -> Floats:
        """Return the residuals of the voxels at these C-order positions."""
        results = self.results.select(np.searchsorted(np.flatnonzero(self.mask), where))
        voxels = read_voxels(self.data, where)
        return residuals(self.signal_model, self.acquisition, results, voxels)


def warn_of_mismatch(scan: FittedScan) -> None:
    """Warn of spoiled volumes and motion, and of unexpected noise or tissue."""
    if len(scan.results) < AMPLE_SAMPLE:
        return
    tissue = _spread(np.flatnonzero(is_solid(scan.results)), _MOST_VOXELS)
    checks = [_low_snr]
    if np.count_nonzero(is_clear(scan.results)) >= AMPLE_SAMPLE:
        checks += [_spoiled_volumes, _motion, _wrong_sigma, _slow_tissue, _denoising]
    for check in checks:
        for message in check(scan, tissue):
            warnings.warn(message, stacklevel=3)


def _spread(rows: Integers, most: int) -> Integers:
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), most)).astype(int)]


def _low_snr(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    voxels, bundles = scan.results.voxels, scan.results.counts("fascicles") > 0
    snrs = voxels["S0"][bundles] / voxels["sigma"][bundles]
    if len(snrs) >= AMPLE_SAMPLE and (snr := np.median(snrs)) < CLEAR_SNR:
        yield (
            f"The white matter's signal is only {snr:.1f} times the noise at b=0, "
            "so crossings and thin bundles will be missed. Denoising may help."
        )


def _spoiled_volumes(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    flags = np.unpackbits(scan.results.voxels["outliers"][tissue], axis=1)
    spoiled = np.flatnonzero(flags.mean(axis=0) > SPOILED_SHARE)
    if len(spoiled) and TERMS.get().names_volumes:
        yield (
            f"Volume(s) {', '.join(map(str, spoiled))} (counting from 0) disagree with "
            "the rest in much of the tissue, and were set aside there; see "
            "fit.outliers. They may be spoiled, or not match the gradient table."
        )


def _motion(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    if scan.mask.ndim != 3:
        return
    clear = np.flatnonzero(scan.mask)[is_clear(scan.results)]  # CSF makes the edges
    weighted = ~scan.acquisition.is_b0
    motion = measure_motion(scan.data, scan.mask, weighted, clear, scan.errors)
    if motion > _MOST_MOTION:
        yield (
            f"The volumes lie about {motion:.1f} voxels or more from each other, from "
            "head motion or eddy currents. That makes false fascicles, even probable "
            "ones. Correct the scan for motion first, as FSL's eddy does."
        )


def _wrong_sigma(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    given = np.zeros(0) if scan.sigmas is None else scan.sigmas[tissue]
    if given.any():
        found = scan.results.voxels["rmse"][tissue][given > 0]
        used = np.sum(~scan.acquisition.is_b0) + 1
        spare = used - 2 - 4 * scan.results.counts("kernels")[tissue][given > 0]
        ratio = np.median(found * np.sqrt(used / spare.clip(1)) / given[given > 0])
        if ratio > _WIDELY:
            yield (
                f"The residual is {ratio:.1f} times {TERMS.get().sigma}, which "
                "may leave out misfit and motion. The fit went by the residual."
            )
        elif ratio < 1 / _WIDELY**2:
            yield (
                f"The residual is only {ratio:.2f} times {TERMS.get().sigma}, so "
                "faint fascicles may be missed. After denoising, "
                f"{TERMS.get().omit_sigma}."
            )


def _slow_tissue(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    living = scan.prior.excess_diffusivity == Prior.excess_diffusivity
    if living and scan.acquisition.shows_decay:
        some = _spread(tissue, _MOST_READ)
        sample = read_voxels(scan.data, np.flatnonzero(scan.mask)[some])
        faulty = scan.results.voxels["outliers"][some].any(axis=1)
        sample = sample[np.isfinite(sample).all(axis=1) & ~faulty]
        if 2 * len(sample) < len(some):
            return
        if rough_scale(scan.acquisition, sample) < LEAST_LIVING_SCALE:
            yield (
                "Water diffuses much more slowly here than in the living brain that "
                "the default prior expects, as it does ex vivo. "
                f"{TERMS.get().calibrate}"
            )


def _denoising(scan: FittedScan, tissue: Integers) -> Iterator[str]:
    if scan.sigmas is not None or scan.prior.sigma is not None or scan.mask.ndim < 2:
        return
    positions = np.flatnonzero(scan.mask)
    bundles = _spread(tissue[scan.results.counts("fascicles")[tissue] > 0], _MOST_READ)
    inflation = noise_inflation(
        scan.acquisition,
        partial(read_voxels, scan.data),
        scan.mask,
        upsampling_factors(scan.data, positions[bundles]),
        positions[bundles],
        scan.errors,
    )
    if inflation > 1:
        yield (
            f"The scan seems to be denoised: its noise is about {inflation:.1f} times "
            "what the residual shows, so some fascicles will be false. "
            f"{TERMS.get().calibrate}"
        )
