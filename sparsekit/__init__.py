"""Sparse regression whose every fit is certified optimal."""

from . import families, matrix
from ._errors import ConvergenceWarning
from ._grpnet import grpnet, grpnet_gram
from ._path import Path
from .families import Surv

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Path",
    "Surv",
    "families",
    "grpnet",
    "grpnet_gram",
    "matrix",
]
