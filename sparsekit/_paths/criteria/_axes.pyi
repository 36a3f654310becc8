from typing import Any

from numpy.typing import NDArray

from ..._core.types import Floats, Indices
from ...penalties._faces import Face

def turn(hessian: NDArray[Any], places: Indices, face: Face, out: NDArray[Any]) -> tuple[Floats, Floats]: ...
