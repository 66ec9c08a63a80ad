"""The model that users construct, and the fit that it returns."""

from __future__ import annotations

import os
import warnings
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from dipy.core.gradients import GradientTable
from dipy.reconst.base import ReconstModel
from numpy.typing import ArrayLike

from dipy_ebp._calibration.gains import learn_gains, warn_of_gains
from dipy_ebp._calibration.learn import learn_prior
from dipy_ebp._calibration.mismatch import FittedScan, warn_of_mismatch
from dipy_ebp._core.acquisition import check_fittable, read_table
from dipy_ebp._core.arrays import Floats
from dipy_ebp._core.deviations import check_grad_dev
from dipy_ebp._core.gains import check_gains
from dipy_ebp._core.inputs import check_data, check_mask, known_sigmas, read_voxels
from dipy_ebp._core.placement import check_placement
from dipy_ebp._core.prior import Prior
from dipy_ebp._fit import FitOutputs
from dipy_ebp._parallel.threads import count_workers
from dipy_ebp._parallel.volume import Runner, fit_volume, warn_of_faults
from dipy_ebp._path import SolutionPath, describe_path
from dipy_ebp._results.odf import check_sh_order
from dipy_ebp._results.storage import read_fit
from dipy_ebp._solver.interface import SignalModel, Solver
from dipy_ebp._solver.published.solver import PublishedSolver
from dipy_ebp._solver.refined.solver import RefinedSolver
from dipy_ebp._spatial.volume import N_PASSES, fit_with_neighbours


class EBPModel(ReconstModel):
    """Elastic basis pursuit: each voxel as a sparse mixture of off-grid kernels.

    The method is that of Zheng, Pestilli and Rokem (2014). The defaults suit a living
    human brain; `from_data` adapts them to any scan.

    Parameters
    ----------
    gtab : GradientTable
        One shell, many, or a grid, with b-values in s/mm². Its ``btens`` may mix
        linear, planar and spherical b-tensors.
    prior : Prior, optional
        What to expect of the tissue.
    sigma : float, optional
        The noise level, in the data's units, if it is known. By default it is estimated
        in each voxel. A map of it goes to `fit`.
    gains : array_like, shape (N,), optional
        The factor by which the scanner multiplied each volume, where that changed along
        the series. `from_data` learns them. They hold for one scan only.
    noise_floor : bool, optional
        Whether the data have the Rician floor of magnitude images. Turn it off for
        real-valued data, or if that floor has been removed.
    sh_order_max : int, optional
        The order of `EBPFit.shm_coeff`. It has no effect on the fit.
    algorithm : {"refined", "published"}, optional
        "refined" moves all kernels together after each addition and stops on the
        evidence. For "published", which takes no prior, sigma, gains or noise floor,
        see `as_published`.
    """

    def __init__(
        self,
        gtab: GradientTable,
        *,
        prior: Prior | None = None,
        sigma: float | None = None,
        gains: ArrayLike | None = None,
        noise_floor: bool = True,
        sh_order_max: int = 8,
        algorithm: Literal["refined", "published"] = "refined",
    ) -> None:
        super().__init__(gtab)
        acquisition = read_table(gtab)
        check_fittable(acquisition)
        if not isinstance(prior, Prior | None):
            raise TypeError(
                f"prior must be a dipy_ebp.Prior, got {type(prior).__name__}."
            )
        if sigma is not None and (np.ndim(sigma) or not 0 < sigma < np.inf):
            raise ValueError(
                "sigma must be one positive number. Give a map to fit(data, sigma=...)."
            )
        if gains is not None:
            gains = check_gains(gains, len(acquisition.bvals))
            acquisition = acquisition._replace(gains=gains)
        self._sigma = None if sigma is None else float(sigma)
        self._sh_order_max = check_sh_order(sh_order_max)
        self._algorithm = algorithm
        self._acquisition = acquisition
        self._found_steady = False  # by `from_data`; `fit` then does not look again

        self._solver: Solver
        if algorithm == "refined":
            self._prior: Prior | None = prior or Prior()
            self._solver = RefinedSolver(acquisition, self._prior, bool(noise_floor))
        elif algorithm == "published":
            if prior is not None or sigma is not None:
                raise ValueError("The published algorithm takes no prior and no sigma.")
            if gains is not None:
                raise ValueError("The published algorithm takes no gains.")
            self._prior, self._solver = None, PublishedSolver(acquisition)
        else:
            raise ValueError(
                f"algorithm must be 'refined' or 'published', got {algorithm!r}."
            )
        if not acquisition.shows_decay:
            warnings.warn(
                "The gradient table has one shell and no b0. Directions can be found, "
                "but S0, fractions and diffusivities are not determined.",
                stacklevel=2,
            )

    @property
    def prior(self) -> Prior | None:
        """What the model expects of the tissue; None for the published algorithm."""
        return self._prior

    @property
    def sigma(self) -> float | None:
        """The noise level that was given, if any. A learned one is in `prior`."""
        return self._sigma

    @property
    def gains(self) -> Floats | None:
        """(N,) Each volume's gain, or None if the gain is taken to be steady."""
        gains = self._acquisition.gains
        return gains.copy() if (gains != 1).any() else None

    @property
    def noise_floor(self) -> bool:
        """Whether the Rician floor is modelled."""
        return self._signal_model.noise_floor

    @property
    def sh_order_max(self) -> int:
        """The order of `EBPFit.shm_coeff`."""
        return self._sh_order_max

    @property
    def algorithm(self) -> str:
        """Either "refined" or "published"."""
        return self._algorithm

    @classmethod
    def from_data(
        cls,
        gtab: GradientTable,
        data: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        sigma: float | ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        noise_floor: bool = True,
        sh_order_max: int = 8,
        n_jobs: int | None = None,
    ) -> Self:
        """Return a model whose prior is learned from a scan.

        The noise level, the diffusivities, the dispersion, and how common crossings
        and drop-outs are, are learned from at most a thousand of the clearly
        anisotropic voxels. If there are too few, it warns. Denoised scans need it, and
        should be given as volumes, since their noise shows between neighbours.

        If the gain steps or drifts by 4% or more along the series, it warns, and the
        model corrects for that through its `gains`. The volumes must then be in the
        order in which they were acquired.

        Parameters
        ----------
        gtab : GradientTable
        data : array_like, shape (..., N)
            A volume or a list of voxels. Background does no harm.
        mask : array_like, shape (...), optional
            Where to look.
        sigma : float or array_like, shape (...), optional
            The noise level, if it is known. The model keeps a number; give a map to
            `fit` again.
        grad_dev : array_like, shape (..., 9), optional
            As for `fit`, which needs it again.
        noise_floor, sh_order_max : optional
            As for `EBPModel`.
        n_jobs : int, optional
            The number of threads, as for `fit`. It has no effect on the result.

        Returns
        -------
        EBPModel
        """
        acquisition = read_table(gtab)
        check_fittable(acquisition)
        data = check_data(data, len(acquisition.bvals))
        mask = check_mask(mask, data.shape)
        sigmas = None if sigma is None else known_sigmas(sigma, mask)
        maps = sigmas, check_grad_dev(grad_dev, mask)
        rician, n_threads = bool(noise_floor), count_workers(n_jobs)
        if (gains := learn_gains(acquisition, data, mask)) is not None:
            acquisition = acquisition._replace(gains=gains)
        model = cls(
            gtab,
            gains=gains,
            prior=learn_prior(acquisition, data, mask, *maps, rician, n_threads),
            sigma=None if sigma is None or np.ndim(sigma) else np.asarray(sigma).item(),
            noise_floor=noise_floor,
            sh_order_max=sh_order_max,
        )
        model._found_steady = gains is None
        return model

    @classmethod
    def as_published(cls, gtab: GradientTable) -> Self:
        """Return a model with the paper's settings, for comparison with the paper.

        It minimises squared error plus ``(c - sum(weights))**2`` over plain tensor
        kernels, with ``c`` chosen by cross-validated NNLS. It starts from NNLS on a
        grid, fits half of the directions, and stops when the error on the other half
        rises. It has no refinement, prior, isotropic kernel or noise floor.

        Parameters
        ----------
        gtab : GradientTable

        Returns
        -------
        EBPModel
        """
        return cls(gtab, algorithm="published")

    def fit(
        self,
        data: ArrayLike,
        *,
        mask: ArrayLike | None = None,
        sigma: float | ArrayLike | None = None,
        grad_dev: ArrayLike | None = None,
        spatial: bool = False,
        affine: ArrayLike | None = None,
        voxel_size: ArrayLike | None = None,
        n_jobs: int | None = None,
        engine: Literal["serial", "joblib", "dask", "ray"] | None = None,
        verbose: bool = False,
    ) -> EBPFit:
        """Fit each voxel, on its own or with the help of its neighbours.

        A voxel that cannot be fitted gets zeros and a `Status`; one warning sums up.

        Parameters
        ----------
        data : array_like, shape (..., N)
            Of any real type. It is never written to, or copied whole.
        mask : array_like, shape (...), optional
            Non-zero at the voxels to fit.
        sigma : float or array_like, shape (...), optional
            The noise level, in place of the model's. Where a map is zero or NaN, it is
            estimated. Where the residual is larger, fascicles are judged by that.
        grad_dev : array_like, shape (..., 9), optional
            The non-linearity of the gradients, in the frame of the b-vectors. As in
            FSL, a voxel's nine numbers are the columns of a matrix ``L``, and it gets
            the gradient ``(I + L) @ g`` where the table says ``g``.
        spatial : bool, optional
            Whether neighbours in the mask propose fascicles to each voxel. It needs 4-D
            data, and takes two to three times as long. Without it, or if the scan's
            neighbours prove unrelated, a voxel's result depends on the model and that
            voxel's signal alone.
        affine : array_like, shape (4, 4), optional
            From voxel indices to the scanner frame. The fit keeps it, and can then be
            tracked, profiled and exported without the scan.
        voxel_size : array_like, shape (3,), optional
            The sides of a voxel, for `spatial`. By default they are the affine's, or
            else a cube's.
        n_jobs : int, optional
            The number of workers. None or -1 is all permitted cores, -2 all but one.
        engine : {"serial", "joblib", "dask", "ray"}, optional
            By default, threads. Dask and Ray use the running cluster, or else start a
            local one. The result is the same.
        verbose : bool, optional
            Whether to show a progress bar.

        Returns
        -------
        EBPFit
        """
        data = check_data(data, len(self._acquisition.bvals))
        options = mask, sigma, grad_dev, affine, voxel_size, n_jobs, engine
        plain = not (spatial or verbose) and all(each is None for each in options)
        if plain and data.ndim == 1:
            # DIPY calls this for each voxel, and one needs no tasks or threads.
            mask, signal = np.array(True), np.array(data, float, ndmin=2)
            results = self._solver.fit(signal, self._known_sigmas(None, mask), None)
            warn_of_faults(results.voxels["status"])
            return EBPFit(self, mask, results)

        mask = check_mask(mask, data.shape)
        sigmas = self._known_sigmas(sigma, mask)
        deviations = self._deviations(grad_dev, mask)
        placement = check_placement(affine, voxel_size, mask.shape)
        sides = np.ones(3) if placement.voxel_size is None else placement.voxel_size
        fit = partial(fit_volume, self._solver.fit, self._solver.samples_per_task)
        if spatial:
            fit = partial(fit_with_neighbours, self._spatial_solver(data), sides)
        n_fits = int(np.count_nonzero(mask)) * (N_PASSES if spatial else 1)
        with Runner(engine, n_jobs, n_fits, verbose) as runner:
            results = fit(data, mask, sigmas, deviations, runner)
        warn_of_faults(results.voxels["status"])
        if self.prior is not None:
            view = self._acquisition, self.prior, self._signal_model
            warn_of_mismatch(FittedScan(*view, data, mask, sigmas, results))
            if not self._found_steady:
                warn_of_gains(self._acquisition, data, mask)
        return EBPFit(self, mask, results, placement)

    def predict(
        self,
        fit: EBPFit,
        *,
        gtab: GradientTable | None = None,
        S0: ArrayLike | None = None,
    ) -> Floats:
        """Return the signal that a fit's voxels would give on this model's table.

        Parameters
        ----------
        fit : EBPFit
            In place of the array of parameters that DIPY's other models take, since
            voxels differ in their number. It may come from another model.
        gtab : GradientTable, optional
            Another table to predict.
        S0 : float or array_like, shape (...), optional
            By default, the fitted one.

        Returns
        -------
        ndarray, shape (..., len(gtab.bvals))
            As from `EBPFit.predict`.
        """
        if not isinstance(fit, EBPFit):
            raise TypeError(f"fit must be an EBPFit, got {type(fit).__name__}.")
        return fit.predict(self.gtab if gtab is None else gtab, S0=S0)

    def solution_path(
        self, data: ArrayLike, *, grad_dev: ArrayLike | None = None
    ) -> SolutionPath:
        """Return one voxel's solution after each iteration.

        The refined algorithm's path ends at the solution that it keeps. The published
        one's runs on past it, for a hundred iterations or until it converges.

        Parameters
        ----------
        data : array_like, shape (N,)
        grad_dev : array_like, shape (9,), optional
            As for `fit`.

        Returns
        -------
        SolutionPath
        """
        data = check_data(data, len(self._acquisition.bvals))
        if data.ndim != 1:
            raise ValueError(f"data must be one voxel, got shape {data.shape}.")
        signal = read_voxels(data, np.zeros(1, dtype=int))
        sigmas = self._known_sigmas(None, np.ones(1, dtype=bool))
        deviations = self._deviations(grad_dev, np.ones((), dtype=bool))
        path = self._solver.path(signal, sigmas, deviations)
        fits = EBPFit(self, np.ones(len(path.solutions), dtype=bool), path.solutions)
        return describe_path(path, fits, signal[0])

    @property
    def _signal_model(self) -> SignalModel:
        return self._solver.signal_model

    def _spatial_solver(self, data: np.ndarray) -> RefinedSolver:
        if not isinstance(self._solver, RefinedSolver):
            raise ValueError("The published algorithm cannot use spatial=True.")
        if data.ndim != 4:
            raise ValueError(
                f"spatial=True needs 4-D data, (X, Y, Z, N), got shape {data.shape}. "
                "Give the volume and a mask, with an axis of length 1 for one slice."
            )
        return self._solver

    def _known_sigmas(self, sigma: ArrayLike | None, mask: np.ndarray) -> Floats | None:
        if sigma is not None:
            self._solver.check_takes("sigma")
        sigma = self.sigma if sigma is None else sigma
        return None if sigma is None else known_sigmas(sigma, mask)

    def _deviations(
        self, grad_dev: ArrayLike | None, mask: np.ndarray
    ) -> Floats | None:
        if grad_dev is not None:
            self._solver.check_takes("grad_dev")
        return check_grad_dev(grad_dev, mask)

    def _options(self) -> dict[str, Any]:
        names = "prior", "sigma", "noise_floor", "sh_order_max", "algorithm"
        options = {name: getattr(self, name) for name in names}
        return options if self.gains is None else options | {"gains": self.gains}

    def __repr__(self) -> str:
        options = ", ".join(
            "gains=<...>" if name == "gains" else f"{name}={value!r}"
            for name, value in self._options().items()
        )
        return f"EBPModel(<{len(self._acquisition.bvals)} measurements>, {options})"


class EBPFit(FitOutputs):
    """The fascicles and other properties of fitted voxels.

    `EBPModel.fit` and `EBPFit.load` make one; the constructor is private. Index it as
    an array of voxels to get a smaller one. Per-fascicle arrays have five slots,
    largest fascicle first, and unused slots are zero. Directions are in the frame of
    the b-vectors, and their sign means nothing.

    An array is made when it is first read, and then kept. If you edit it, the edit
    shows wherever that array does: in ``fit[key]`` and in `to_pam`. It does not reach
    the fitted values, which `odf`, `to_sh`, `predict`, `save` and pickles use.

    Attributes
    ----------
    model : EBPModel
    """

    model: EBPModel

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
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
        return cls(*read_fit(path, EBPModel))
