from collections.abc import Callable

from .._core.types import Floats
from ._loss import Loss

class CallbackLoss(Loss):
    def __init__(
        self,
        first_order: Callable[[Floats], tuple[float, Floats]],
        second_order: Callable[[Floats], tuple[Floats, Callable[[Floats], Floats] | None]],
        weights: Floats,
        K: int,
    ) -> None: ...
