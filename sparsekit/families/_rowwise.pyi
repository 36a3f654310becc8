from .._core.types import Floats
from ._loss import Loss

class RowwiseLoss(Loss):
    def __init__(self, kind: str, y: Floats, weights: Floats, perfect: float = 0) -> None: ...
