"""A one-line progress bar that appears only once a fit has proved long."""

import sys
import time
from typing import Self

from .. import checks

_DELAY = 1.0  # seconds before a bar that was not asked for appears
_REDRAW = 0.1  # seconds between drawings
_WIDTH = 30  # characters


def _is_interactive() -> bool:
    """Return whether the output goes to a notebook or a terminal."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


class Progress:
    """A bar on standard error.

    It is always drawn if ``show`` is True, and never if it is False. With None it appears after a second, and only in
    a terminal or a notebook.
    """

    def __init__(self, show: bool | None) -> None:
        self._start = time.monotonic()
        self._drawn_length = 0
        if show is None:
            self._show = _is_interactive()
            self._next_drawing = self._start + _DELAY
        else:
            self._show = checks.flag("progress", show)
            self._next_drawing = self._start

    def update(self, fraction: float, note: str) -> None:
        """Draw the bar if that is due. A bar that has appeared is always drawn when it is full."""
        if not self._show:
            return
        now = time.monotonic()
        is_finishing = self._drawn_length > 0 and fraction >= 1
        if now < self._next_drawing and not is_finishing:
            return
        filled = int(_WIDTH * min(max(fraction, 0.0), 1.0))
        line = f"[{'#' * filled:<{_WIDTH}}] {note}, {now - self._start:.1f} s"
        print("\r" + line.ljust(self._drawn_length), end="", file=sys.stderr, flush=True)
        self._drawn_length = len(line)
        self._next_drawing = now + _REDRAW

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._drawn_length:
            print(file=sys.stderr)
