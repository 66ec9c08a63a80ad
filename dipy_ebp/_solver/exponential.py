"""The exponential function, lane by lane."""

import math

from dipy_ebp._solver.jit import compiled
from dipy_ebp._solver.simd import Lanes, is_single, mantissa_as_exponent, maximum

# Exponents are cut off here, to keep products clear of the slow subnormal numbers.
SINGLE_CUTOFF, DOUBLE_CUTOFF = 25.0, 100.0

# Adding these rounds to an integer and leaves it, with the exponent's bias, in the
# lowest bits of the mantissa.
_SINGLE_ROUNDER, _DOUBLE_ROUNDER = 1.5 * 2.0**23 + 127, 1.5 * 2.0**52 + 1023
_LOG_2 = math.log(2)


@compiled
def exp_negative(x: Lanes) -> Lanes:
    """Return ``exp(-x)`` for ``x >= 0``, to 1e-12, or 3e-7 in single precision."""
    single = is_single(x)
    rounder = _SINGLE_ROUNDER if single else _DOUBLE_ROUNDER
    x = maximum(0.0 - x, -(SINGLE_CUTOFF if single else DOUBLE_CUTOFF))
    rounded = x * (1 / _LOG_2) + rounder
    r = x - (rounded - rounder) * _LOG_2
    r2 = r * r
    r4 = r2 * r2
    low = 1.0 + r + r2 * (1 / 2 + r * (1 / 6))
    high = 1 / 24 + r * (1 / 120) + r2 * (1 / 720 + r * (1 / 5040))
    if not single:
        high += r4 * (1 / 40320 + r * (1 / 362880) + r2 * (1 / 3628800))
    return (low + r4 * high) * mantissa_as_exponent(rounded)
