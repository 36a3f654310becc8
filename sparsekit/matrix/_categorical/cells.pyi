import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats, Indices

class Crossings:
    def __init__(self, levels: NDArray[np.intc], values: Floats, features: Indices) -> None: ...
    def dots(
        self, pairs: Indices, starts: Indices, by_vector: Floats, by_row: Floats, out: Floats, threads: int
    ) -> None: ...
    def moments(self, pairs: Indices, starts: Indices, weights: Floats, out: Floats, threads: int) -> None: ...

def level_sums(
    codes: NDArray[np.int32], factors: Indices, starts: Indices, V: Floats, out: Floats, threads: int
) -> None: ...
