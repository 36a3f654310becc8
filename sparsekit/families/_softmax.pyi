from .._core.types import Floats
from ._loss import Loss

class SoftmaxLoss(Loss):
    def __init__(self, y: Floats, weights: Floats, perfect: float) -> None: ...
