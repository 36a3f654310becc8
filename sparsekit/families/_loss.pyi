from collections.abc import Callable

from .._core.types import Floats
from ._risk_sets import RiskSets

class Hessian:
    is_diagonal: bool
    def at(self, eta: Floats) -> Floats: ...
    def product(self, v: Floats) -> Floats: ...

class Loss:
    n: int
    K: int
    quadratic: bool
    def hessian(self) -> Hessian: ...
    def __call__(self, eta: Floats) -> tuple[float, Floats]: ...

class RowwiseLoss(Loss):
    def __init__(
        self,
        kernel: str,
        y: Floats,
        weights: Floats,
        *,
        perfect: float = 0,
        parameter: float = 0,
        factors: Floats | None = None,
        quadratic: bool = False,
    ) -> None: ...

class HuberLoss(RowwiseLoss):
    def __init__(self, y: Floats, weights: Floats, delta: float) -> None: ...

class SoftmaxLoss(Loss):
    def __init__(self, y: Floats, weights: Floats, perfect: float) -> None: ...

class PartialLoss(Loss):
    def __init__(self, sets: RiskSets, weights: Floats, efron: bool) -> None: ...
    def log_hazards(self, eta: Floats) -> Floats: ...

class CallbackLoss(Loss):
    def __init__(
        self,
        first_order: Callable[[Floats], tuple[float, Floats]],
        second_order: Callable[[Floats], tuple[Floats, Callable[[Floats], Floats] | None]],
        weights: Floats,
        K: int,
    ) -> None: ...
