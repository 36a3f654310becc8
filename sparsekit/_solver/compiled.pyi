import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices
from ..families._loss import Loss
from ..matrix._columns import Columns
from ..penalties._compiled import Regularizer

class WorkingSet:
    columns: Columns
    regularizer: Regularizer
    K: int
    n_blocks: int
    n_coefs: int
    def __init__(
        self, columns: Columns, K: int, intercept: bool, regularizer: Regularizer, unit: float, noise: float
    ) -> None: ...
    def add(
        self,
        *,
        terms: Indices,
        disjoint: NDArray[np.uint8],
        sizes: Indices,
        weights: Floats,
        units: Floats,
        noises: Floats,
        columns: Indices,
        responses: Indices,
        means: Floats,
    ) -> None: ...
    def keep_centred(self, b: int, shares: Floats) -> None: ...
    def restrict_to(self, blocks: Indices) -> None: ...

class LambdaBatch:
    def __init__(
        self,
        lambdas: Floats,
        tols: Floats,
        solutions: Floats,
        losses: Floats,
        *,
        n_known: int,
        n_warm: int,
        most_sweeps: int,
    ) -> None: ...

class BatchSolver:
    def __init__(self, ws: WorkingSet, loss: Loss | None, offset: Floats | None, plain: bool = False) -> None: ...
    @property
    def work(self) -> float: ...
    @property
    def overhead(self) -> float: ...
    @property
    def model_name(self) -> str | None: ...
    def give(self, indices: Indices, linear: Floats, loss_at_zero: float) -> None: ...
    def solve(
        self, batch: LambdaBatch, *, wants_residuals: bool, low_enough: float = ..., check_cost: float = ...
    ) -> tuple[Floats, Indices, Floats | None]: ...
    def predictors_at(self, solutions: Floats) -> Floats: ...
    def residuals_at(self, solutions: Floats) -> Floats: ...

def panel_width() -> int: ...
def interpolation_error(residuals: Floats, whitener: Floats, lambdas: Floats, anchors: Indices) -> float: ...
def column_peaks(scores: Floats, lambdas: Floats) -> Floats: ...
def pivot(scores: Floats) -> int: ...
