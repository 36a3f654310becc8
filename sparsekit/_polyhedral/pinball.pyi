from .._core.types import Floats

def step_limit(count: int) -> int: ...

class Pinball:
    steps_left: int
    residual_norm: float
    def penalised(
        self, B: Floats, v: Floats, lower: Floats, upper: Floats, mu: Floats, bound: float = 0
    ) -> tuple[int, Floats]: ...
    def bounded(
        self, B: Floats, v: Floats, lower: Floats, upper: Floats, x: Floats, tolerance: float, far_bound: float
    ) -> None: ...
