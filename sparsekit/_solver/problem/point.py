"""A solution in the solver's own coordinates."""

from typing import NamedTuple

import numpy as np

from ..._core.types import Floats, Indices

# A solution's multipliers that are not zero: their places, and their values.
Multipliers = tuple[Indices, Floats]
NO_MULTIPLIERS: Multipliers = (np.empty(0, np.intp), np.empty(0))


class Point(NamedTuple):
    """A solution over the working set as it was then, and the loss there. ``x`` begins with the K intercepts."""

    lam: float
    x: Floats
    loss: float
    multipliers: Multipliers = NO_MULTIPLIERS


def widen(x: Floats, size: int) -> Floats:
    """Return a copy of a solution, with zeros for the coefficients that the working set has gained since."""
    wide = np.zeros(size)
    wide[: len(x)] = x
    return wide
