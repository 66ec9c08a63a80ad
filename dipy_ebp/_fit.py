"""The outputs of a fit, which are made from its tables when they are read."""

from __future__ import annotations

import os
import warnings
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.reconst.base import ReconstFit, ReconstModel
from numpy.typing import ArrayLike

from dipy_ebp._core.acquisition import read_table
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.grids import number_voxels
from dipy_ebp._core.inputs import per_voxel
from dipy_ebp._core.notes import Note
from dipy_ebp._core.placement import Placement
from dipy_ebp._core.status import Status
from dipy_ebp._core.tables import MAX_FASCICLES, Tables
from dipy_ebp._results.densities import radial_signals
from dipy_ebp._results.odf import project_odf, sample_odf, sh_gfa
from dipy_ebp._results.predict import predict_signal
from dipy_ebp._results.storage import write_fit
from dipy_ebp._results.tissues import Scale, find_scale

if TYPE_CHECKING:
    from dipy.direction.peaks import PeaksAndMetrics


class MissingOutputError(AttributeError, ValueError):
    """A fit lacks an output. As an AttributeError, it lets ``hasattr`` say so."""


class Kernels(NamedTuple):
    """The anisotropic kernels of a fit, before they are grouped into fascicles.

    They are largest first, and zero padded to the greatest count, K, or to 5.

    Attributes
    ----------
    count : ndarray of int, shape (...)
    fractions, ad, rd : ndarray, shape (..., K)
    dirs, fan_dirs : ndarray, shape (..., K, 3)
    dispersion : ndarray, shape (..., K, 2)
        These are as in `EBPFit`.
    restriction : ndarray, shape (...)
        How soon the radial decay of a voxel's kernels levels off as b grows. It also
        sets what its isotropic tissue loses under planar and spherical b-tensors.
    """

    count: np.ndarray  # type: ignore[assignment]
    fractions: Floats
    dirs: Floats
    ad: Floats
    rd: Floats
    dispersion: Floats
    fan_dirs: Floats
    restriction: Floats


class FitOutputs(ReconstFit):
    """All of `EBPFit` but `load`, which builds a model and so is defined with it."""

    def __init__(
        self,
        model: ReconstModel,
        mask: np.ndarray,
        results: Tables,
        placement: Placement | None = None,
        scale: Scale | None = None,
    ) -> None:
        # The data are not kept, as ReconstFit would keep them: a fit is far smaller.
        super().__init__(model, None)
        self._mask = mask
        self._results = results
        self._placement = placement or Placement()
        self._known_scale = scale

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, less its last axis."""
        return self._mask.shape

    @property
    def affine(self) -> Floats | None:
        """(4, 4) The affine that `EBPModel.fit` was given; None for a part of a fit."""
        return copy(self._placement.affine)

    @property
    def voxel_size(self) -> Floats | None:
        """(3,) The sides of a voxel, if `EBPModel.fit` was given them or an affine."""
        return copy(self._placement.voxel_size)

    @property
    def spatial(self) -> bool:
        """Whether the fit consulted neighbours, even if they proved to be no help."""
        return "like_neighbours" in self._results.voxels

    @cached_property
    def status(self) -> np.ndarray:
        """(...) 0 where the fit is sound, else a `Status`."""
        return self._volume(self._results.voxels["status"], Status.OUTSIDE_MASK)

    @cached_property
    def n_fascicles(self) -> np.ndarray:
        """(...) The number of fascicles."""
        return self._voxels("n_fascicles")

    @cached_property
    def peak_dirs(self) -> Floats:
        """(..., 5, 3) The unit direction of each fascicle."""
        return self._fascicles("dirs")

    @cached_property
    def peak_values(self) -> Floats:
        """(..., 5) The size of each fascicle, which is its fraction."""
        return self._fascicles("fractions")

    @property
    def fractions(self) -> Floats:
        """(..., 5) Each fascicle's share of `S0`."""
        return self.peak_values

    @cached_property
    def densities(self) -> Floats:
        """(..., 5) Each fascicle's signal across its axis at the highest b."""
        values = radial_signals(self.model._acquisition, self._results)
        results = Tables(self._results.voxels, {}, {"densities": values})
        return results.padded("fascicles", "densities", self._mask, MAX_FASCICLES)

    @cached_property
    def relative_densities(self) -> Floats:
        """(..., 5) The densities over `bias_field`, and over one value for the scan.

        That value is the density of the scan's purest white matter, which so reads 1.
        """
        reference = self._scale.references.get("density", 1.0)
        return self.densities / (reference * self.bias_field[..., None])

    @cached_property
    def bias_field(self) -> Floats:
        """(...) The smooth gain of the receive coil, with a median of 1 in the tissue.

        It is 1 outside the mask, and for a list of voxels. It is also 1, with a
        warning, for a slab or a crop that is too small to show a field.
        """
        if self._scale.no_field:
            warnings.warn(self._scale.no_field, Note, stacklevel=3)
        return self._volume(self._scale.field, outside=1)

    @cached_property
    def ad(self) -> Floats:
        """(..., 5) The axial diffusivity of each fascicle, in mm²/s."""
        return self._fascicles("ad")

    @cached_property
    def rd(self) -> Floats:
        """(..., 5) The radial diffusivity of each fascicle, in mm²/s."""
        return self._fascicles("rd")

    @cached_property
    def dispersion(self) -> Floats:
        """(..., 5, 2) Each fascicle's spread along and across its fan, in degrees."""
        return _degrees(self._fascicles("spreads"))

    @cached_property
    def fan_dirs(self) -> Floats:
        """(..., 5, 3) The unit direction in which each fascicle spreads most."""
        return self._fascicles("fan_dirs")

    @cached_property
    def probabilities(self) -> Floats:
        """(..., 5) The chance that a true fascicle lies within 20° of each one."""
        return self._fascicles("probabilities")

    @cached_property
    def cone_angles(self) -> Floats:
        """(..., 5) In degrees: if real, it is this near the truth 95% of the time."""
        return self._fascicles("cone_angles")

    @cached_property
    def outliers(self) -> np.ndarray:
        """(..., N) True at the samples that the fit set aside as faulty."""
        self._require("voxels", "outliers")
        return self._volume(self._results.outliers(len(self.model.gtab.bvals)))

    @cached_property
    def stopping_map(self) -> Floats:
        """(...) From 0 to 1; stop tracking below about 0.25.

        It is the fascicles' share of the signal that is not free water, times the
        chance that there are any. So it is high in oedema, and zero in CSF.
        """
        return self._voxels("stopping_map")

    @cached_property
    def isotropic_fractions(self) -> Floats:
        """(..., 3) The shares of `S0` of stationary, tissue and free water."""
        return self._voxels("isotropic_fractions")

    @cached_property
    def S0(self) -> Floats:
        """(...) The fitted signal at b=0, in the data's units."""
        return self._voxels("S0")

    @cached_property
    def sigma(self) -> Floats:
        """(...) The noise level, in the data's units."""
        return self._voxels("sigma")

    @cached_property
    def rmse(self) -> Floats:
        """(...) The root mean square residual, with the b0s counted as one sample."""
        return self._voxels("rmse")

    @cached_property
    def kernels(self) -> Kernels:
        """The raw kernels."""
        count = self._results.counts("kernels")
        slots = int(count.max(initial=MAX_FASCICLES))

        def columns(name: str) -> Floats:
            return self._results.padded("kernels", name, self._mask, slots)

        return Kernels(
            count=self._volume(count),
            fractions=columns("fractions"),
            dirs=columns("dirs"),
            ad=columns("ad"),
            rd=columns("rd"),
            dispersion=_degrees(columns("spreads")),
            fan_dirs=columns("fan_dirs"),
            restriction=self._voxels("restriction"),
        )

    @cached_property
    def shm_coeff(self) -> Floats:
        """(..., C) The ODF in DIPY's default basis, legacy descoteaux07."""
        return self.to_sh()

    @cached_property
    def gfa(self) -> Floats:
        """(...) The generalised fractional anisotropy of `shm_coeff`."""
        return sh_gfa(self.shm_coeff)

    def odf(self, sphere: Sphere) -> Floats:
        """Return the fibre orientation distribution.

        It has one lobe a fascicle, which integrates over the sphere to its fraction and
        is widened by its fanning and its cone. As in CSD, the spread of axons inside a
        bundle is left out. A fascicle that is too doubtful to be listed adds a low,
        wide lobe. Where there is neither, the ODF is zero.

        Parameters
        ----------
        sphere : Sphere

        Returns
        -------
        ndarray, shape (..., len(sphere.vertices))
        """
        return sample_odf(self._results, self._mask, sphere.vertices)

    def to_sh(
        self,
        *,
        sh_order_max: int | None = None,
        basis_type: str | None = None,
        legacy: bool = True,
    ) -> Floats:
        """Return the ODF as spherical harmonic coefficients.

        Parameters
        ----------
        sh_order_max : int, optional
            By default, the model's.
        basis_type : {"descoteaux07", "tournier07"}, optional
            By default, descoteaux07.
        legacy : bool, optional
            As in DIPY. MRtrix3 uses tournier07 with ``legacy=False``.

        Returns
        -------
        ndarray, shape (..., C)
        """
        order = self.model.sh_order_max if sh_order_max is None else sh_order_max
        return project_odf(self._results, self._mask, order, basis_type, legacy)

    def predict(
        self, gtab: GradientTable | None = None, *, S0: ArrayLike | None = None
    ) -> Floats:
        """Return the signal as it would be measured, with its noise floor.

        Any gradient non-linearity that was given to the fit applies to every table.
        The model's gains apply only to its own table, whose volumes they belong to.

        Parameters
        ----------
        gtab : GradientTable, optional
            By default, the model's.
        S0 : float or array_like, shape (...), optional
            By default, the fitted one. The noise floor scales with it.

        Returns
        -------
        ndarray, shape (..., len(gtab.bvals))
        """
        acquisition = self.model._acquisition
        if gtab is not None and not (other := read_table(gtab)).is_like(acquisition):
            acquisition = other
        s0 = self._results.voxels["S0"]
        if S0 is not None:
            s0 = per_voxel(S0, self._mask, "S0", where=s0 > 0)
        signal_model = self.model._signal_model
        return predict_signal(signal_model, acquisition, self._results, self._mask, s0)

    def to_pam(
        self, *, affine: ArrayLike | None = None, off_grid: bool = False
    ) -> PeaksAndMetrics:
        """Return the fascicles for DIPY's trackers and ``save_pam``.

        Parameters
        ----------
        affine : array_like, shape (4, 4), optional
            Stored with the peaks. By default, the fit's own, or else the identity.
        off_grid : bool, optional
            EuDX follows vertices of a sphere. By default these are the nearest of
            ``default_sphere``, about 3 degrees away. With True each fascicle gets its
            own vertex and is followed exactly, but there are no SH coefficients, and
            after ``load_pam`` the tracker must be given ``sphere=pam.sphere``.

        Returns
        -------
        PeaksAndMetrics
        """
        from dipy_ebp._results.pam import make_pam  # DIPY's trackers import slowly

        peaks, order = (self.peak_dirs, self.peak_values), self.model.sh_order_max
        affine = self.affine if affine is None else affine
        return make_pam(peaks, self.shm_coeff, order, affine, off_grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its model to one file, which later releases can read.

        Parameters
        ----------
        path : str or path-like
            Used as given; the usual ending is ``.npz``. An existing file is replaced
            only once the new one is whole.
        """
        parts = self._mask, self._results, self._placement, self._scale
        write_fit(path, self.model.gtab, self.model._options(), *parts)

    def __getitem__(self, key: Any) -> Self:
        rows = np.asarray(self._rows[key])
        mask = np.asarray(rows >= 0)
        chosen, results = rows[mask], self._results
        # No fit changes its results, so one with all the same voxels can share them.
        if len(chosen) != len(results) or (np.diff(chosen) != 1).any():
            results = results.select(chosen)
        scale = self._scale._replace(field=self._scale.field[chosen])
        part = type(self)(self.model, mask, results, scale=scale)
        for name, kept in list(vars(self).items()):
            if isinstance(kept, np.ndarray) and not name.startswith("_"):
                vars(part)[name] = self._take(kept, key)
        return part

    def __reduce__(self) -> tuple[Any, ...]:
        parts = self._mask, self._results, self._placement, self._known_scale
        return type(self), (self.model, *parts)

    def __repr__(self) -> str:
        return f"<EBPFit of shape {self.shape}, {len(self._results)} in the mask>"

    @property
    def _scale(self) -> Scale:
        if self._known_scale is None:
            acquisition = self.model._acquisition
            self._known_scale = find_scale(acquisition, self._results, self._mask)
        return self._known_scale

    @cached_property
    def _rows(self) -> np.ndarray:
        return number_voxels(self._mask)

    def _volume(self, values: np.ndarray, outside: int = 0) -> np.ndarray:
        volume = np.zeros(self.shape + values.shape[1:], dtype=values.dtype)
        if outside:
            volume.fill(outside)
        volume[self._mask] = values
        return volume

    def _take(self, volume: np.ndarray, key: Any) -> np.ndarray:
        """Return a copy of the voxels that `key` selects, whatever axes follow them."""
        if not self.shape:
            return np.array(volume[None][np.zeros((), dtype=int)[key]])
        grids = np.indices(self.shape, sparse=True)
        return np.array(
            volume[tuple(np.broadcast_to(g, self.shape)[key] for g in grids)]
        )

    def _voxels(self, name: str) -> np.ndarray:
        self._require("voxels", name)
        return self._volume(self._results.voxels[name])

    def _fascicles(self, name: str) -> Floats:
        self._require("fascicles", name)
        return self._results.padded("fascicles", name, self._mask, MAX_FASCICLES)

    def _require(self, table: str, name: str) -> None:
        if name not in getattr(self._results, table):
            raise MissingOutputError(
                f"This fit has no {name}: it was saved by an earlier release, or its "
                "algorithm gives none. Fit the data again with the default algorithm."
            )


def _degrees(sines: Floats) -> Floats:
    return np.degrees(np.arcsin(sines, out=sines), out=sines)
