"""Sparse regression whose every fit is certified optimal."""

from . import matrix
from ._errors import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "matrix",
]
