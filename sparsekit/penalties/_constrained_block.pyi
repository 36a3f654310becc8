from .._core.types import Floats, Indices
from ..constraints._regions import Regions

class ConstrainedBlock:
    def __init__(self, regions: Regions) -> None: ...
    def correct(
        self,
        starts: Indices,
        table: Indices,
        pulls: Floats,
        solution: Floats,
        weights: Floats,
        threshold: float,
        ridge: float,
        share: float,
        norms: Floats,
    ) -> tuple[Indices, Floats]: ...
