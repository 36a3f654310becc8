"""Array types for annotations."""

from functools import partial

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# On Windows, NumPy 1's default integer is narrower than the index that compiled code takes.
index_range = partial(np.arange, dtype=np.intp)
