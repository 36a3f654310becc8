from .._core.types import Floats
from ._loss import Loss
from ._risk_sets import RiskSets

class PartialLoss(Loss):
    def __init__(self, sets: RiskSets, weights: Floats, efron: bool) -> None: ...
    def log_hazards(self, eta: Floats) -> Floats: ...
