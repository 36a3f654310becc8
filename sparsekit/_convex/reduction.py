"""Between the caller's problem and the one that is solved: convex, with distinct points, in standard units."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, index_range, read_only
from .certificate import Iterate
from .compiled import SlopeSet
from .envelope import maximum
from .pairs import Pairs
from .problem import Problem, heights, inner
from .search import highest_planes, spatial_order
from .specification import SIGNS, Specification, distinct_rows

_AUTO_RHO = 1e-3


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """Means and standard deviations of columns. A constant column has its value and exactly 0."""
    size = np.ldexp(0.5, np.frexp(np.abs(values).max(axis=0))[1])
    centred = values / size - values[0] / size
    return (values[0] / size + centred.mean(axis=0)) * size, centred.std(axis=0) * size


def automatic_rho(spec: Specification) -> Floats:
    spread = _moments(spec.X[distinct_rows(spec.X)[0]])[1]
    return _AUTO_RHO * spec.weights.sum() / spec.copies.sum() * np.where(spread > 0, spread, 1.0) ** 2


def _sort_keys(spec: Specification) -> Floats:
    """Rows with equal keys share one value and one slope at the optimum."""
    if spec.X.shape[1] == 1:
        # The multiplier between two points grows as they close in, until float64 cannot hold its changes.
        order = np.argsort(spec.X[:, 0])
        centre, spread = _moments(spec.X)
        apart = np.diff(spec.X[order, 0] / 2 - centre / 2) > 1e-13 * spread
        keys: Floats = np.zeros((len(order), 1))
        keys[order[1:], 0] = np.cumsum(apart)
        return keys
    # Repeats of a point that have different Lipschitz bounds can prefer different slopes.
    return spec.X if spec.radii.min() == spec.radii.max() else np.column_stack([spec.X, spec.radii])


@contextmanager
def _in_range() -> Iterator[None]:
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except FloatingPointError:
        raise ValueError("X, y, weights, rho and the bounds differ too much in size: rescale them") from None


class Reduction:
    """``problem`` has one point for each group of equal rows; ``rho`` is the penalty in the caller's units."""

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        first, groups = distinct_rows(_sort_keys(spec))
        wanted = index_range(len(first))
        if spec.rho is not None and not spec.rho.any() and spec.radii.min() == spec.radii.max():
            # A point with no weight and no penalty would only add an arbitrary plane.
            wanted = np.flatnonzero(np.bincount(groups, spec.weights))
        self._centre, spread = _moments(spec.X[first[wanted]])
        self._spread = np.where(spread > 0, spread, 1.0)
        if spec.X.shape[1] > 1:
            wanted = wanted[spatial_order(self._standard(spec.X[first[wanted]]))]
        places = np.full(len(first), -1)
        places[wanted] = index_range(len(wanted))
        self._first, self._rows = first[wanted], np.flatnonzero(places[groups] >= 0)
        self._groups = places[groups[self._rows]]
        with _in_range():
            self.problem = self._reduce(spread)

    def penalise(self, rho: Floats) -> None:
        """Change the penalty, for rows that all have weight."""
        with _in_range():
            self.rho, self.problem = rho, replace(self.problem, ridge=self._ridge(rho, bool(rho.any())))

    def _ridge(self, rho: Floats, is_positive: bool) -> Floats:
        ridge = np.outer(self._totals(self._spec.copies), rho / self._spread**2 / self._mean_weight)
        if is_positive and not 1e-100 < ridge.min() <= ridge.max() < 1e100:
            raise FloatingPointError
        return read_only(ridge)

    def _standard(self, X: Floats) -> Floats:
        return (X / 2 - self._centre / 2) / self._spread * 2  # halved, so that the difference cannot overflow

    def _totals(self, of_rows: Floats) -> Floats:
        return np.bincount(self._groups, of_rows[self._rows], len(self._first)).astype(np.float64, copy=False)

    def _reduce(self, spread: Floats) -> Problem:
        spec, sign = self._spec, SIGNS[self._spec.shape]
        self._mean_weight = mean_weight = self._totals(spec.weights).mean()
        self._weights = spec.weights / mean_weight
        weights = self._totals(self._weights)
        origin = spec.y[spec.weights.argmax()]
        self._level = origin + np.average(spec.y - origin, weights=self._weights)
        residuals = np.where(spec.weights > 0, spec.y - self._level, 0)
        forced = np.abs(np.clip(0, spec.lower, spec.upper) * spread).max()
        self._scale = sign * (max(np.sqrt(np.average(residuals**2, weights=self._weights)), forced) or 1.0)
        self._y = residuals / self._scale
        y = self._totals(self._weights * self._y) / np.where(weights > 0, weights, 1)
        scatter = self._y[self._rows] - y[self._groups]
        self._price = mean_weight * abs(self._scale)
        self.objective_unit = self._price * abs(self._scale)
        if 0 < np.abs(residuals).max() < 1e-150:
            raise FloatingPointError

        self.rho = automatic_rho(spec) if spec.rho is None else spec.rho
        ridge = self._ridge(self.rho, spec.rho is None or bool(spec.rho.any()))
        lower, upper = np.sort(np.array([spec.lower, spec.upper]) * self._spread / self._scale, axis=0)
        radii = np.full(len(y), np.inf)
        np.minimum.at(radii, self._groups, spec.radii[self._rows] * self._spread.min() / abs(self._scale))
        allowed = SlopeSet(lower, upper, self._spread.min() / self._spread, radii, spec.norm)
        constant = inner(self._weights[self._rows] * scatter, scatter) / 2
        points = self._standard(spec.X[self._first])
        return Problem(read_only(points), read_only(y), read_only(weights), ridge, allowed, constant)

    def start(self, values: Floats, slopes: Floats, multipliers: sp.csr_array) -> Iterate:
        """An earlier fit with the same rows, as an iterate."""
        n = self.problem.n
        owners, entries = np.full(len(values), -1), multipliers.tocoo()
        owners[self._rows] = self._groups
        planes, targets = owners[entries.row], owners[entries.col]
        real = (planes != targets) & (planes >= 0) & (targets >= 0) & (entries.data > 0)
        codes, places = np.unique(planes[real] * n + targets[real], return_inverse=True)
        merged = np.bincount(places, entries.data[real], len(codes))
        pairs = Pairs.of(self.problem.points, codes // n, codes % n, merged / self._price)
        return Iterate(
            (values[self._first] - self._level) / self._scale, slopes[self._first] * self._spread / self._scale, pairs
        )

    def planes(self, fit: Iterate) -> tuple[Floats, Floats]:
        """The value and slope of each of the caller's rows."""
        spec, owners = self._spec, np.full(len(self._spec.y), -1)
        owners[self._rows] = self._groups
        values = fit.values[owners]
        if len(self._rows) < len(owners):
            rest = np.flatnonzero(owners < 0)
            points, levels = self._standard(spec.X[rest]), fit.values - heights(self.problem.points, fit.slopes)
            owners[rest] = highest_planes(points, fit.slopes, levels)
            values[rest] = levels[owners[rest]] + heights(points, fit.slopes[owners[rest]])
        slopes = np.clip(fit.slopes[owners] * self._scale / self._spread, spec.lower, spec.upper)
        return self._level + self._scale * values, slopes

    def predict(self, fit: Iterate, X: Floats) -> Floats:
        levels = fit.values - heights(self.problem.points, fit.slopes)
        return self._level + self._scale * maximum(self._standard(X), fit.slopes, levels)

    def multipliers(self, pairs: Pairs) -> sp.csr_array:
        """Multipliers for the caller's rows with the same dual objective.

        The rows of a group share its pairs, and settle their residuals with the group's first row.
        """
        rows, groups, n = self._rows, self._groups, len(self._spec.y)
        merged = sp.csr_array((pairs.multipliers, self._first[pairs.targets], pairs.starts), shape=(self.problem.n, n))
        shares = self._spec.copies[rows] / self._totals(self._spec.copies)[groups]
        result = sp.csr_array((shares, (rows, groups)), shape=(n, self.problem.n)) @ merged
        if len(rows) > self.problem.n:
            totals, first = self.problem.weights[groups], self._first[groups]
            wanted = self._weights[rows] * (self._y[rows] - self.problem.y[groups])
            wanted += pairs.shift()[groups] * self._weights[rows] / np.where(totals > 0, totals, 1)
            flows = np.where(rows == first, 0, wanted - result.sum(axis=1)[rows])
            ends: tuple[Indices, Indices] = np.where(flows > 0, rows, first), np.where(flows > 0, first, rows)
            result = result + sp.csr_array((np.abs(flows), ends), shape=(n, n))
        result.eliminate_zeros()
        result.sort_indices()
        return result * self._price
