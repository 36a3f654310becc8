"""A one-line progress bar that appears only once a fit has proved long."""

import sys
import time
from typing import Self

from .. import checks

_DELAY = 1.0
_REDRAW = 0.1
_WIDTH = 30


def _interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """``show``: True always draws, False never, None after a second in a terminal or notebook."""

    def __init__(self, show: bool | None) -> None:
        self._show = _interactive() if show is None else checks.flag("progress", show)
        self._start = time.monotonic()
        self._next = self._start + (_DELAY if show is None else 0.0)
        self._drawn = 0

    def update(self, fraction: float, note: str) -> None:
        now = time.monotonic()
        if not self._show or (now < self._next and not (self._drawn and fraction >= 1)):
            return
        filled = int(_WIDTH * min(max(fraction, 0.0), 1.0))
        line = f"[{'#' * filled:<{_WIDTH}}] {note}, {now - self._start:.1f} s"
        print("\r" + line.ljust(self._drawn), end="", file=sys.stderr, flush=True)
        self._drawn, self._next = len(line), now + _REDRAW

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn:
            print(file=sys.stderr)
