"""Least squares over an orthant, a box or a simplex."""

from . import labels
from .arguments import stopping
from .bounded import solve_bounded
from .design import ScaledDesign, column_norms, lengths
from .front import bvls, bvls_gram, nnls, nnls_gram, simplex_lstsq
from .problem import ColumnFits
from .result import LeastSquaresFit, finish

__all__ = [
    "ColumnFits",
    "LeastSquaresFit",
    "ScaledDesign",
    "bvls",
    "bvls_gram",
    "column_norms",
    "finish",
    "labels",
    "lengths",
    "nnls",
    "nnls_gram",
    "simplex_lstsq",
    "solve_bounded",
    "stopping",
]
