"""Cross-validation of paths."""

from .cross_validation import cv_grpnet
from .result import CrossValidation

__all__ = ["CrossValidation", "cv_grpnet"]
