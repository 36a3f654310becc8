"""Convex regression: one problem, one scan of the pairs, one certificate, and several methods.

A call passes through `front`, `specification` (the checks), `reduction` (standard units) and `driver`, which runs the
`methods` that `choice` picks. Start with `problem`, which states what they all solve and defines the words.
"""

from .driver import checked_settings, solve
from .front import convex_regression
from .result import ConvexFit, read_convex_fit
from .specification import ConvexSpecification, specify
from .tuning.curve import ConvexSplit
from .tuning.walk import fit_by_cross_validation

__all__ = [
    "ConvexFit",
    "ConvexSpecification",
    "ConvexSplit",
    "checked_settings",
    "convex_regression",
    "fit_by_cross_validation",
    "read_convex_fit",
    "solve",
    "specify",
]
