from .._core.types import Floats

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
