from typing import Any

from numpy.typing import NDArray

from .._types import Floats, Indices

class Columns:
    n: int
    count: int
    claimed: float
    def __init__(self, n: int, threads: int) -> None: ...
    def add_dense(self, array: NDArray[Any], indices: Indices | None, shifts: Floats, factors: Floats) -> None: ...
    def add_sparse(
        self, data: Floats, rows: NDArray[Any], starts: NDArray[Any], shifts: Floats, factors: Floats
    ) -> None: ...
    def add_spread(
        self, array: Floats, indices: Indices, rows: Indices, choices: Indices, shifts: Floats, factors: Floats
    ) -> None: ...
    def add_packed(self, lines: NDArray[Any], fills: Floats, shifts: Floats, factors: Floats) -> None: ...
    def add_ones(self) -> None: ...
