"""Sparse regression whose every fit is certified optimal."""

from . import matrix
from ._convex_regression import ConvexFit, convex_regression
from ._errors import ConvergenceWarning
from ._least_squares import LeastSquaresFit, bvls, nnls, simplex_lstsq
from ._load import load
from ._spikes import Spikes, deconvolve_spikes

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ConvexFit",
    "LeastSquaresFit",
    "Spikes",
    "bvls",
    "convex_regression",
    "deconvolve_spikes",
    "load",
    "matrix",
    "nnls",
    "simplex_lstsq",
]
