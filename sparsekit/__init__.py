"""Sparse regression whose every fit is certified optimal."""

from . import matrix
from ._convex_regression import ConvexFit, convex_regression
from ._errors import ConvergenceWarning
from ._load import load

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ConvexFit",
    "convex_regression",
    "load",
    "matrix",
]
