from .._core.types import Floats, Indices

class GramSolver:
    steps_left: int
    def solve(
        self,
        gram: Floats,
        max_rank: int,
        lower: Floats,
        upper: Floats,
        x: Floats,
        pull: Floats,
        threshold: Floats,
        reach: float,
        descend: bool,
    ) -> None: ...

class DirectSolver:
    def __init__(self, A: Floats, b: Floats, lower: Floats, upper: Floats, x: Floats) -> None: ...
    def solve(self, tolerance: float, reach: float, steps: int) -> tuple[float, float]: ...

class Batch:
    def __init__(
        self, A: Floats, gram: Floats, spans: Indices | None, tol: float, steps: int, reach: float, fresh: bool
    ) -> None: ...
    def solve(self, B: Floats, outside: Floats, X: Floats, warm: bool, rnorm: Floats, kkt: Floats) -> None: ...

class BoxBatch(Batch):
    def bound(self, lower: Floats, upper: Floats) -> None: ...

class SimplexBatch(Batch):
    def bound(self, total: float, exact: bool, lift: float) -> None: ...

def violations(pull: Floats, norms: Floats, lower: Floats, upper: Floats, x: Floats) -> Floats: ...
def simplex_violation(pull: Floats, norms: Floats, x: Floats, total: float, exact: bool) -> float: ...
