"""Cross-validation of paths."""

from ._result import CrossValidation
from ._run import cv_grpnet

__all__ = ["CrossValidation", "cv_grpnet"]
