"""The result of a fit."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.core.sphere import Sphere
from dipy.direction.peaks import PeaksAndMetrics
from dipy.reconst.base import ReconstFit
from numpy.typing import ArrayLike

from dipy_ebp._acquisition import read_table
from dipy_ebp._inputs import per_voxel
from dipy_ebp._odf import project_odf, sample_odf
from dipy_ebp._pam import make_pam
from dipy_ebp._predict import predict_signal
from dipy_ebp._results import padded_columns, select
from dipy_ebp._solver import layout as at
from dipy_ebp._solver.layout import Floats, Results
from dipy_ebp._status import Status
from dipy_ebp._storage import read_fit, write_fit

if TYPE_CHECKING:
    from dipy_ebp._model import EBPModel

_AXIS = slice(at.AXIS, at.AXIS + 3)
_FAN_AXIS = slice(at.FAN_AXIS, at.FAN_AXIS + 3)
_SPREADS = slice(at.WIDE, at.NARROW + 1)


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
        How soon the radial decay of a voxel's kernels levels off as b grows.
    """

    count: np.ndarray  # type: ignore[assignment]
    fractions: Floats
    dirs: Floats
    ad: Floats
    rd: Floats
    dispersion: Floats
    fan_dirs: Floats
    restriction: Floats


class EBPFit(ReconstFit):
    """The fascicles and other properties of fitted voxels.

    `EBPModel.fit` and `EBPFit.load` make one; the constructor is private. Index it as
    an array of voxels to get a smaller one. Per-fascicle arrays have five slots,
    largest fascicle first, and unused slots are zero. Directions are in the frame of
    the b-vectors, and their sign means nothing.

    Attributes
    ----------
    model : EBPModel
    """

    def __init__(self, model: "EBPModel", mask: np.ndarray, results: Results) -> None:
        # The data are not kept, as ReconstFit would keep them: a fit is far smaller.
        super().__init__(model, None)
        self._mask = mask
        self._results = results

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data, less its last axis."""
        return self._mask.shape

    @cached_property
    def status(self) -> np.ndarray:
        """(...) 0 where the fit is sound, else a `Status`."""
        codes = self._results.ledger[:, at.STATUS].astype(np.uint8)
        return self._volume(codes, Status.OUTSIDE_MASK)

    @cached_property
    def n_fascicles(self) -> np.ndarray:
        """(...) The number of fascicles."""
        return self._volume(self._results.ledger[:, at.N_FASCICLES])

    @cached_property
    def peak_dirs(self) -> Floats:
        """(..., 5, 3) The unit direction of each fascicle."""
        return self._fascicles(_AXIS)

    @cached_property
    def peak_values(self) -> Floats:
        """(..., 5) The size of each fascicle, which is its fraction."""
        return self._fascicles(at.FRACTION)

    @property
    def fractions(self) -> Floats:
        """(..., 5) Each fascicle's share of `S0`."""
        return self.peak_values

    @cached_property
    def ad(self) -> Floats:
        """(..., 5) The axial diffusivity of each fascicle, in mm²/s."""
        return self._fascicles(at.AXIAL_D)

    @cached_property
    def rd(self) -> Floats:
        """(..., 5) The radial diffusivity of each fascicle, in mm²/s."""
        return self._fascicles(at.RADIAL_D)

    @cached_property
    def dispersion(self) -> Floats:
        """(..., 5, 2) Each fascicle's spread along and across its fan, in degrees."""
        return _degrees(self._fascicles(_SPREADS))

    @cached_property
    def fan_dirs(self) -> Floats:
        """(..., 5, 3) The unit direction in which each fascicle spreads most."""
        return self._fascicles(_FAN_AXIS)

    @cached_property
    def isotropic_fractions(self) -> Floats:
        """(..., 3) The shares of `S0` of stationary, tissue and free water."""
        return self._volume(self._results.voxels[:, : at.N_ISOTROPIC])

    @cached_property
    def S0(self) -> Floats:
        """(...) The fitted signal at b=0, in the data's units."""
        return self._volume(self._results.voxels[:, at.S0])

    @cached_property
    def sigma(self) -> Floats:
        """(...) The noise level, in the data's units."""
        return self._volume(self._results.voxels[:, at.NOISE])

    @cached_property
    def rmse(self) -> Floats:
        """(...) The root mean square residual, with the b0s counted as one sample."""
        return self._volume(self._results.voxels[:, at.RMSE])

    @cached_property
    def kernels(self) -> Kernels:
        """The raw kernels."""
        count = self._results.ledger[:, at.N_KERNELS]
        slots = int(count.max(initial=at.MAX_FASCICLES))

        def columns(which: int | slice) -> Floats:
            return padded_columns(self._results, self._mask, at.KERNELS, slots, which)

        return Kernels(
            count=self._volume(count),
            fractions=columns(at.FRACTION),
            dirs=columns(_AXIS),
            ad=columns(at.AXIAL_D),
            rd=columns(at.RADIAL_D),
            dispersion=_degrees(columns(_SPREADS)),
            fan_dirs=columns(_FAN_AXIS),
            restriction=self._volume(self._results.voxels[:, at.RESTRICTION]),
        )

    @cached_property
    def shm_coeff(self) -> Floats:
        """(..., C) The ODF in DIPY's default basis, legacy descoteaux07."""
        return self.to_sh()

    def odf(self, sphere: Sphere) -> Floats:
        """Return the fibre orientation distribution.

        It has one lobe a fascicle, as wide as its dispersion, which integrates over the
        sphere to its fraction. A voxel without fascicles has an ODF of zero.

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
        acquisition = self.model._acquisition if gtab is None else read_table(gtab)
        s0 = self._results.voxels[:, at.S0]
        if S0 is not None:
            s0 = per_voxel(S0, self._mask, "S0", where=s0 > 0)
        problem = self.model._fitter.problem
        signal = predict_signal(problem, acquisition, self._results, self._mask, s0)
        if self.model.algorithm == "published":
            # It is not fitted to the b0s, so its weights do not sum to S0.
            signal[..., acquisition.is_b0] = self._volume(s0)[..., None]
        return signal

    def to_pam(
        self, *, affine: ArrayLike | None = None, off_grid: bool = False
    ) -> PeaksAndMetrics:
        """Return the fascicles for DIPY's trackers and ``save_pam``.

        Parameters
        ----------
        affine : array_like, shape (4, 4), optional
            Stored with the peaks. By default, the identity.
        off_grid : bool, optional
            EuDX follows vertices of a sphere. By default these are the nearest of
            ``default_sphere``, about 3 degrees away. With True each fascicle gets its
            own vertex and is followed exactly, but there are no SH coefficients, and
            after ``load_pam`` the tracker must be given ``sphere=pam.sphere``.

        Returns
        -------
        PeaksAndMetrics
        """
        return make_pam(self, affine, off_grid)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its model to one file, which later releases can read.

        Parameters
        ----------
        path : str or path-like
            Used as given; the usual ending is ``.npz``. An existing file is replaced
            only once the new one is whole.
        """
        write_fit(
            path, self.model.gtab, self.model._options(), self._mask, self._results
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "EBPFit":
        """Read a fit that `save` wrote.

        Parameters
        ----------
        path : str or path-like

        Returns
        -------
        EBPFit

        Raises
        ------
        ValueError
            If the file is damaged, is no saved fit, or is from a newer release.
        """
        from dipy_ebp._model import EBPModel  # which imports this module

        return cls(*read_fit(path, EBPModel))

    def __getitem__(self, key: Any) -> "EBPFit":
        rows = np.asarray(self._rows[key])
        mask = np.asarray(rows >= 0)
        return EBPFit(self.model, mask, select(self._results, rows[mask]))

    def __reduce__(self) -> tuple[Any, ...]:
        return EBPFit, (self.model, self._mask, self._results)

    def __repr__(self) -> str:
        return (
            f"<EBPFit of shape {self.shape}, {len(self._results.ledger)} in the mask>"
        )

    @cached_property
    def _rows(self) -> np.ndarray:
        return self._volume(np.arange(len(self._results.ledger)), -1)

    def _volume(self, values: np.ndarray, outside: int = 0) -> np.ndarray:
        volume = np.zeros(self.shape + values.shape[1:], dtype=values.dtype)
        if outside:
            volume.fill(outside)
        volume[self._mask] = values
        return volume

    def _fascicles(self, columns: int | slice) -> Floats:
        return padded_columns(
            self._results, self._mask, at.FASCICLES, at.MAX_FASCICLES, columns
        )


def _degrees(sines: Floats) -> Floats:
    return np.degrees(np.arcsin(sines, out=sines), out=sines)
