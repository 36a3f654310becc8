"""Sparse regression whose every fit is certified optimal."""

from . import constraints, families, matrix, penalties
from ._convex.front import convex_regression
from ._convex.result import ConvexFit
from ._core.errors import ConvergenceWarning
from ._genetics.front import polygenic_score
from ._genetics.result import PolygenicScore
from ._least_squares.front import bvls, bvls_gram, nnls, nnls_gram, simplex_lstsq
from ._least_squares.result import LeastSquaresFit
from ._paths.front import grpnet, grpnet_gram
from ._paths.path import Path
from ._relu import ConvexReLUFit, convex_relu
from ._saving import load
from ._selection import CrossValidation, StabilitySelection, cv_grpnet, stability_selection
from ._signals.spikes import Spikes, deconvolve_spikes
from ._signals.traces import Traces, deconvolve_traces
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
