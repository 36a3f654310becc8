"""The caller's problem, checked."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.types import Floats, Indices, read_only

BoundsLike = tuple[ArrayLike | None, ArrayLike | None]

SIGNS = {"convex": 1.0, "concave": -1.0}
_DUAL_NORMS = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}
_NEIGHBOURS = 5  # for lipschitz="knn", as documented
_WORK_BETWEEN_INTERRUPTS = 10**8  # multiply-adds of a search for neighbours at its worst; chosen by hand


@dataclass(frozen=True)
class ConvexSpecification:
    """This is the problem in the caller's units, with read-only arrays. `specify` makes it."""

    X: Floats  # (n, d)
    y: Floats  # (n,)
    weights: Floats  # (n,)
    copies: Floats  # (n,): how many times each row's slope is penalised
    shape: str
    rho: Floats | None  # (d,), or None for "auto"
    lower: Floats  # (d,): the bounds on the slopes, including those of `monotone`
    upper: Floats
    radii: Floats  # (n,): the Lipschitz bounds, which are infinite where there is none
    radii_are_estimated: bool  # from neighbouring rows, for lipschitz="knn"
    norm: float  # that the radii bound
    feature_names: NDArray[np.str_] | None

    @property
    def has_one_radius(self) -> bool:
        return bool(self.radii.min() == self.radii.max())

    def take(self, rows: Indices) -> Self:
        """Return the problem for these rows, of which some must have weight. Estimated radii see no other row."""
        X = read_only(self.X[rows])
        y = read_only(self.y[rows])
        weights = read_only(self.weights[rows])
        if self.radii_are_estimated:
            least = _least_radius(self.lower, self.upper, self.norm)
            radii = np.maximum(_neighbour_radii(X, y, weights, self.norm), least)
        else:
            radii = self.radii[rows]
        return replace(self, X=X, y=y, weights=weights, copies=read_only(self.copies[rows]), radii=read_only(radii))


def as_points(X: Any, n_columns: int | None = None) -> Floats:
    """Return X as a checked (n, d) array. A vector is one column."""
    if sp.issparse(X):
        checks.fits_in_memory("X as a dense array", 8.0 * np.prod(X.shape, dtype=float), "use fewer columns")
    array = checks.floats("X", X.toarray() if hasattr(X, "toarray") else X)
    if array.ndim == 1 and n_columns in (None, 1):
        array = array[:, None]
    if array.ndim != 2 or n_columns not in (None, array.shape[1]):
        raise ValueError(f"X must have shape (any, {n_columns or 'any'}), but has shape {array.shape}")
    return array


def column_names(X: object) -> NDArray[np.str_] | None:
    """Return the column names of a data frame whose names are all strings, and otherwise None."""
    names = getattr(X, "columns", None)
    if names is None or callable(names) or not all(isinstance(name, str) for name in names):
        return None
    return np.array(list(names), dtype=str)


def distinct_rows(rows: Floats) -> tuple[Indices, Indices]:
    """Return one index for each distinct row, in lexicographic order, and each row's place among those."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    is_new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    groups = np.empty(len(rows), np.intp)
    groups[order] = np.cumsum(is_new) - 1
    return order[is_new], groups


def _one_for_each(name: str, value: ArrayLike, count: int, *, infinite: bool = False) -> Floats:
    """Return ``count`` checked numbers, given as one number for all or as one for each."""
    array = checks.floats(name, value, infinite=infinite)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be a number or have shape ({count},), but has shape {array.shape}")
    return np.broadcast_to(array, count).copy()


def _checked_rho(rho: ArrayLike, d: int) -> Floats | None:
    """Return the penalty on each column, or None for "auto"."""
    if isinstance(rho, str):
        checks.choice("rho, if not a number,", rho, ["auto"])
        return None
    if np.ndim(rho) == 0 and not isinstance(rho, np.ndarray):
        return np.full(d, checks.number("rho", rho))
    array = _one_for_each("rho", rho, d)
    if array.any():
        checks.reject("rho", array, array <= 0, "be positive for every column, or 0 for all")
    return array


def _checked_box(monotone: ArrayLike | None, slope_bounds: BoundsLike | None, d: int) -> tuple[Floats, Floats]:
    """Return the lower and upper bound on each column's slope that the two arguments set together."""
    try:
        given_lower, given_upper = (None, None) if slope_bounds is None else slope_bounds
    except (TypeError, ValueError):
        raise ValueError(f"slope_bounds must be a pair (lower, upper), not {slope_bounds!r}") from None
    lower = _one_for_each("slope_bounds[0]", -np.inf if given_lower is None else given_lower, d, infinite=True)
    upper = _one_for_each("slope_bounds[1]", np.inf if given_upper is None else given_upper, d, infinite=True)
    is_empty = (lower > upper) | (lower == np.inf)
    checks.reject("slope_bounds[0]", lower, is_empty, "be below infinity and at most the upper bound")
    checks.reject("slope_bounds[1]", upper, upper == -np.inf, "be above minus infinity")

    signs = _one_for_each("monotone", 0 if monotone is None else monotone, d)
    checks.reject("monotone", signs, ~np.isin(signs, (-1, 0, 1)), "be +1, -1 or 0")
    rises = signs > 0
    falls = signs < 0
    checks.reject("monotone", signs, (rises & (upper < 0)) | (falls & (lower > 0)), "agree with slope_bounds")
    return np.where(rises, np.maximum(lower, 0), lower), np.where(falls, np.minimum(upper, 0), upper)


def _least_radius(lower: Floats, upper: Floats, norm: float) -> float:
    """Return the norm of the flattest slope within the bounds."""
    return float(np.linalg.norm(np.clip(0, lower, upper), norm))


def _nearest_neighbours(points: Floats, norm: float) -> tuple[Floats, Indices]:
    """Return the distances from each of two or more distinct points to its nearest others, and their indices."""
    from scipy.spatial import KDTree

    tree = KDTree(points)
    ranks = list(range(2, min(_NEIGHBOURS + 1, len(points)) + 1))  # The nearest of all is the point itself.
    n_pieces = 1 + points.size * len(points) // _WORK_BETWEEN_INTERRUPTS
    answers = [tree.query(piece, ranks, p=norm) for piece in np.array_split(points, n_pieces)]
    distances = np.concatenate([distances for distances, _ in answers])
    nearest = np.concatenate([nearest for _, nearest in answers])
    if not (np.isfinite(distances) & (distances > 0)).all():
        raise ValueError("the distances between rows of X overflow or underflow: rescale X")
    return distances, nearest


def _neighbour_radii(X: Floats, y: Floats, weights: Floats, norm: float) -> Floats:
    """Return the median difference quotient between each row and its nearest neighbours, in the dual norm.

    Equal rows count as one point with their mean y. A point without weight takes the largest of the others' radii.
    """
    first_rows, groups = distinct_rows(X)
    totals = np.bincount(groups, weights)
    observed = totals > 0
    points = X[first_rows[observed]]
    means = np.bincount(groups, weights * y)[observed] / totals[observed]
    radii = np.full(len(first_rows), np.inf)
    if len(points) > 1:
        distances, nearest = _nearest_neighbours(points, _DUAL_NORMS[norm])
        radii[observed] = np.median(np.abs(means[nearest] - means[:, None]) / distances, axis=1)
        radii[~observed] = radii[observed].max()
    return radii[groups]


def specify(
    X: ArrayLike,
    y: ArrayLike,
    *,
    shape: str,
    rho: ArrayLike,
    monotone: ArrayLike | None,
    slope_bounds: BoundsLike | None,
    lipschitz: ArrayLike | None,
    lipschitz_norm: float,
    weights: ArrayLike | None,
) -> ConvexSpecification:
    """Return the problem that these arguments of `convex_regression` state, checked."""
    names = column_names(X)
    X = as_points(X)
    n, d = X.shape
    if not X.size:
        raise ValueError(f"X must have at least one row and one column, but has shape {X.shape}")
    checks.fits_in_memory(f"a plane in {d} columns", 32.0 * d * d, "use fewer columns")
    y = checks.floats("y", y, (n,))
    weights = checks.weights(weights, n)
    shape = checks.choice("shape", shape, SIGNS)
    column_rho = _checked_rho(rho, d)
    norm = float(checks.choice("lipschitz_norm", lipschitz_norm, [1, 2, np.inf, "inf"]))
    lower, upper = _checked_box(monotone, slope_bounds, d)
    least = _least_radius(lower, upper, norm)
    if isinstance(lipschitz, str):
        checks.choice("lipschitz, if not a number,", lipschitz, ["knn"])
        radii = np.maximum(_neighbour_radii(X, y, weights, norm), least)
    else:
        radii = _one_for_each("lipschitz", np.inf if lipschitz is None else lipschitz, n, infinite=True)
        checks.reject("lipschitz", radii, radii < 0, "not be negative")
        checks.reject("lipschitz", radii, radii < least, f"be at least {least:g} to agree with slope_bounds")
    return ConvexSpecification(
        X=read_only(X),
        y=read_only(y),
        weights=read_only(weights),
        copies=read_only(np.ones(n)),
        shape=shape,
        rho=None if column_rho is None else read_only(column_rho),
        lower=read_only(lower),
        upper=read_only(upper),
        radii=read_only(radii),
        radii_are_estimated=isinstance(lipschitz, str),
        norm=norm,
        feature_names=names,
    )
