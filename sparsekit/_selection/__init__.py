"""Choosing a model by refitting parts of the rows: cross-validation and stability selection."""

from .cross_validation import cross_validate, cv_grpnet
from .folds import split_rows
from .ranking import survival_pairs
from .result import CrossValidation, held_out_losses, read_cross_validation
from .stability import stability_selection
from .stable_groups import StabilitySelection

__all__ = [
    "CrossValidation",
    "StabilitySelection",
    "cross_validate",
    "cv_grpnet",
    "held_out_losses",
    "read_cross_validation",
    "split_rows",
    "stability_selection",
    "survival_pairs",
]
