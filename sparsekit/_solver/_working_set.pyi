from .._types import Floats, Indices
from ..matrix._columns import Columns

class WorkingSet:
    columns: Columns
    K: int
    n_blocks: int
    n_coefs: int
    def __init__(self, columns: Columns, K: int, intercept: bool, l1_ratio: float, reach: float) -> None: ...
    def add(
        self,
        sizes: Indices,
        weights: Floats,
        units: Floats,
        noises: Floats,
        column: Indices,
        response: Indices,
        lean: Floats,
    ) -> None: ...
    def watch(self, blocks: Indices) -> None: ...
