from ..._core.types import Floats, Indices
from ...families._loss import Loss
from ..working_set import WorkingSet

class Restricted:
    work: float
    overhead: float
    def __init__(self, ws: WorkingSet, loss: Loss | None, offset: Floats | None) -> None: ...
    def give(self, indices: Indices, linear: Floats, base_value: float) -> None: ...
    def solve(
        self,
        lambdas: Floats,
        tols: Floats,
        solutions: Floats,
        values: Floats,
        known: int,
        guessed: int,
        most_sweeps: int,
        low_enough: float,
    ) -> tuple[Floats, Indices, Floats | None]: ...
    def residuals(self, solutions: Floats) -> Floats: ...
