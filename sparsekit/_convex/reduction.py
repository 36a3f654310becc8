"""The way from the caller's problem to the one that is solved, and back.

The solved problem is convex, in standard units, and has one *point* for each group of equal *rows*. A point has its
rows' total weight and their weighted mean of y, and their scatter about that mean is a constant in the objective.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from .._core.types import Floats, Indices, index_range, read_only
from .certificate import Iterate
from .compiled import SlopeSet
from .envelope import maximum
from .pairs import PairSet
from .problem import ConvexProblem, inner, row_dots
from .search import highest_planes, spatial_order
from .specification import SIGNS, ConvexSpecification, distinct_rows

# All of these are chosen by hand.
_AUTOMATIC_RHO = 1e-3  # times the mean weight and each column's variance
_CLOSEST_HALF_GAP = 1e-13  # in standard deviations, between distinct points of a single column
# The squares of the next three must be in range.
_SMALLEST_RIDGE = 1e-100
_LARGEST_RIDGE = 1e100
_SMALLEST_RESIDUAL = 1e-150


def _moments(values: Floats) -> tuple[Floats, Floats]:
    """Return the columns' means and standard deviations. A constant column has its value and exactly 0."""
    # Dividing by a power of two is exact, and keeps the squares in range.
    _, exponents = np.frexp(np.abs(values).max(axis=0))
    size = np.ldexp(0.5, exponents)
    centred = values / size - values[0] / size
    return (values[0] / size + centred.mean(axis=0)) * size, centred.std(axis=0) * size


def automatic_rho(spec: ConvexSpecification) -> Floats:
    """Return the penalty on each column that ``rho="auto"`` stands for."""
    first_rows, _ = distinct_rows(spec.X)
    _, deviations = _moments(spec.X[first_rows])
    return _AUTOMATIC_RHO * spec.weights.sum() / spec.copies.sum() * np.where(deviations > 0, deviations, 1.0) ** 2


def _merging_keys(spec: ConvexSpecification) -> Floats:
    """Return a key for each row, such that rows with equal keys share one value and one slope at the optimum."""
    if spec.X.shape[1] == 1:
        # The multiplier between two points grows as they close in, until float64 cannot hold its changes.
        order = np.argsort(spec.X[:, 0])
        centre, deviation = _moments(spec.X)
        is_apart = np.diff(spec.X[order, 0] / 2 - centre / 2) > _CLOSEST_HALF_GAP * deviation
        keys: Floats = np.zeros((len(order), 1))
        keys[order[1:], 0] = np.cumsum(is_apart)
        return keys
    if spec.has_one_radius:
        return spec.X
    # Repeats of a point that have different Lipschitz bounds can prefer different slopes.
    return np.column_stack([spec.X, spec.radii])


@contextmanager
def _in_range() -> Iterator[None]:
    """Turn a `FloatingPointError`, which NumPy is made to raise, into advice."""
    try:
        with np.errstate(over="raise", divide="raise", invalid="raise"):
            yield
    except FloatingPointError:
        raise ValueError("X, y, weights, rho and the bounds differ too much in size: rescale them") from None


class Reduction:
    """A reduction holds the ``problem`` to solve, and converts fits between its units and the caller's.

    ``rho`` is the penalty in the caller's units, and ``objective_unit`` is the caller's objective over the problem's.
    """

    def __init__(self, spec: ConvexSpecification) -> None:
        self._spec = spec
        first_rows, groups = distinct_rows(_merging_keys(spec))
        kept = index_range(len(first_rows))
        if spec.rho is not None and not spec.rho.any() and spec.has_one_radius:
            # A point with no weight and no penalty would only add an arbitrary plane.
            kept = np.flatnonzero(np.bincount(groups, spec.weights))

        self._x_centre, deviations = _moments(spec.X[first_rows[kept]])
        self._x_unit = np.where(deviations > 0, deviations, 1.0)
        if spec.X.shape[1] > 1:
            kept = kept[spatial_order(self._standardise(spec.X[first_rows[kept]]))]

        point_of_group = np.full(len(first_rows), -1)
        point_of_group[kept] = index_range(len(kept))
        self._first_rows = first_rows[kept]  # of each point
        self._point_of_row = point_of_group[groups]  # -1 for a row that is left out
        self._rows = np.flatnonzero(self._point_of_row >= 0)
        self._points_of_rows = self._point_of_row[self._rows]
        with _in_range():
            self._choose_units(deviations)
            self.rho = automatic_rho(spec) if spec.rho is None else spec.rho
            # An automatic rho that has underflowed to 0 is an error.
            self.problem = self._reduce(is_penalised=spec.rho is None or bool(spec.rho.any()))

    def problem_at(self, rho: Floats) -> ConvexProblem:
        """Return the problem with another penalty. All rows must have weight."""
        with _in_range():
            return replace(self.problem, ridge=self._ridge(rho, bool(rho.any())))

    def _standardise(self, X: Floats) -> Floats:
        return (X / 2 - self._x_centre / 2) / self._x_unit * 2  # Halved, the difference cannot overflow.

    def _totals(self, of_rows: Floats) -> Floats:
        """Return each point's sum over its rows."""
        totals = np.bincount(self._points_of_rows, of_rows[self._rows], len(self._first_rows))
        return totals.astype(np.float64, copy=False)

    def _choose_units(self, deviations: Floats) -> None:
        """Set the units of the weights and of y, and express each row in them. ``deviations`` are the columns'."""
        spec = self._spec
        self._weight_unit = self._totals(spec.weights).mean()
        self._row_weights = spec.weights / self._weight_unit

        origin = spec.y[spec.weights.argmax()]  # so that a constant y has exactly its value as its mean
        self._y_centre = origin + np.average(spec.y - origin, weights=self._row_weights)
        residuals = np.where(spec.weights > 0, spec.y - self._y_centre, 0)
        if 0 < np.abs(residuals).max() < _SMALLEST_RESIDUAL:
            raise FloatingPointError
        y_deviation = np.sqrt(np.average(residuals**2, weights=self._row_weights))
        # Bounds that exclude a zero slope may force the fit to vary more than y does.
        forced_deviation = np.abs(np.clip(0, spec.lower, spec.upper) * deviations).max()
        size = max(y_deviation, forced_deviation) or 1.0
        self._y_unit = SIGNS[spec.shape] * size  # A negative unit makes a concave problem convex.
        self._row_y = residuals / self._y_unit

        self._multiplier_unit = self._weight_unit * size
        self.objective_unit = self._multiplier_unit * size

    def _ridge(self, rho: Floats, is_penalised: bool) -> Floats:
        ridge = np.outer(self._totals(self._spec.copies), rho / self._x_unit**2 / self._weight_unit)
        if is_penalised and not _SMALLEST_RIDGE < ridge.min() <= ridge.max() < _LARGEST_RIDGE:
            raise FloatingPointError
        return read_only(ridge)

    def _slope_set(self) -> SlopeSet:
        """Return the allowed slopes in standard units. A point has the least of its rows' radii."""
        spec = self._spec
        lower, upper = np.sort(np.array([spec.lower, spec.upper]) * self._x_unit / self._y_unit, axis=0)
        least_unit = self._x_unit.min()
        radii = np.full(len(self._first_rows), np.inf)
        np.minimum.at(radii, self._points_of_rows, spec.radii[self._rows] * least_unit / abs(self._y_unit))
        return SlopeSet(lower, upper, least_unit / self._x_unit, radii, spec.norm)

    def _reduce(self, is_penalised: bool) -> ConvexProblem:
        weights = self._totals(self._row_weights)
        y = self._totals(self._row_weights * self._row_y) / np.where(weights > 0, weights, 1)
        scatter = self._row_y[self._rows] - y[self._points_of_rows]
        return ConvexProblem(
            points=read_only(self._standardise(self._spec.X[self._first_rows])),
            y=read_only(y),
            weights=read_only(weights),
            ridge=self._ridge(self.rho, is_penalised),
            allowed=self._slope_set(),
            constant=inner(self._row_weights[self._rows] * scatter, scatter) / 2,
        )

    def as_iterate(self, values: Floats, slopes: Floats, multipliers: sp.csr_array) -> Iterate:
        """Return an earlier fit to the same rows, given in the caller's units, as an iterate."""
        n = self.problem.n
        entries = multipliers.tocoo()
        planes = self._point_of_row[entries.row]
        targets = self._point_of_row[entries.col]
        is_pair = (planes != targets) & (planes >= 0) & (targets >= 0) & (entries.data > 0)
        codes, places = np.unique(planes[is_pair] * n + targets[is_pair], return_inverse=True)
        merged = np.bincount(places, entries.data[is_pair], len(codes))
        return Iterate(
            values=(values[self._first_rows] - self._y_centre) / self._y_unit,
            slopes=slopes[self._first_rows] * self._x_unit / self._y_unit,
            pairs=PairSet.of(self.problem.points, codes // n, codes % n, merged / self._multiplier_unit),
        )

    def _intercepts(self, fit: Iterate) -> Floats:
        return fit.values - row_dots(self.problem.points, fit.slopes)

    def planes(self, fit: Iterate) -> tuple[Floats, Floats]:
        """Return the value and slope of each of the caller's rows. A row that was left out takes the highest plane."""
        spec = self._spec
        planes = self._point_of_row.copy()
        values = fit.values[planes]
        if len(self._rows) < len(planes):
            left_out = np.flatnonzero(planes < 0)
            queries = self._standardise(spec.X[left_out])
            intercepts = self._intercepts(fit)
            highest = highest_planes(queries, fit.slopes, intercepts)
            planes[left_out] = highest
            values[left_out] = intercepts[highest] + row_dots(queries, fit.slopes[highest])
        slopes = np.clip(fit.slopes[planes] * self._y_unit / self._x_unit, spec.lower, spec.upper)
        return self._y_centre + self._y_unit * values, slopes

    def predict(self, fit: Iterate, X: Floats) -> Floats:
        """Return the fitted function at the rows of X. Both are in the caller's units."""
        return self._y_centre + self._y_unit * maximum(self._standardise(X), fit.slopes, self._intercepts(fit))

    def multipliers(self, pairs: PairSet) -> sp.csr_array:
        """Return multipliers for the caller's rows that have the same dual objective.

        The rows of a point share its plane's pairs, and each pair's target is the first row of that point.
        """
        n_rows = len(self._spec.y)
        n_points = self.problem.n
        target_rows = self._first_rows[pairs.targets]
        by_point = sp.csr_array((pairs.multipliers, target_rows, pairs.starts), shape=(n_points, n_rows))
        shares = self._spec.copies[self._rows] / self._totals(self._spec.copies)[self._points_of_rows]
        result = sp.csr_array((shares, (self._rows, self._points_of_rows)), shape=(n_rows, n_points)) @ by_point
        if len(self._rows) > n_points:
            result = result + self._within_points(pairs, result)
        result.eliminate_zeros()
        result.sort_indices()
        return result * self._multiplier_unit

    def _within_points(self, pairs: PairSet, between_points: sp.csr_array) -> sp.csr_array:
        """Return the multipliers between each repeated row and its point's first that make its value stationary."""
        rows = self._rows
        points = self._points_of_rows
        first_rows = self._first_rows[points]
        weights = self._row_weights[rows]
        totals = self.problem.weights[points]
        wanted = weights * (self._row_y[rows] - self.problem.y[points])
        wanted += pairs.value_gradient()[points] * weights / np.where(totals > 0, totals, 1)
        flows = np.where(rows == first_rows, 0, wanted - between_points.sum(axis=1)[rows])
        planes: Indices = np.where(flows > 0, rows, first_rows)
        targets: Indices = np.where(flows > 0, first_rows, rows)
        return sp.csr_array((np.abs(flows), (planes, targets)), shape=between_points.shape)
