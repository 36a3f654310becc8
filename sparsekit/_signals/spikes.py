"""Positive spike deconvolution."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.errors import import_extra
from .._core.types import Floats, Indices, Mask
from .._least_squares.front import bvls

_Kernel = Callable[[Floats], ArrayLike]
_CHUNK_ENTRIES = 2**20
_DENSE_ENTRIES = 2**20  # a design this small is kept dense
_NEGLIGIBLE = 1e-16  # share of its peak under which a kernel is cut off
_VISIBLE = 1e-3  # share of its peak that some reading must see, or a spike could be a giant fitted by its tail
_ONSET = 1e-9  # rounding may put a grid point this many widths after the time that it should equal


def _gaussian(z: Floats) -> Floats:
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)


def _exponential(z: Floats) -> Floats:
    return np.where(z >= -_ONSET, np.exp(-np.abs(z)), 0.0)


_KERNELS = {"gaussian": _gaussian, "exponential": _exponential}


@dataclass(frozen=True, eq=False)
class Spikes:
    """The result of `deconvolve_spikes`.

    Attributes
    ----------
    locations, amplitudes : ndarray
        One spike for each run of neighbouring grid points with positive coefficients, in order of time: their
        weighted mean and their sum. An amplitude is the area under its spike.
    fitted : ndarray
        The fitted signal at every ``t``, in the caller's order, also where the reading was missing.
    t, y : ndarray
        The data as given.
    grid, coef : ndarray
        The candidate locations and their coefficients.
    width : float
    n_dropped : int
        How many readings were missing.
    rnorm, kkt, converged
        As in `LeastSquaresFit`.
    """

    locations: Floats
    amplitudes: Floats
    fitted: Floats = field(repr=False)
    t: Floats = field(repr=False)
    y: Floats = field(repr=False)
    grid: Floats = field(repr=False)
    coef: Floats = field(repr=False)
    width: float
    n_dropped: int
    rnorm: float
    kkt: float
    converged: bool
    _peak: float = field(repr=False)

    def plot(self, ax: Any = None) -> Any:
        """Draw the readings, the fit, and a stem for each spike, scaled to the height it adds. Returns the axes."""
        if ax is None:
            ax = import_extra("matplotlib.pyplot", "plot").subplots()[1]
        order = np.argsort(self.t)
        ax.plot(self.t, self.y, ".", color="0.6", markersize=4, label="readings")
        ax.plot(self.t[order], self.fitted[order], color="C0", label="fit")
        ax.vlines(self.locations, 0, self.amplitudes * self._peak, color="C3", label="spikes")
        ax.set(xlabel="t", ylabel="y")
        ax.legend()
        return ax


def deconvolve_spikes(
    t: ArrayLike,
    y: ArrayLike,
    *,
    n_grid: int = 1000,
    width: float | None = None,
    kernel: str | _Kernel = "gaussian",
    weights: ArrayLike | None = None,
    tol: float = 1e-9,
    max_iter: int | None = None,
) -> Spikes:
    """Explain a signal as a sum of positive spikes, each blurred by the same kernel.

    Minimises ``sum_i w_i (y_i - sum_j c_j K((t_i - g_j) / width) / width)^2`` over ``c >= 0``, where the grid g is
    evenly spaced from the first reading to the last. Grid points deep in a gap, where the kernel is under 0.1% of its
    peak at every reading, get no spike.

    Parameters
    ----------
    t : array_like of shape (n,)
        The times, in any order and at any spacing.
    y : array_like of shape (n,)
        The readings. Those that are NaN or masked are dropped, and counted in ``n_dropped``.
    n_grid : int
        The number of grid points.
    width : float, optional
        In the units of t. The default is twice the median gap between the distinct times of the readings.
    kernel : {"gaussian", "exponential"} or callable
        K: the standard normal density, ``exp(-z)`` for ``z >= 0``, or a function from an array of z to an array.
        It is cut off where it has fallen to 1e-16 of its peak, so the design of a long signal is sparse.
    weights, tol, max_iter
        As for `nnls`.

    Returns
    -------
    Spikes
    """
    if np.asarray(t).dtype.kind in "mM":
        raise TypeError("t must hold numbers, not dates: pass (t - t[0]) / np.timedelta64(1, 'h') for hours")
    times = checks.floats("t", t, (None,))
    readings = _readings(y, len(times))
    present = ~np.isnan(readings)
    row_weights = checks.weights(weights, len(times))
    n_grid = checks.integer("n_grid", n_grid, 2)
    checks.fits_in_memory("the grid", 200.0 * n_grid, "lower n_grid")
    shape = kernel if callable(kernel) else _KERNELS[checks.choice("kernel", kernel, _KERNELS)]
    distinct = np.unique(times[present])
    if len(distinct) < 2:
        raise ValueError(f"y must have readings at two or more distinct times, but has them at {len(distinct)}")
    width = 2 * float(np.median(np.diff(distinct))) if width is None else checks.number("width", width, strict=True)
    grid, spacing = np.linspace(distinct[0], distinct[-1], n_grid, retstep=True)
    if spacing > 2 * width:
        advice = f"raise n_grid to {int(2 * (grid[-1] - grid[0]) / width)} or more"
        warnings.warn(
            f"grid points are {spacing / width:.3g} widths apart, so spikes are missed: {advice}", stacklevel=2
        )

    order = np.argsort(times, kind="stable")
    design, peak = _design(times[order], grid, width, shape)
    used = order[present[order]]
    observed = design if present.all() else design[np.flatnonzero(present[order])]
    allowed = _visible(observed, peak)
    if shape is _exponential:
        # Between two readings all grid points have the same shape, and the last needs the least amplitude.
        allowed &= np.diff(np.searchsorted(distinct, grid - _ONSET * width), append=-1) != 0
    upper = np.where(allowed, np.inf, 0)
    fit = bvls(observed, readings[used], 0, upper, weights=row_weights[used], tol=tol, max_iter=max_iter)
    fitted = np.empty(len(times))
    fitted[order] = design @ fit.x
    locations, amplitudes = _merge_neighbours(grid, fit.x)
    certificate = (fit.rnorm, fit.kkt, fit.converged)
    return Spikes(
        locations, amplitudes, fitted, times, readings, grid, fit.x, width, len(times) - len(used), *certificate, peak
    )


def _readings(y: Any, n: int) -> Floats:
    """A float64 copy with NaN for what is missing."""
    readings = np.array(checks.real_array("y", np.ma.getdata(y) if np.ma.isMaskedArray(y) else y), dtype=np.float64)
    if readings.shape != (n,):
        raise ValueError(f"y must have shape ({n},), like t, but has shape {readings.shape}")
    if np.ma.isMaskedArray(y):
        readings[np.ma.getmaskarray(y)] = np.nan
    checks.reject("y", readings, np.isinf(readings), "be finite, or NaN where it is missing")
    return readings


def _evaluate(kernel: _Kernel, z: Floats) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        return checks.floats("kernel(z)", kernel(z), z.shape)


def _support(kernel: _Kernel, span: float) -> tuple[float, float, float]:
    """The range of z, within ``span`` of 0, outside which the kernel is negligible; and its peak."""
    side = np.sinh(np.linspace(0, np.arcsinh(span), 4096)[1:])
    z = np.concatenate([-side[::-1], [0], side])
    sizes = np.abs(_evaluate(kernel, z))
    if not sizes.any():
        raise ValueError("kernel must not be zero everywhere")
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    padded = np.concatenate([[-np.inf], z, [np.inf]])
    return padded[kept[0]], padded[kept[-1] + 2], sizes.max()


def _design(times: Floats, grid: Floats, width: float, kernel: _Kernel) -> tuple[Any, float]:
    """The kernel of each grid point at the sorted times, and its peak."""
    before, after, peak = _support(kernel, (times[-1] - times[0]) / width)
    first: Indices = np.searchsorted(times, grid + before * width)
    counts = np.searchsorted(times, grid + after * width, side="right") - first
    starts = np.concatenate([[0], np.cumsum(counts)])
    checks.fits_in_memory("the design", 40.0 * starts[-1], "lower n_grid or width, or use a kernel with lighter tails")
    index_type: Any = np.int32 if max(starts[-1], len(times), len(grid)) < 2**31 else np.int64
    data, rows = np.empty(starts[-1]), np.empty(starts[-1], dtype=index_type)
    step = max(1, _CHUNK_ENTRIES // max(counts.max(), 1))
    for start in range(0, len(grid), step):
        part = slice(start, start + step)
        entries = slice(starts[start], starts[start] + counts[part].sum())
        rows[entries] = np.arange(entries.start, entries.stop) + np.repeat((first - starts[:-1])[part], counts[part])
        data[entries] = _evaluate(kernel, (times[rows[entries]] - np.repeat(grid[part], counts[part])) / width)
    data /= width
    design = sp.csc_array((data, rows, starts.astype(index_type)), shape=(len(times), len(grid)))
    dense = len(times) * len(grid) <= max(_DENSE_ENTRIES, 2 * len(data))
    return design.toarray(order="F") if dense else design, peak / width


def _visible(design: Any, peak: float) -> Mask:
    return np.ravel((abs(design) > _VISIBLE * peak).sum(axis=0)) > 0


def _merge_neighbours(grid: Floats, coef: Floats) -> tuple[Floats, Floats]:
    positive = np.flatnonzero(coef)
    spike = np.cumsum(np.diff(positive, prepend=-2) > 1) - 1
    amplitudes = np.bincount(spike, coef[positive]).astype(np.float64)
    return np.bincount(spike, grid[positive] * (coef[positive] / amplitudes[spike])).astype(np.float64), amplitudes
