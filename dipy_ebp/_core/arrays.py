"""Names for the kinds of array in annotations."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Table = NDArray[np.floating]  # padded rows, in single or double precision
Integers = NDArray[np.int64]
