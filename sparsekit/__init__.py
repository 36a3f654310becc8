"""Sparse regression whose every fit is certified optimal."""

from . import constraints, families, matrix, penalties
from ._convex import ConvexFit, convex_regression
from ._core.errors import ConvergenceWarning
from ._genetics import PolygenicScore, polygenic_score
from ._least_squares import LeastSquaresFit, bvls, bvls_gram, nnls, nnls_gram, simplex_lstsq
from ._paths import Path, grpnet, grpnet_gram
from ._relu import ConvexReLUFit, convex_relu
from ._saving import load
from ._selection import CrossValidation, StabilitySelection, cv_grpnet, stability_selection
from ._signals import Spikes, Traces, deconvolve_spikes, deconvolve_traces
from .families import Surv

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "ConvexFit",
    "ConvexReLUFit",
    "CrossValidation",
    "LeastSquaresFit",
    "Path",
    "PolygenicScore",
    "Spikes",
    "StabilitySelection",
    "Surv",
    "Traces",
    "bvls",
    "bvls_gram",
    "constraints",
    "convex_regression",
    "convex_relu",
    "cv_grpnet",
    "deconvolve_spikes",
    "deconvolve_traces",
    "families",
    "grpnet",
    "grpnet_gram",
    "load",
    "matrix",
    "nnls",
    "nnls_gram",
    "penalties",
    "polygenic_score",
    "simplex_lstsq",
    "stability_selection",
]
