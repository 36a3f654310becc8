import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices

def count_pairs(ranks: Indices, weights: Floats, is_query: NDArray[np.uint8]) -> tuple[float, float]: ...
