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
        The least evidence, in chi-squared units, that a second kernel needs. Raise it
        for fewer crossings.
    sigma : (float, float) or None
        Noise level over the scan, in the data's units. With None, each voxel's is
        estimated from that voxel alone.
    """

    free_diffusivity: float = 3e-3
    excess_diffusivity: tuple[float, float] = (1.7e-3, 0.3e-3)
    radial_diffusivity: tuple[float, float] = (0.3e-3, 0.08e-3)
    dispersion: tuple[float, float] = (10.0, 3.0)
    fanning: float = 2.0
    restriction: tuple[float, float] = (0.4, 0.5)
    stationary_fraction: tuple[float, float] = (0.02, 0.05)
    crossing_threshold: float = 1.3
    sigma: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None or field.name != "sigma":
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

    def __repr__(self) -> str:
        def brief(value: float | tuple[float, float] | None) -> str:
            if isinstance(value, tuple):
                return f"({value[0]:.3g}, {value[1]:.2g})"
            return "None" if value is None else f"{value:.3g}"

        fields = dataclasses.asdict(self).items()
        return f"Prior({', '.join(f'{name}={brief(value)}' for name, value in fields)})"


def _checked(name: str, value: object, is_pair: bool) -> float | tuple[float, ...]:
    wanted = "a centre >= 0 and a width > 0" if is_pair else "a number > 0"
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    fits = numbers.shape == ((2,) if is_pair else ()) and np.isfinite(numbers).all()
    if not (fits and numbers.min() >= 0 and numbers.flat[-1] > 0):
        raise ValueError(f"{name} must be {wanted}, got {value!r}")
    return tuple(numbers.tolist()) if is_pair else float(numbers)
