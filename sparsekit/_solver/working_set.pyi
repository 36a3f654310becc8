from .._core.types import Floats, Indices
from ..constraints._regions import Regions
from ..matrix._columns import Columns
from ..penalties._constrained_block import ConstrainedBlock

class WorkingSet:
    columns: Columns
    constrained: ConstrainedBlock
    K: int
    n_blocks: int
    n_coefs: int
    def __init__(self, columns: Columns, K: int, intercept: bool, l1_ratio: float, regions: Regions | None) -> None: ...
    def add(
        self,
        terms: Indices,
        sizes: Indices,
        weights: Floats,
        units: Floats,
        noises: Floats,
        column: Indices,
        response: Indices,
        lean: Floats,
    ) -> None: ...
    def watch(self, blocks: Indices) -> None: ...
