"""The arguments of a path, checked once and kept in frozen records."""

from .coefficients import Coefficients, count_responses, shape_of
from .data import Data, GramData, Reading
from .objective import Objective, Specification
from .parsing import KEYWORDS, FitInputs, Options, parse, read_again
from .settings import Settings

__all__ = [
    "KEYWORDS",
    "Coefficients",
    "Data",
    "FitInputs",
    "GramData",
    "Objective",
    "Options",
    "Reading",
    "Settings",
    "Specification",
    "count_responses",
    "parse",
    "read_again",
    "shape_of",
]
