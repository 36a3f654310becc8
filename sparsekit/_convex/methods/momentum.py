"""Nesterov's acceleration with restarts, for the two methods that ascend the dual.

Each gradient is taken ahead of the last point reached, along the last move, by a share ``(t - 1) / t_next`` that grows
towards 1. Whenever a move goes downhill, t starts again from 1.
"""

from ..._core.types import Floats
from ..problem import inner


class Momentum:
    """``ahead`` is where to take the next gradient."""

    def __init__(self, start: Floats) -> None:
        self.ahead = start
        self._last_reached = start
        self._t = 1.0

    def advance(self, reached: Floats, uphill: Floats) -> None:
        """Record that the step from ``ahead``, in the direction ``uphill``, has led to ``reached``."""
        move = reached - self._last_reached
        if inner(uphill, move) < 0:
            self._t = 1.0
        next_t = (1 + (1 + 4 * self._t**2) ** 0.5) / 2
        self.ahead = reached + (self._t - 1) / next_t * move
        self._last_reached = reached
        self._t = next_t
