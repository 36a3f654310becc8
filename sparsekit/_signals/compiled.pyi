from .._core.types import Floats

DECAY: int
BASELINE: int
SPARSITY: int
NOISE: int
KKT: int
SPREAD: int
TABLE_ROWS: int

class TraceSolver:
    def __init__(self, n: int, rise: float, tol: float) -> None: ...
    def fit(self, Y: Floats, table: Floats, activity: Floats, fitted: Floats) -> None: ...

def pool_jumps(
    products: Floats,
    ones: Floats,
    squares: Floats,
    decays: Floats,
    *,
    mean: float,
    sparsity: float,
    free_baseline: bool,
) -> tuple[Floats, float]: ...
