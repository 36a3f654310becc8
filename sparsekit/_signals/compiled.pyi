from .._core.types import Floats

class TraceSolver:
    def __init__(self, n: int, rise: float, tol: float) -> None: ...
    def fit(self, Y: Floats, table: Floats, activity: Floats, fitted: Floats) -> None: ...

def pool_jumps(
    products: Floats,
    ones: Floats,
    squares: Floats,
    decays: Floats,
    mean: float,
    sparsity: float,
    free_baseline: bool,
) -> tuple[Floats, float]: ...
