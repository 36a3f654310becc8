"""A slowly drifting baseline."""

import numpy as np

from .._core.types import Floats

_QUANTILE = 0.2  # low enough to miss most transients, and high enough to be steady


def running_floor(y: Floats, window: float) -> Floats:
    """A low quantile of each row, in half-overlapping windows of so many frames, joined by lines. Its median is 0."""
    n = y.shape[1]
    length, frames, floors = int(min(window, n)), np.arange(n), np.zeros_like(y)
    starts = np.linspace(0, n - length, 1 + -(-2 * (n - length) // length)).astype(np.intp)
    for trace, floor in zip(y, floors, strict=True):
        windows = np.sort(trace[starts[:, None] + frames[:length]])  # NaN goes last
        counts = np.count_nonzero(~np.isnan(windows), axis=1)
        used = np.flatnonzero(counts > counts.max() / 4)
        if len(used) > 1:
            centres, levels = starts[used] + (length - 1) / 2, windows[used, (_QUANTILE * counts[used]).astype(np.intp)]
            # Bleaching is steepest at the start, so the outer lines go on for the half windows at the ends.
            first, last = (np.diff(levels) / np.diff(centres))[[0, -1]] * (length / 2)
            knots = np.concatenate([centres[:1] - length / 2, centres, centres[-1:] + length / 2])
            floor[:] = np.interp(frames, knots, np.concatenate([levels[:1] - first, levels, levels[-1:] + last]))
            floor -= np.median(levels)
    return floors
