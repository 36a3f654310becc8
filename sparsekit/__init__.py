"""Sparse regression whose every fit is certified optimal."""

from . import matrix
from ._errors import ConvergenceWarning
from ._least_squares import LeastSquaresFit, bvls, nnls, simplex_lstsq
from ._spikes import Spikes, deconvolve_spikes

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "LeastSquaresFit",
    "Spikes",
    "bvls",
    "deconvolve_spikes",
    "matrix",
    "nnls",
    "simplex_lstsq",
]
