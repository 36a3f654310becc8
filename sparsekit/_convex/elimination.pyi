from .._core.types import Floats, Indices
from .pairs import Pairs
from .slope_set import SlopeSet

class Slopes:
    def __init__(
        self,
        points: Floats,
        allowed: SlopeSet,
        curvature: Floats,
        linear: Floats,
        normals: Floats,
        pairs: Pairs,
        sigma: float,
        scales: Floats,
        threads: int,
        deadline: float = ...,
    ) -> None: ...
    def solve(
        self, values: Floats, start: Floats, guess: Floats | None = None
    ) -> tuple[Floats, Floats, Floats, float]: ...
    def couplings(self, slopes: Floats, forces: Floats, active_starts: Indices) -> Floats: ...
