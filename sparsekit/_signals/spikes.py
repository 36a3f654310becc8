"""Positive spike deconvolution."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.display.figures import axes_or_new
from .._core.errors import warn
from .._core.types import Floats, read_only
from .._least_squares import finish, labels, lengths, stopping
from . import readings
from .blurs import Blur, DecayBlur, MatrixBlur, PresentReadings
from .kernels import KERNELS, Kernel, exponential

# These were chosen by hand.
_GRID = 1000  # the least number of grid points, by default
_MAX_REFINEMENT = 100  # grid points for each reading, where they come in tight clusters
_GAP_SLACK = 0.01  # rounding in even times must not add a grid point, which would move the grid off them
_GAPS_IN_WIDTH = 2  # the default width, in median gaps between readings
_MAX_SPACING = 2  # widths between grid points, beyond which spikes are missed
_MIN_NOISE = 1e-4  # of the readings' standard deviation, since only a positive sparsity identifies a baseline

_NORMAL_QUARTILE = 0.6745  # the median of |z| for a standard normal z


@dataclass(frozen=True, eq=False)
class Spikes:
    """The result of `deconvolve_spikes`.

    Attributes
    ----------
    locations, amplitudes : ndarray
        One spike for each run of neighbouring grid points with positive coefficients, in order of time: their
        weighted mean and their sum. An amplitude is the area under its spike.
    fitted : ndarray
        The fitted signal at every ``t``, in the caller's order, also where the reading was missing. It includes the
        baseline.
    t, y : ndarray
        The data as given.
    grid, coef : ndarray
        The candidate locations and their coefficients.
    width, baseline, sparsity : float
        As given or chosen.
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
    baseline: float = 0.0
    sparsity: float = 0.0

    def plot(self, ax: Any = None) -> Any:
        """Draw the readings, the fit, and a stem for each spike, scaled to the height it adds. Returns the axes."""
        ax = axes_or_new(ax)
        order = np.argsort(self.t)
        ax.plot(self.t, self.y, ".", color="0.6", markersize=4, label="readings")
        ax.plot(self.t[order], self.fitted[order], color="C0", label="fit")
        tops = self.baseline + self.amplitudes * self._peak
        ax.vlines(self.locations, self.baseline, tops, color="C3", label="spikes")
        ax.set(xlabel="t", ylabel="y")
        ax.legend()
        return ax


def deconvolve_spikes(
    t: ArrayLike,
    y: ArrayLike,
    *,
    n_grid: int | None = None,
    width: float | None = None,
    kernel: str | Kernel = "gaussian",
    baseline: float | Literal["auto"] = 0.0,
    sparsity: float | Literal["auto"] = 0.0,
    weights: ArrayLike | None = None,
    tol: float = 1e-9,
    max_iter: int | None = None,
) -> Spikes:
    """Explain a signal as a sum of positive spikes, each blurred by the same kernel.

    Minimises ``sum_i w_i (y_i - baseline - sum_j c_j K((t_i - g_j) / width) / width)^2 / 2 + sparsity * sum_j c_j``
    over ``c >= 0``, where the grid g is evenly spaced from the first reading to the last. Grid points deep in a gap,
    where the kernel is under 0.1% of its peak at every reading, get no spike.

    Parameters
    ----------
    t : array_like of shape (n,)
        The times, in any order and at any spacing.
    y : array_like of shape (n,)
        The readings. Those that are NaN or masked are dropped, and counted in ``n_dropped``.
    n_grid : int, optional
        The number of grid points. The default is 1000 for up to 1000 readings. For more, the points are at most the
        median gap between readings apart.
    width : float, optional
        In the units of t. The default is twice the median gap between the distinct times of the readings.
    kernel : {"gaussian", "exponential"} or callable
        K: the standard normal density, ``exp(-z)`` for ``z >= 0``, or a function from an array of z to an array.
        It is cut off where it has fallen to 1e-16 of its peak, so the design of a long signal is sparse. The
        exponential kernel needs no design, and takes linear time.
    baseline : float or "auto"
        "auto" fits a constant of either sign, which needs a sparsity above 0.
    sparsity : float or "auto"
        "auto" is ``sqrt(2 log n)`` times the noise times the root mean square norm of the grid points' kernels, which
        noise alone is unlikely to overcome. The noise is estimated from how far readings lie from their neighbours.
        For the exponential kernel, n is then divided by the number of positive coefficients, and the fit repeated.
    weights, tol, max_iter
        As for `nnls`.

    Returns
    -------
    Spikes
    """
    if np.asarray(t).dtype.kind in "mM":
        raise TypeError("t must hold numbers, not dates: pass (t - t[0]) / np.timedelta64(1, 'h') for hours")
    times = checks.floats("t", t, (None,))
    values = readings.readings(y)
    if values.shape != times.shape:
        raise ValueError(f"y must have shape {times.shape}, like t, but has shape {values.shape}")
    row_weights = checks.weights(weights, len(times))
    level = readings.number_or_auto("baseline", baseline, -math.inf)
    penalty = readings.number_or_auto("sparsity", sparsity)
    readings.check_identified(math.isnan(level), penalty == 0)
    function = kernel if callable(kernel) else KERNELS[checks.choice("kernel", kernel, KERNELS)]
    order = np.argsort(times, kind="stable")
    present = ~np.isnan(values[order])
    used = order[present]
    sample = PresentReadings(read_only(times[used]), read_only(values[used]), read_only(row_weights[used]))
    grid, width = _grid(sample.t, n_grid, width)
    checks.weights(sample.weights, len(used), "weights of the readings that are present")
    tol, steps = stopping(tol, max_iter, len(grid))
    labels.warn_of_rows(t=t, y=y, weights=weights)

    blur: Blur
    if function is exponential:
        blur = DecayBlur(times[order], sample, grid, width)
    else:
        blur = MatrixBlur(times[order], sample, grid, width, present=present, kernel=function, tol=tol, steps=steps)
    if math.isnan(penalty):
        penalty = _choose_sparsity(blur, sample, level, many_spikes=function is exponential)
    solution, level = blur.solve(level, penalty)
    fit = finish(solution, grid.shape, tol)

    fitted = np.empty(len(times))
    fitted[order] = level + blur.signal(fit.x)
    locations, amplitudes = _merge_neighbours(grid, fit.x)
    return Spikes(
        locations=locations,
        amplitudes=amplitudes,
        fitted=fitted,
        t=times,
        y=values,
        grid=grid,
        coef=fit.x,
        width=width,
        n_dropped=len(times) - len(used),
        rnorm=fit.rnorm,
        kkt=fit.kkt,
        converged=fit.converged,
        _peak=blur.peak,
        baseline=level,
        sparsity=penalty,
    )


def _grid(times: Floats, n_grid: int | None, width: float | None) -> tuple[Floats, float]:
    """Return the grid and the width, for the sorted times of the readings. Warn if the grid is too coarse."""
    gaps = np.diff(times)
    gaps = gaps[gaps > 0]
    if not gaps.size:
        raise ValueError(f"y must have readings at two or more distinct times, but has them at {min(len(times), 1)}")
    span = float(times[-1] - times[0])
    gap = float(np.median(gaps))
    width = _GAPS_IN_WIDTH * gap if width is None else checks.number("width", width, strict=True)
    if n_grid is None and len(times) <= _GRID:
        n_grid = _GRID
    elif n_grid is None:
        intervals = math.ceil(min(span / gap, _MAX_REFINEMENT * len(gaps)) - _GAP_SLACK)
        n_grid = max(intervals + 1, len(gaps) + 1, _GRID)
    n_grid = checks.integer("n_grid", n_grid, 2)
    checks.fits_in_memory("the grid", 200.0 * n_grid, "lower n_grid")
    grid, spacing = np.linspace(times[0], times[-1], n_grid, retstep=True)
    if spacing > _MAX_SPACING * width:
        advice = f"raise n_grid to {int(2 * span / width)} or more"  # two points for each width
        warn("coarse grid", f"grid points are {spacing / width:.3g} widths apart, so spikes are missed: {advice}")
    return grid, width


def _choose_sparsity(blur: Blur, sample: PresentReadings, baseline: float, many_spikes: bool) -> float:
    """Return a sparsity that noise alone is unlikely to overcome at any of the n readings.

    Among ``many_spikes``, a few false ones do less harm than a bias, so n is divided by the number that a fit finds.
    """
    n = len(sample.y)
    unit = _noise(sample) * blur.typical_norm()
    sparsity = math.sqrt(2 * math.log(n)) * unit
    if not many_spikes:
        return sparsity
    pilot, _ = blur.solve(baseline, sparsity)
    found = max(int(np.count_nonzero(pilot.x)), 1)
    return math.sqrt(2 * math.log(max(n / found, 2))) * unit


def _noise(sample: PresentReadings) -> float:
    """Return the noise at unit weight, from the median distance of a reading to the line through its neighbours."""
    t, y, w = (values[sample.weights > 0] for values in (sample.t, sample.y, sample.weights))
    spread = float(lengths((y - np.average(y, weights=w)) * np.sqrt(w))) / math.sqrt(len(y))
    if len(y) < 3:
        return spread
    span = t[2:] - t[:-2]
    share = np.divide(t[1:-1] - t[:-2], span, out=np.full(len(span), 0.5), where=span > 0)
    distances = np.abs(y[1:-1] - y[:-2] - share * (y[2:] - y[:-2]))
    distances /= np.sqrt(1 / w[1:-1] + (1 - share) ** 2 / w[:-2] + share**2 / w[2:])
    return max(float(np.median(distances)) / _NORMAL_QUARTILE, _MIN_NOISE * spread)


def _merge_neighbours(grid: Floats, coef: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean location and the sum of each run of positive coefficients."""
    positive = np.flatnonzero(coef)
    starts_run = np.diff(positive, prepend=-2) > 1
    spike = np.cumsum(starts_run) - 1
    amplitudes = np.bincount(spike, coef[positive]).astype(np.float64)
    locations = np.bincount(spike, grid[positive] * (coef[positive] / amplitudes[spike])).astype(np.float64)
    return locations, amplitudes
