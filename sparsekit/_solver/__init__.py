"""The path solver. docs/architecture.md describes its layers."""

from .null import Null
from .path import PathLoop, Solution
from .problem import DataProblem, GramProblem, Point, Problem, widen
from .refit import Refits, drifts

__all__ = [
    "DataProblem",
    "GramProblem",
    "Null",
    "PathLoop",
    "Point",
    "Problem",
    "Refits",
    "Solution",
    "drifts",
    "widen",
]
