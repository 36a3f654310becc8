"""The two ways to fit spikes on a grid: through a design matrix, or by pooling if the kernel is exponential."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dtbtrs

from .._core.types import Floats, Indices, Mask
from .._least_squares.bounded import solve_bounded
from .._least_squares.design import Design, column_norms, lengths
from .._least_squares.problem import ColumnFits
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator
from .compiled import pool_jumps
from .kernels import ONSET, VISIBLE, Kernel, build_design


@dataclass
class Sample:
    """The readings that are present, in order of time."""

    t: Floats
    y: Floats
    weights: Floats

    def centred(self, baseline: float) -> tuple[float, Floats, float]:
        """The baseline, or the mean if that is NaN; the readings less it; and their root mean square, or else 1."""
        shares = self.weights / self.weights.sum()
        level = float(self.y[0] + shares @ (self.y - self.y[0])) if math.isnan(baseline) else baseline
        return level, self.y - level, float(lengths((self.y - level) * np.sqrt(shares))) or 1.0


class Blur(Protocol):
    peak: float

    def typical_norm(self) -> float:
        """The root mean square of the weighted norms of the columns that may be used."""

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        """The coefficients, and the baseline, which is free if given as NaN."""

    def signal(self, coef: Floats) -> Floats:
        """At all the sorted times, with readings or without."""


class MatrixBlur:
    def __init__(
        self,
        times: Floats,
        present: Mask,
        sample: Sample,
        grid: Floats,
        width: float,
        kernel: Kernel,
        tol: float,
        steps: int,
    ) -> None:
        self._sample, self._tol, self._steps = sample, tol, steps
        self._columns, self.peak = build_design(times, grid, width, kernel)
        self._observed = self._columns if present.all() else self._columns[np.flatnonzero(present)]
        self._allowed = (abs(self._observed) > VISIBLE * self.peak).T @ sample.weights > 0
        matrix = Operator(as_matrix(self._observed, "A"))
        self._norms, estimated = column_norms(matrix, sample.weights)
        self._design = Design(matrix, sample.weights, self._norms, estimated)

    def typical_norm(self) -> float:
        return float(lengths(self._norms[self._allowed])) / math.sqrt(self._allowed.sum() or 1)

    def signal(self, coef: Floats) -> Floats:
        return self._columns @ coef

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        level, y, spread = self._sample.centred(baseline)
        bounds = np.zeros((len(self._allowed), 1)), np.where(self._allowed, np.inf, 0)[:, None]
        shares, last = self._sample.weights / self._sample.weights.sum(), list[ColumnFits]()

        def fit(shift: float, tol: float) -> float:
            """Solve for a baseline so many spreads from the level, and return the mean residual in the same units."""
            target, start = y - shift * spread, last[0].x if last else None
            b = self._design.weigh(target[:, None])
            last[:] = [solve_bounded(self._design, b, *bounds, start, tol, self._steps, sparsity)]
            return float(shares @ (target - self._observed @ last[0].x[:, 0])) / spread

        if not math.isnan(baseline):
            fit(0, self._tol)
            return last[0], level
        from scipy.optimize import brentq

        # A column of ones would spoil a banded design. The mean residual falls with the baseline, so find its zero.
        excess = cache(lambda shift: fit(shift, self._tol / 4))
        near, far = 0.0, 2 * excess(0.0)
        while abs(excess(near)) > self._tol / 100 and excess(near) * excess(far) > 0 and abs(far) < 1e6:
            near, far = far, 2 * far
        if excess(near) * excess(far) < 0:
            near = brentq(excess, near, far, xtol=self._tol / 100, disp=False)
        imbalance, solution = abs(fit(near, self._tol / 4)), last[0]
        solution.kkt = np.maximum(solution.kkt * math.hypot(1, near), imbalance)
        return solution, level + near * spread


class DecayBlur:
    """Each usable grid point owns the readings up to the next, and counts as one uneven frame."""

    def __init__(self, times: Floats, sample: Sample, grid: Floats, width: float) -> None:
        self._times, self._sample, self._width, self._size, self.peak = times, sample, width, len(grid), 1 / width
        first = np.searchsorted(sample.t, grid - ONSET * width)
        # Between two readings all grid points have the same shape, and the last needs the least amplitude.
        weighed = np.append(sample.t[sample.weights > 0], sample.t[-1])  # so the last grid point is always usable
        visible = weighed[np.searchsorted(weighed, grid - ONSET * width)] - grid < -math.log(VISIBLE) * width
        self._allowed = np.flatnonzero(visible & (np.diff(first, append=-1) != 0))
        self._onsets, self._first = grid[self._allowed], first[self._allowed]
        self._decays = self._decay(np.diff(self._onsets, append=np.inf))
        self._owners, self._shapes = self._locate(sample.t)
        self._squares = self._gather(self._shapes)

    def _decay(self, elapsed: Floats) -> Floats:
        with np.errstate(under="ignore", over="ignore"):
            return np.exp(-elapsed / self._width)

    def _locate(self, t: Floats) -> tuple[Indices, Floats]:
        """The last grid point up to each time, and what is left there of a unit jump."""
        owners = np.searchsorted(self._onsets - ONSET * self._width, t, side="right") - 1
        return owners, self._decay(np.where(owners >= 0, t - self._onsets[owners], np.inf))

    def _gather(self, values: Floats | float) -> Floats:
        return np.add.reduceat(self._sample.weights * self._shapes * values, self._first)

    def _norms(self) -> Floats:
        return np.sqrt(_accumulate(self._decays**2, self._squares, backward=True))

    def typical_norm(self) -> float:
        return float(np.sqrt(np.mean(self._norms() ** 2))) * self.peak

    def signal(self, coef: Floats) -> Floats:
        owners, shapes = (
            (self._owners, self._shapes) if len(self._times) == len(self._owners) else self._locate(self._times)
        )
        return _accumulate(self._decays, coef[self._allowed] * self.peak)[owners] * shapes

    def solve(self, baseline: float, sparsity: float) -> tuple[ColumnFits, float]:
        (level, y, spread), w, free = self._sample.centred(baseline), self._sample.weights, math.isnan(baseline)
        y, weight, cost = y / spread, float(w.sum()), min(sparsity * self._width / spread, 1e200)
        products, ones, squares = (part / weight for part in (self._gather(y), self._gather(1), self._squares))
        jumps, shift = pool_jumps(products, ones, squares, self._decays, float(w @ y) / weight, cost / weight, free)
        residual = y - shift - _accumulate(self._decays, jumps)[self._owners] * self._shapes
        pull, norms = _accumulate(self._decays, self._gather(residual), backward=True) - cost, self._norms()
        violations = np.where(jumps > 0, np.abs(pull), pull) / np.where(norms > 0, norms, np.inf)
        kkt = np.maximum(violations.max(initial=0) / math.sqrt(weight), free * abs(w @ residual) / weight)
        coef = np.zeros((self._size, 1))
        coef[self._allowed, 0] = jumps * spread * self._width
        return ColumnFits(coef, np.sqrt([w @ residual**2]) * spread, np.array([kkt])), level + shift * spread


def _accumulate(decays: Floats, values: Floats, backward: bool = False) -> Floats:
    """``out[j + 1] = values[j + 1] + decays[j] * out[j]``, or the transpose of that."""
    band = np.ones((2, len(values)), order="F")
    band[1] = -decays
    return dtbtrs(band, values, uplo="L", trans="T" if backward else "N", diag="U")[0]
