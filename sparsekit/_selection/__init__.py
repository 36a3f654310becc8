"""Choosing a model by refitting parts of the rows: cross-validation and stability selection."""

from .cross_validation import cross_validate, cv_grpnet
from .result import CrossValidation
from .stability import stability_selection
from .stable_groups import StabilitySelection

__all__ = ["CrossValidation", "StabilitySelection", "cross_validate", "cv_grpnet", "stability_selection"]
