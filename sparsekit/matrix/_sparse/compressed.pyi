from typing import Any

from numpy.typing import NDArray

from ..._core.types import Floats, Indices

def dots(
    data: Floats, rows: NDArray[Any], starts: NDArray[Any], columns: Indices, V: Floats, threads: int
) -> Floats: ...
def moments(data: Floats, rows: NDArray[Any], starts: NDArray[Any], weights: Floats, anchor: int) -> Floats: ...
