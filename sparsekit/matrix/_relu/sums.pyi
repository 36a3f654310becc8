import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats

def gated_sums(patterns: NDArray[np.uint8], X: Floats, V: Floats) -> Floats: ...
