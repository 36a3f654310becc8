"""What every kind of validation shares: splits of the rows, and the rules that read a curve of losses."""

from .curve import SATURATED, thinned
from .rules import convex_regression as convex_regression_rule
from .rules import cross_validation as cross_validation_rule
from .rules import network as network_rule
from .rules import pilot as pilot_rule
from .rules import training_loss
from .rules.cross_validation import is_falling
from .rules.polygenic_score import HeldOutFit, has_turned, is_clearly_above
from .splits import Fold, complementary_halves, count_repeats, deal, folds_from_codes

__all__ = [
    "SATURATED",
    "Fold",
    "HeldOutFit",
    "complementary_halves",
    "convex_regression_rule",
    "count_repeats",
    "cross_validation_rule",
    "deal",
    "folds_from_codes",
    "has_turned",
    "is_clearly_above",
    "is_falling",
    "network_rule",
    "pilot_rule",
    "thinned",
    "training_loss",
]
