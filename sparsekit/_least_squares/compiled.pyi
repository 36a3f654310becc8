from .._core.types import Floats, Indices

FAR_BOUND: float
EXACT_FIT_ROUNDINGS: float

class GramSolver:
    def solve(
        self,
        gram: Floats,
        lower: Floats,
        upper: Floats,
        x: Floats,
        correlations: Floats,
        *,
        thresholds: Floats,
        max_rank: int,
        steps: int,
        descend: bool,
    ) -> int: ...

class DirectSolver:
    def __init__(self, A: Floats, b: Floats, lower: Floats, upper: Floats, x: Floats) -> None: ...
    def solve(self, tol: float, steps: int) -> tuple[float, float]: ...

class ManySolver:
    def solve(self, B: Floats, outside: Floats, X: Floats, rnorm: Floats, kkt: Floats, *, warm: bool) -> None: ...

class BoxBatch(ManySolver):
    def __init__(
        self,
        A: Floats,
        gram: Floats,
        spans: Indices | None,
        *,
        tol: float,
        steps: int,
        lower: Floats,
        upper: Floats,
        descends: bool,
    ) -> None: ...

class SimplexBatch(ManySolver):
    def __init__(
        self,
        A: Floats,
        gram: Floats,
        spans: Indices | None,
        *,
        tol: float,
        steps: int,
        total: float,
        exact: bool,
        offset: float,
    ) -> None: ...

def violations(correlations: Floats, norms: Floats, lower: Floats, upper: Floats, x: Floats) -> Floats: ...
def simplex_violation(correlations: Floats, norms: Floats, x: Floats, total: float, exact: bool) -> float: ...
