"""A problem as the path loop sees it: terms that can be fetched into a working set, and a pass that scores them."""

from .base import Problem
from .data import DataProblem
from .gram import GramProblem
from .point import Point, widen

__all__ = ["DataProblem", "GramProblem", "Point", "Problem", "widen"]
