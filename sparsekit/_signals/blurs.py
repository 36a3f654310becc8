"""The two ways to fit spikes on a grid: through a design matrix, or by pooling if the kernel is exponential."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg.lapack import dtbtrs

from .._core.types import Floats, Indices, Mask
from .._least_squares import ColumnFits, ScaledDesign, column_norms, lengths, solve_bounded
from ..matrix._internal import Operator, as_matrix
from .compiled import pool_jumps
from .kernels import ONSET, VISIBLE, Kernel, build_design

# These were chosen by hand. The search for a free baseline adds its own error, so it aims under the tolerance.
_SOLVE_MARGIN = 4
_BASELINE_MARGIN = 100
_MAX_SHIFT = 1e6  # spreads from the mean, beyond which no baseline is sought
_MAX_COST = 1e200  # allows no spike in readings of size 1, and cannot overflow


class CentredReadings(NamedTuple):
    """Readings y from which a level has been taken, and their weighted root mean square, or 1 if that is 0."""

    y: Floats
    level: float
    spread: float


@dataclass(frozen=True)
class PresentReadings:
    """The readings that are not missing, in order of time."""

    t: Floats
    y: Floats
    weights: Floats

    def centred(self, baseline: float) -> CentredReadings:
        """Return the readings less the baseline, or less their mean if that is NaN."""
        shares = self.weights / self.weights.sum()
        level = float(self.y[0] + shares @ (self.y - self.y[0])) if math.isnan(baseline) else baseline
        y = self.y - level
        return CentredReadings(y, level, float(lengths(y * np.sqrt(shares))) or 1.0)


class Blur(Protocol):
    """A kernel on a grid, with the readings that it is to fit. ``peak`` is the height of a spike of unit area."""

    peak: float

    def typical_norm(self) -> float:
        """Return the root mean square of the weighted norms of the columns that may be used."""

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        """Return the coefficients and the baseline, which is free if it is given as NaN."""

    def signal(self, coef: Floats) -> Floats:
        """Return the sum of the spikes at all the sorted times, with readings or without."""


class MatrixBlur:
    """Any kernel, as a non-negative least squares on its design. ``present`` marks the times that have readings."""

    def __init__(
        self,
        times: Floats,
        readings: PresentReadings,
        grid: Floats,
        width: float,
        *,
        present: Mask,
        kernel: Kernel,
        tol: float,
        steps: int,
    ) -> None:
        self._readings = readings
        self._tol = tol
        self._steps = steps
        self._columns, self.peak = build_design(times, grid, width, kernel)
        self._observed = self._columns if present.all() else self._columns[np.flatnonzero(present)]
        self._allowed = (abs(self._observed) > VISIBLE * self.peak).T @ readings.weights > 0
        matrix = Operator(as_matrix(self._observed, "A"))
        self._norms, estimated = column_norms(matrix, readings.weights)
        self._design = ScaledDesign(matrix, readings.weights, self._norms, estimated)
        self._lower = np.zeros((len(grid), 1))
        self._upper = np.where(self._allowed, np.inf, 0)[:, None]

    def typical_norm(self) -> float:
        return float(lengths(self._norms[self._allowed])) / math.sqrt(self._allowed.sum() or 1)

    def signal(self, coef: Floats) -> Floats:
        return self._columns @ coef

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        centred = self._readings.centred(baseline)
        if math.isnan(baseline):
            return self._solve_with_free_baseline(centred, sparsity)
        return self._fit(centred.y, sparsity, None, self._tol), centred.level

    def _fit(self, target: Floats, sparsity: float, start: Floats | None, tol: float) -> ColumnFits:
        b = self._design.weigh(target[:, None])
        return solve_bounded(self._design, b, self._lower, self._upper, start, tol, self._steps, cost=sparsity)

    def _solve_with_free_baseline(self, centred: CentredReadings, sparsity: float) -> tuple[ColumnFits, float]:
        """Find the baseline at which the mean residual is zero. That mean falls as the baseline rises.

        A column of ones would be simpler, but would spoil a banded design.
        """
        from scipy.optimize import brentq

        shares = self._readings.weights / self._readings.weights.sum()
        start: Floats | None = None

        def fit_at(shift: float) -> tuple[ColumnFits, float]:
            """Return the fit for a baseline so many spreads from the level, and its mean residual in spreads."""
            nonlocal start
            target = centred.y - shift * centred.spread
            fit = self._fit(target, sparsity, start, self._tol / _SOLVE_MARGIN)
            start = fit.x
            return fit, float(shares @ (target - self._observed @ fit.x[:, 0])) / centred.spread

        @cache
        def mean_residual(shift: float) -> float:
            return fit_at(shift)[1]

        accuracy = self._tol / _BASELINE_MARGIN
        near = 0.0
        far = 2 * mean_residual(near)
        while abs(mean_residual(near)) > accuracy:
            if not (mean_residual(near) * mean_residual(far) > 0 and abs(far) < _MAX_SHIFT):
                break
            near = far
            far = 2 * far
        shift = near
        if mean_residual(near) * mean_residual(far) < 0:
            shift = brentq(mean_residual, near, far, xtol=accuracy, disp=False)

        fit, imbalance = fit_at(shift)
        # The fit's violation is relative to its own target, which is larger than the centred readings by this factor.
        kkt = np.maximum(fit.kkt * math.hypot(1, shift), abs(imbalance))
        return ColumnFits(fit.x, fit.rnorm, kkt), centred.level + shift * centred.spread


class DecayBlur:
    """The exponential kernel, which needs no design.

    Each usable grid point owns the readings up to the next. With those it makes one uneven frame of the pooling solver.
    """

    def __init__(self, times: Floats, readings: PresentReadings, grid: Floats, width: float) -> None:
        self.peak = 1 / width
        self._times = times
        self._readings = readings
        self._width = width
        self._n_grid = len(grid)

        earliest = grid - ONSET * width
        first_reading = np.searchsorted(readings.t, earliest)
        # The last time is added so that the last grid point is always usable.
        weighed_times = np.append(readings.t[readings.weights > 0], readings.t[-1])
        is_visible = weighed_times[np.searchsorted(weighed_times, earliest)] - grid < -math.log(VISIBLE) * width
        # Between two readings all grid points have the same shape, and the last needs the least amplitude.
        is_last_in_gap = np.diff(first_reading, append=-1) != 0
        self._usable = np.flatnonzero(is_visible & is_last_in_gap)

        self._onsets = grid[self._usable]
        self._first_reading = first_reading[self._usable]
        self._decays = self._decay(np.diff(self._onsets, append=np.inf))
        self._owners, self._shapes = self._locate(readings.t)
        self._squares = self._sum_by_owner(self._shapes)

    def typical_norm(self) -> float:
        return float(np.sqrt(np.mean(self._norms() ** 2))) * self.peak

    def signal(self, coef: Floats) -> Floats:
        owners = self._owners
        shapes = self._shapes
        if len(self._times) != len(owners):
            owners, shapes = self._locate(self._times)
        return _accumulate(self._decays, coef[self._usable] * self.peak)[owners] * shapes

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        free_baseline = math.isnan(baseline)
        y, level, spread = self._readings.centred(baseline)
        y = y / spread
        weights = self._readings.weights
        weight = float(weights.sum())
        cost = min(sparsity * self._width / spread, _MAX_COST)
        jumps, shift = pool_jumps(
            self._sum_by_owner(y) / weight,
            self._sum_by_owner(1) / weight,
            self._squares / weight,
            self._decays,
            mean=float(weights @ y) / weight,
            sparsity=cost / weight,
            free_baseline=free_baseline,
        )

        residual = y - shift - _accumulate(self._decays, jumps)[self._owners] * self._shapes
        imbalance = abs(weights @ residual) / weight if free_baseline else 0.0
        kkt = np.maximum(self._violation(jumps, residual, cost) / math.sqrt(weight), imbalance)
        coef = np.zeros((self._n_grid, 1))
        coef[self._usable, 0] = jumps * spread * self._width
        rnorm = np.sqrt([weights @ residual**2]) * spread
        return ColumnFits(coef, rnorm, np.array([kkt])), level + shift * spread

    def _violation(self, jumps: Floats, residual: Floats, cost: float) -> float:
        """Return the largest violation of the jumps' optimality conditions, for unit columns."""
        excess = _accumulate(self._decays, self._sum_by_owner(residual), backward=True) - cost
        norms = self._norms()
        violations = np.where(jumps > 0, np.abs(excess), excess) / np.where(norms > 0, norms, np.inf)
        return float(violations.max(initial=0))

    def _decay(self, elapsed: Floats) -> Floats:
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(-elapsed / self._width)

    def _locate(self, t: Floats) -> tuple[Indices, Floats]:
        """Return the last usable grid point up to each time, and what is left then of a unit jump there."""
        owners = np.searchsorted(self._onsets - ONSET * self._width, t, side="right") - 1
        return owners, self._decay(np.where(owners >= 0, t - self._onsets[owners], np.inf))

    def _sum_by_owner(self, values: Floats | float) -> Floats:
        """Return the weighted product of each usable grid point's shape with the values at its own readings."""
        return np.add.reduceat(self._readings.weights * self._shapes * values, self._first_reading)

    def _norms(self) -> Floats:
        """Return the weighted norm of a unit jump at each usable grid point."""
        return np.sqrt(_accumulate(self._decays**2, self._squares, backward=True))


def _accumulate(decays: Floats, values: Floats, backward: bool = False) -> Floats:
    """Return the solution of ``out[j + 1] = values[j + 1] + decays[j] * out[j]``, or of its transpose."""
    band = np.ones((2, len(values)), order="F")  # LAPACK's storage: the diagonal, and then the entries under it
    band[1] = -decays
    return dtbtrs(band, values, uplo="L", trans="T" if backward else "N", diag="U")[0]
