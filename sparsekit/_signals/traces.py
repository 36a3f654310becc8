"""Deconvolution of calcium traces."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.display.figures import axes_or_new
from .._core.display.progress import Progress
from .._core.errors import ConvergenceWarning, warn
from .._core.threads.pool import run_blocks
from .._core.types import Floats, Mask, read_only
from .._least_squares import labels
from .compiled import BASELINE, DECAY, KKT, NOISE, SPARSITY, SPREAD, TABLE_ROWS, TraceSolver
from .drift import running_floor
from .readings import check_identified, number_or_auto, readings

# These were chosen by hand.
_BLOCK_FRAMES = 2**17  # in the cells that a thread takes at a time
_MIN_DRIFT_FRAMES = 10  # in a window of the drift
_MAX_LISTED = 5  # cells that a warning names


@dataclass(frozen=True, eq=False)
class Traces:
    """The result of `deconvolve_traces`. What is given for each trace is a number if y was one trace.

    Attributes
    ----------
    activity : ndarray, shaped like y
        The non-negative s, in the units of y.
    fitted : ndarray, shaped like y
        The calcium plus the baseline and any drift, also at missing frames.
    decay, rise : float or ndarray of shape (cells,)
        In seconds.
    baseline, sparsity : float or ndarray of shape (cells,)
        As given or chosen. What could not be estimated for a constant or missing trace is NaN.
    noise : float or ndarray of shape (cells,)
        The estimated standard deviation of the noise.
    kkt : float or ndarray of shape (cells,)
        The largest violation of the optimality conditions, with each frame's response and ``y - baseline`` scaled to
        norm 1; a smaller response, inside a gap, stays as it is. For a free baseline the mean of y stands in for it,
        and its own condition counts too.
    converged : bool or ndarray of shape (cells,)
        Whether ``kkt <= tol``. It is False for a trace without readings.
    drift : ndarray shaped like y, or None
        What was added to ``baseline`` at each frame, if a drift was asked for.
    y : ndarray
        The readings, with NaN for missing frames.
    rate : float
    """

    activity: Floats = field(repr=False)
    fitted: Floats = field(repr=False)
    decay: Any
    rise: Any
    baseline: Any
    sparsity: Any
    noise: Any
    kkt: Any
    converged: Any
    drift: Floats | None = field(repr=False)
    y: Floats = field(repr=False)
    rate: float

    def plot(self, cell: int = 0, ax: Any = None) -> Any:
        """Draw one cell's readings, fit and baseline, with its activity below them. Returns the axes."""
        y, fitted, activity = np.atleast_2d(self.y, self.fitted, self.activity)
        if checks.integer("cell", cell, -len(y)) >= len(y):
            raise ValueError(f"cell must be under {len(y)}, the number of traces, but is {cell}")
        ax = axes_or_new(ax, size=(9, 4))
        t = np.arange(y.shape[1]) / self.rate
        drift = np.zeros_like(t) if self.drift is None else np.atleast_2d(self.drift)[cell]
        ax.plot(t, y[cell], color="0.7", linewidth=0.8, label="readings")
        ax.plot(t, fitted[cell], color="C0", linewidth=1.2, label="fit")
        ax.plot(t, np.atleast_1d(self.baseline)[cell] + drift, "--", color="0.3", linewidth=0.8, label="baseline")
        # The activity has a strip and a scale of its own, since it can be far smaller than the calcium it builds up.
        low, high = ax.get_ylim()
        floor = low - (high - low) / 3
        active = activity[cell] > 0
        peak = activity[cell].max()
        tops = floor + (low - floor) * activity[cell, active] / (peak or 1)
        ax.vlines(t[active], floor, tops, color="C3", linewidth=0.8, label=f"activity, up to {peak:.2g}")
        ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
        ax.set(xlabel="seconds", ylabel="y", ylim=(floor, high))
        ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
        return ax


def deconvolve_traces(
    y: ArrayLike,
    rate: float,
    *,
    decay: ArrayLike | Literal["auto"] = "auto",
    rise: float = 0.0,
    baseline: ArrayLike | Literal["auto"] = "auto",
    sparsity: ArrayLike | Literal["auto"] = "auto",
    drift: float | None = None,
    tol: float = 1e-9,
    n_threads: int | None = None,
    progress: bool | None = None,
) -> Traces:
    """Infer the activity of neurons from their calcium traces.

    For each trace, minimises ``sum_t (y_t - baseline - c_t)^2 / 2 + sparsity * sum_t s_t`` over ``s >= 0``, where
    ``c_t = (d + r) c_(t-1) - d r c_(t-2) + s_t``, ``d = exp(-1 / (rate * decay))``, and r is the same for ``rise``.
    Calcium left from before the first frame counts as activity in that frame. Time and memory are linear in the frames.

    Parameters
    ----------
    y : array_like of shape (frames,) or (cells, frames)
        NaN or masked frames are missing. A cell that is constant or wholly missing gets no activity, and a warning.
    rate : float
        Frames a second.
    decay : float, array_like of shape (cells,) or "auto"
        In seconds. "auto" takes it from the fall of the autocovariance, corrected on the decays between fitted spikes.
    rise : float
        In seconds, or 0 for a jump.
    baseline : float, array_like of shape (cells,) or "auto"
        "auto" fits a constant of either sign, which needs a sparsity above 0.
    sparsity : float, array_like of shape (cells,) or "auto"
        "auto" is ``z * noise * ||h||``, for the response h to one spike. z runs from 0.5 for dense firing to 3 for rare
        spikes or pure noise, by the skewness of the calcium. The units of y do not change the fit.
    drift : float, optional
        Seconds over which the baseline is steady, and much longer than a transient. A running 20th percentile over
        such windows is taken from y before the fit.
    tol : float
        The largest ``kkt`` that counts as converged.
    n_threads : int, optional
        Threads over cells. They do not change the result.
    progress : bool, optional
        Whether to draw a progress bar. By default it appears after a second, in a terminal or notebook.

    Returns
    -------
    Traces

    Examples
    --------
    >>> fit = deconvolve_traces([0, 4, 2, 1, 2.5], 1, decay=1 / np.log(2), baseline=0, sparsity=0)
    >>> fit.activity.round(12)
    array([0., 4., 0., 0., 2.])
    """
    rate = checks.number("rate", rate, strict=True)
    tol = checks.number("tol", tol, strict=True)
    rise = checks.number("rise", rise)
    bar = Progress(progress)
    window = None if drift is None else rate * checks.number("drift", drift, _MIN_DRIFT_FRAMES / rate)
    checks.fits_in_memory("the fit", 32.0 * getattr(y, "size", 0), "pass fewer cells at a time")
    given = readings(y)
    if given.ndim not in (1, 2) or given.shape[-1] == 0:
        raise ValueError(f"y must have shape (frames,) or (cells, frames), with a frame, but has shape {given.shape}")
    Y = read_only(given.reshape(-1, given.shape[-1]))
    cells, frames = Y.shape
    seconds = _for_each("decay", decay, cells, 0, strict=True)
    levels = _for_each("baseline", baseline, cells, -math.inf)
    penalties = _for_each("sparsity", sparsity, cells, 0)
    unpenalised = penalties == 0 if isinstance(penalties, float) else not penalties.all()
    check_identified(isinstance(baseline, str), unpenalised)
    if given.ndim == 2:
        labels.warn_of_rows(y=y, decay=decay, baseline=baseline, sparsity=sparsity)

    table = np.empty((TABLE_ROWS, cells))
    table[DECAY] = rate * seconds
    table[BASELINE] = levels
    table[SPARSITY] = penalties
    activity = np.empty_like(Y)
    fitted = np.empty_like(Y)
    floors = None if window is None else np.empty_like(Y)

    def fit(block: slice) -> None:
        part = Y[block]
        if floors is not None and window is not None:
            floors[block] = running_floor(part, window)
            part = part - floors[block]
        TraceSolver(frames, rate * rise, tol).fit(part, table[:, block], activity[block], fitted[block])
        if floors is not None:
            fitted[block] += floors[block]

    def show_progress(done: int) -> None:
        bar.update(done / cells, f"{done} of {cells} cells")

    with threads.limit(n_threads), bar:
        run_blocks(fit, cells, max(1, _BLOCK_FRAMES // frames), show_progress)

    # One trace gets numbers where several get arrays.
    values = table if given.ndim == 2 else table[:, 0].tolist()
    converged = values[KKT] <= tol
    if np.count_nonzero(converged & (values[SPREAD] > 0)) < cells:
        _warn_of_failures(table[SPREAD], table[KKT], tol)
    if isinstance(decay, str):
        decays = values[DECAY] / rate
    else:  # as given, without the rounding of a change to frames and back
        decays = np.full(cells, seconds) if given.ndim == 2 else np.asarray(seconds).item()
    return Traces(
        activity=activity.reshape(given.shape),
        fitted=fitted.reshape(given.shape),
        decay=decays,
        rise=np.full(cells, rise) if given.ndim == 2 else rise,
        baseline=values[BASELINE],
        sparsity=values[SPARSITY],
        noise=values[NOISE],
        kkt=values[KKT],
        converged=converged,
        drift=None if floors is None else floors.reshape(given.shape),
        y=given,
        rate=rate,
    )


def _for_each(name: str, value: Any, cells: int, low: float, *, strict: bool = False) -> Floats | float:
    """Return a number, or one for each cell, that is at least ``low`` or else above it. Return NaN for "auto"."""
    if isinstance(value, str | float | int | None):
        return number_or_auto(name, value, low, strict=strict)
    values = checks.floats(name, value, (cells,) if np.ndim(value) else ())
    if strict:
        checks.reject(name, values, values <= low, "be positive")
    else:
        checks.reject(name, values, values < low, "not be negative")
    return values


def _warn_of_failures(spread: Floats, kkt: Floats, tol: float) -> None:
    """Warn of the cells that have no readings, that have constant ones, and that are not certified."""
    for cells, state in ((np.isnan(spread), "no readings"), (spread == 0, "constant readings")):
        if cells.any():
            warn(state, f"y has {state} in {_listed(cells)}, so nothing can be estimated there")
    failed = kkt > tol
    if failed.any():
        warn(
            "deconvolution",
            f"deconvolution stopped with a KKT violation of {kkt[failed].max():.2g}, above tol = {tol:g}, in "
            f"{_listed(failed)}: raise tol, or average adjacent frames if the rise lasts thousands of them",
            ConvergenceWarning,
        )


def _listed(cells: Mask) -> str:
    """Return the first few of the marked cells, for a message."""
    found = np.flatnonzero(cells)
    noun = "cells" if len(found) > 1 else "cell"
    shown = ", ".join(map(str, found[:_MAX_LISTED]))
    more = f" and {len(found) - _MAX_LISTED} more" if len(found) > _MAX_LISTED else ""
    return f"{noun} {shown}{more}"
