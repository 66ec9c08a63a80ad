"""What the model expects of the tissue before it sees a voxel."""

import dataclasses
import math

import numpy as np

MAX_SPREAD = 0.4  # beyond this sine, a kernel's axis is no longer its main direction


@dataclasses.dataclass(frozen=True, kw_only=True, repr=False)
class Prior:
    """What the model expects of the tissue. The defaults suit a living human brain.

    `EBPModel.from_data` learns one from a scan. Each pair is the centre and the width
    of a heavy-tailed distribution, which the data overrule where they can.

    Parameters
    ----------
    free_diffusivity : float
        Diffusivity of free water, in mm²/s. The isotropic kernels and the bounds on
        all diffusivities scale with it.
    tissue_water_ratio : float
        Diffusivity of the isotropic kernel between stationary and free water, as a
        share of `free_diffusivity`. By default it is that of grey matter.
    excess_diffusivity : (float, float)
        Axial less radial diffusivity of a kernel, in mm²/s.
    radial_diffusivity : (float, float)
        In mm²/s.
    dispersion : (float, float)
        Angular standard deviation of a kernel in each direction, in degrees.
    fanning : float
        Typical half-difference between a kernel's wide and narrow dispersion, in
        degrees.
    restriction : (float, float)
        How soon the radial decay levels off as b grows; 0 is Gaussian diffusion.
    stationary_fraction : (float, float)
        Share of the signal that does not decay.
    crossing_threshold : float
        How much evidence a crossing needs, in chi-squared units. Raise it for fewer
        crossings: each 1.4 more halves the odds of every fascicle after the first.
    sigma : (float, float) or None
        Noise level over the scan, in the data's units. With None, each voxel's is
        estimated from that voxel alone.
    noise_inflation : float
        How many times the level in `sigma` the noise that can pass for a fascicle is.
        It is above 1 after denoising. Without `sigma` it has no effect.
    fascicle_counts : (float, float, float, float)
        How common voxels with none, one, two and three fascicles are.
    outlier_rate : float
        The share of the samples that have dropped out.
    """

    free_diffusivity: float = 3e-3
    excess_diffusivity: tuple[float, float] = (1.7e-3, 0.3e-3)
    radial_diffusivity: tuple[float, float] = (0.3e-3, 0.08e-3)
    dispersion: tuple[float, float] = (11.0, 3.0)
    fanning: float = 1.7
    restriction: tuple[float, float] = (0.25, 0.35)
    stationary_fraction: tuple[float, float] = (0.02, 0.05)
    crossing_threshold: float = 1.3
    sigma: tuple[float, float] | None = None
    fascicle_counts: tuple[float, ...] = (0.22, 0.3, 0.37, 0.11)
    outlier_rate: float = 1e-3
    noise_inflation: float = 1.0
    tissue_water_ratio: float = 0.8 / 3

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name == "fascicle_counts":
                object.__setattr__(self, field.name, _checked_counts(value))
            elif value is not None or field.name != "sigma":
                is_pair = not isinstance(field.default, float)
                object.__setattr__(
                    self, field.name, _checked(field.name, value, is_pair)
                )
        if not 1e-5 <= self.free_diffusivity <= 0.1:
            raise ValueError(
                f"free_diffusivity is {self.free_diffusivity:g}; give it in mm²/s, "
                "in which water at body temperature has 3e-3"
            )
        for name, most in (
            ("excess_diffusivity", self.free_diffusivity * 7 / 6),
            ("radial_diffusivity", self.free_diffusivity),
            ("dispersion", math.degrees(math.asin(MAX_SPREAD))),
            ("restriction", 5.0),
            ("stationary_fraction", 1.0),
        ):
            centre = getattr(self, name)[0]
            if centre > most * (1 + 1e-9):
                raise ValueError(
                    f"{name} is centred on {centre:g}; its limit is {most:g}"
                )
        if self.excess_diffusivity[0] == 0:
            raise ValueError("excess_diffusivity must be centred above 0")
        if self.outlier_rate > 0.5:
            raise ValueError(f"outlier_rate is {self.outlier_rate:g}; its limit is 0.5")
        if self.tissue_water_ratio >= 1:
            raise ValueError("tissue_water_ratio must be below 1")
        if self.noise_inflation < 1:
            raise ValueError("noise_inflation must be at least 1")

    def __repr__(self) -> str:
        def brief(value: float | tuple[float, ...] | None) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(f'{each:.3g}' for each in value)})"
            return "None" if value is None else f"{value:.3g}"

        fields = dataclasses.asdict(self).items()
        return f"Prior({', '.join(f'{name}={brief(value)}' for name, value in fields)})"


def _numbers(value: object) -> np.ndarray:
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)


def _checked_counts(value: object) -> tuple[float, ...]:
    numbers = _numbers(value)
    if numbers.shape != (4,) or not (np.isfinite(numbers) & (numbers > 0)).all():
        raise ValueError(f"fascicle_counts must be four numbers > 0, got {value!r}")
    return tuple(numbers.tolist())


def _checked(name: str, value: object, is_pair: bool) -> float | tuple[float, ...]:
    wanted = "a centre >= 0 and a width > 0" if is_pair else "a number > 0"
    numbers = _numbers(value)
    fits = numbers.shape == ((2,) if is_pair else ()) and np.isfinite(numbers).all()
    if not (fits and numbers.min() >= 0 and numbers.flat[-1] > 0):
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return tuple(numbers.tolist()) if is_pair else float(numbers)
