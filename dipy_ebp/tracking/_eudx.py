"""DIPY's EuDX tracker, set up for a fit's fascicles. All is in voxel indices."""

import math
from types import SimpleNamespace

import numpy as np
from dipy.tracking.stopping_criterion import StoppingCriterion
from dipy.tracking.tracker import generic_tracking
from dipy.tracking.tracker_parameters import generate_tracking_parameters

from dipy_ebp._core.arrays import Floats
from dipy_ebp._model import EBPFit
from dipy_ebp.tracking._bends import MOST_TURN, allowed_turns
from dipy_ebp.tracking._bottlenecks import Bottlenecks
from dipy_ebp.tracking._fans import Fans
from dipy_ebp.tracking._support import voxels_around

# EuDX drifts outwards by half a step for each radian that it turns, so steps are short.
_STEP = 0.1  # of the voxel's shortest side
_STEPS_KEPT = 5  # a point is kept at every fifth step

# The share of the interpolation's weight that must have a fascicle to follow. At half,
# which eudx_tracking fixes, a streamline is lost as soon as it nears a bundle's edge.
LEAST_SUPPORT = 0.1

_MOST_SEED = 10_000  # DIPY multiplies it by a position, and must not overflow


class Tracker:
    """Follows directions given for a fit's fascicles, on any number of threads."""

    def __init__(
        self, fit: EBPFit, voxel_size: Floats, stop: StoppingCriterion, return_all: bool
    ) -> None:
        self.present = fit.peak_values > 0
        self._stop, self._return_all = stop, return_all
        self._voxel_size = voxel_size / voxel_size.min()
        self._bottlenecks = Bottlenecks(fit.peak_dirs, self.present, voxel_size)
        self._indices = np.full(self.present.shape, -1, dtype=np.int32)
        count = np.count_nonzero(self.present)
        self._indices[self.present] = np.arange(count)
        # The sides of a fan take its voxel's next two slots, at half its size.
        self._fans, self._sizes = Fans(fit, self.present), fit.peak_values.copy()
        fanned = self._fans.voxels
        self._fanned = self._indices[fanned, 0]
        sides = np.arange(2 * len(self._fanned)).reshape(2, -1)
        self._indices[fanned, 1:3] = count + sides.T
        self._sizes[fanned, 1:3] = self._sizes[fanned, :1] / 2
        # EuDX has one limit, which it compares with a dot product. So a shorter vector
        # has a narrower limit, and a zero one is never followed. The nearest fascicle
        # is chosen by that product too, so those of one voxel must be equally long.
        turns = allowed_turns(fit, self.present, voxel_size)
        lengths = math.cos(math.radians(MOST_TURN)) / np.cos(np.radians(turns))
        self._lengths = lengths[:, None]

    def follow(
        self, dirs: Floats, seeds: Floats, rng: np.random.Generator, at_random: bool
    ) -> dict[int, Floats]:
        """Return the streamline of each seed that has one, by the seed's index.

        `dirs` has a row for each fascicle that is `present`.
        """
        axes = dirs * self._lengths
        vertices = np.vstack([axes, *self._fans.sides(axes[self._fanned])])
        starts = self._starts(vertices, seeds, rng if at_random else None)
        started = np.flatnonzero(starts.any(axis=1))
        if not len(started):
            return {}
        peaks = SimpleNamespace(
            peak_indices=self._indices, peak_values=self._sizes, odf_vertices=vertices
        )
        parameters = generate_tracking_parameters(
            "eudx",
            min_len=1,
            # Only a streamline that circles is longer.
            max_len=math.ceil(2 * self._voxel_size @ self.present.shape[:3]),
            step_size=_STEP,
            voxel_size=self._voxel_size,
            max_angle=MOST_TURN,
            angle_threshold=MOST_TURN,
            peak_values_threshold=0.0,
            min_total_weight=LEAST_SUPPORT,
            random_seed=rng.integers(1, _MOST_SEED),
            return_all=self._return_all,
        )
        found = generic_tracking(
            seeds[started],
            starts[started],
            self._stop,
            parameters,
            pam=peaks,
            sphere=SimpleNamespace(vertices=vertices),  # or DIPY would build a Sphere
            nbr_threads=1,
            save_seeds=True,
        )
        lines, origins = {}, []
        waiting = zip(started.tolist(), seeds[started].tolist(), strict=True)
        for line, seed in found:  # in order, but for those that DIPY drops
            place = seed.tolist()
            index = next(index for index, given in waiting if given == place)
            lines[index], origin = _thinned(line, seed)
            origins.append(origin)
        return self._without_guesses(lines, origins) if lines else {}

    def _without_guesses(
        self, lines: dict[int, Floats], origins: list[int]
    ) -> dict[int, Floats]:
        parts = self._bottlenecks.sure_parts([*lines.values()], origins)
        return {
            index: line[part]
            for (index, line), part in zip(lines.items(), parts, strict=True)
            if len(line[part]) >= (2 if self._return_all else len(line))
        }

    def _starts(
        self, dirs: Floats, seeds: Floats, rng: np.random.Generator | None
    ) -> Floats:
        """Return a fascicle of each seed's nearest voxel that has any, or else zero.

        It is the largest, or with `rng` one that is drawn in proportion to its size.
        """
        voxels, weights = voxels_around(seeds, self.present.shape[:3])
        indices = self._indices[voxels]
        sizes = self._sizes[voxels] * (weights > 0)[..., None]
        sizes[sizes > 0] *= dirs[indices[sizes > 0]].any(axis=1)
        rows = np.arange(len(seeds))
        nearest = rows, (weights * sizes.any(axis=-1)).argmax(axis=1)
        sizes, indices = sizes[nearest], indices[nearest]
        if rng is not None:  # the first of several exponential clocks to ring
            sizes = sizes / rng.standard_exponential(sizes.shape)
        starts, some = np.zeros(seeds.shape), sizes.any(axis=1)
        chosen = dirs[indices[rows, sizes.argmax(axis=1)][some]]
        starts[some] = chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        return starts


def _thinned(line: Floats, seed: Floats) -> tuple[Floats, int]:
    """Return the ends and every few points from the seed, and the seed's index."""
    origin, kept = (line == seed).all(axis=1).argmax(), np.zeros(len(line), dtype=bool)
    kept[origin % _STEPS_KEPT :: _STEPS_KEPT] = kept[0] = kept[-1] = True
    return line[kept], int(kept[:origin].sum())
