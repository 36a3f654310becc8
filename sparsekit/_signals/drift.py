"""A slowly drifting baseline: a low quantile in half-overlapping windows, joined by straight lines."""

import math

import numpy as np

from .._core.types import Floats

# These were chosen by hand.
_QUANTILE = 0.2  # low enough to miss most transients, and high enough to be steady
_MIN_FILL = 1 / 4  # a window is used only if it has over this share of the readings of the fullest


def running_floor(y: Floats, window: float) -> Floats:
    """Return the drift of each row of y, for windows of so many frames. Its median over the windows is 0."""
    n = y.shape[1]
    length = int(min(window, n))
    frames = np.arange(n)
    n_windows = 1 + math.ceil(2 * (n - length) / length)
    starts = np.linspace(0, n - length, n_windows).astype(np.intp)
    floors = np.zeros_like(y)
    for trace, floor in zip(y, floors, strict=True):
        windows = np.sort(trace[starts[:, None] + frames[:length]])  # NaN goes last
        counts = np.count_nonzero(~np.isnan(windows), axis=1)
        used = np.flatnonzero(counts > _MIN_FILL * counts.max())
        if len(used) > 1:
            centres = starts[used].astype(np.float64) + (length - 1) / 2
            levels = windows[used, (_QUANTILE * counts[used]).astype(np.intp)]
            floor[:] = np.interp(frames, *_extended(centres, levels, length / 2))
            floor -= np.median(levels)
    return floors


def _extended(knots: Floats, levels: Floats, distance: float) -> tuple[Floats, Floats]:
    """Return the knots and levels with the outer lines continued so far, since bleaching is steepest at the start."""
    first_change, last_change = (np.diff(levels) / np.diff(knots))[[0, -1]] * distance
    return (
        np.concatenate([knots[:1] - distance, knots, knots[-1:] + distance]),
        np.concatenate([levels[:1] - first_change, levels, levels[-1:] + last_change]),
    )
