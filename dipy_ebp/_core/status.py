"""Why a voxel's fit may not be sound."""

from enum import IntEnum


class Status(IntEnum):
    """The values of `EBPFit.status`."""

    OK = 0
    """The fit is sound."""
    OUTSIDE_MASK = 1
    """Not fitted; all outputs are zero."""
    NO_SIGNAL = 2
    """No positive b0, or without b0s no signal above the noise; outputs are zero."""
    MISSING_SAMPLES = 3
    """Some samples are NaN or infinite; fitted on the rest."""
    TOO_FEW_SAMPLES = 4
    """Too few weighted samples are finite; all outputs are zero.

    It takes six, and for the published algorithm three in each half.
    """
    FAILED = 5
    """The solution is not finite; all outputs are zero."""
