from .._core.types import Floats, Indices
from ..constraints._regions import Regions
from ..constraints._terms import FactorSet

class Regularizer:
    is_group_lasso: bool
    def require_complete(self) -> None: ...
    def hold_zeros(self, x: Floats | None) -> None: ...
    def find_multipliers(
        self,
        starts: Indices,
        table: Indices,
        descents: Floats,
        solutions: Floats,
        weights: Floats,
        lambdas: Floats,
        share: float,
        norms: Floats,
    ) -> list[tuple[Indices, Floats]]: ...

class GroupNorm(Regularizer):
    def __init__(self, l1_ratio: float) -> None: ...

class ConstrainedGroupNorm(GroupNorm):
    def __init__(self, l1_ratio: float, regions: Regions) -> None: ...

class ConstrainedFactorNorm(ConstrainedGroupNorm):
    def __init__(self, l1_ratio: float, regions: Regions, factors: list[FactorSet]) -> None: ...

class ConcaveNorm(Regularizer):
    def __init__(self, l1_ratio: float, gamma: float, span: float) -> None: ...

class SparseGroupNorm(Regularizer):
    def __init__(self, l1_ratio: float, mix: float, table: Floats, starts: Indices, split: int) -> None: ...

def entry_lambdas(
    product: Floats,
    sizes: Indices,
    centres: Floats,
    factors: Floats,
    rounding: Floats,
    K: int,
    split: int,
    group_strengths: Floats,
    table: Floats,
) -> Floats: ...
def polyhedral_cost(size: float, rows: float) -> float: ...
def term_curvatures(
    regularizer: Regularizer, terms: Indices, sizes: Indices, weights: Floats, lambdas: Floats, norms: Floats
) -> Floats: ...
def term_norms(
    product: Floats,
    sizes: Indices,
    centres: Floats,
    factors: Floats,
    rounding: Floats,
    K: int,
    split: int,
    mixing: Floats | None = None,
) -> Floats: ...
def block_update(S: Floats, v: Floats, t: float, start: Floats | None = None) -> Floats: ...
