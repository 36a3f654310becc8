"""Nesterov's acceleration, for the two methods that ascend the dual."""

from ..._core.types import Floats
from ..problem import inner


class Momentum:
    """``ahead`` is where to take the next gradient."""

    def __init__(self, start: Floats) -> None:
        self.ahead = self._last = start
        self._age = 1.0

    def advance(self, reached: Floats, uphill: Floats) -> None:
        """Record the step from ``ahead``, and start afresh if the momentum has carried it against ``uphill``."""
        move = reached - self._last
        if inner(uphill, move) < 0:
            self._age = 1.0
        older = (1 + (1 + 4 * self._age**2) ** 0.5) / 2
        self.ahead, self._last, self._age = reached + (self._age - 1) / older * move, reached, older
