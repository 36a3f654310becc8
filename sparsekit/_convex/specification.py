"""The caller's problem, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.types import Floats, Indices, read_only

SIGNS = {"convex": 1.0, "concave": -1.0}
_NEIGHBOURS = 5


@dataclass(frozen=True)
class Specification:
    X: Floats
    y: Floats
    weights: Floats
    copies: Floats  # how many times each row's slope is penalised
    shape: str
    rho: Floats | None  # for each column; None is "auto"
    lower: Floats
    upper: Floats
    radii: Floats
    norm: float
    feature_names: NDArray[Any] | None


def as_points(X: Any, n_columns: int | None = None) -> Floats:
    """X as an n x d array. A vector is one column."""
    if sp.issparse(X):
        checks.fits_in_memory("X as a dense array", 8.0 * np.prod(X.shape, dtype=float), "use fewer columns")
    array = checks.floats("X", X.toarray() if hasattr(X, "toarray") else X)
    if array.ndim == 1 and n_columns in (None, 1):
        array = array[:, None]
    if array.ndim != 2 or n_columns not in (None, array.shape[1]):
        raise ValueError(f"X must have shape (any, {n_columns or 'any'}), but has shape {array.shape}")
    return array


def column_names(X: Any) -> NDArray[Any] | None:
    names = getattr(X, "columns", None)
    named = names is not None and not callable(names) and all(isinstance(name, str) for name in names)
    return np.array(list(names), dtype=str) if named and names is not None else None


def distinct_rows(rows: Floats) -> tuple[Indices, Indices]:
    """One index for each distinct row, in lexicographic order, and each row's place among those."""
    order = np.lexsort(rows.T[::-1])
    ordered = rows[order]
    new = np.concatenate([[True], (ordered[1:] != ordered[:-1]).any(axis=1)])
    groups = np.empty(len(rows), np.intp)
    groups[order] = np.cumsum(new) - 1
    return order[new], groups


def _each(name: str, value: Any, count: int, *, infinite: bool = False) -> Floats:
    """One number for all, or ``count`` of them."""
    array = checks.floats(name, value, infinite=infinite)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must be a number or have shape ({count},), but has shape {array.shape}")
    return np.broadcast_to(array, count).copy()


def checked_rho(rho: Any, d: int) -> Floats | None:
    if isinstance(rho, str):
        checks.choice("rho, if not a number,", rho, ["auto"])
        return None
    if np.ndim(rho) == 0 and not isinstance(rho, np.ndarray):
        return np.full(d, checks.number("rho", rho))
    array = _each("rho", rho, d)
    checks.reject("rho", array, (array <= 0) & array.any(), "be positive for every column, or 0 for all")
    return array


def _box(monotone: Any, slope_bounds: Any, d: int) -> tuple[Floats, Floats]:
    try:
        lower, upper = (None, None) if slope_bounds is None else slope_bounds
    except (TypeError, ValueError):
        raise ValueError(f"slope_bounds must be a pair (lower, upper), not {slope_bounds!r}") from None
    lower = _each("slope_bounds[0]", -np.inf if lower is None else lower, d, infinite=True)
    upper = _each("slope_bounds[1]", np.inf if upper is None else upper, d, infinite=True)
    checks.reject(
        "slope_bounds[0]", lower, (lower > upper) | (lower == np.inf), "be below infinity and at most the upper bound"
    )
    checks.reject("slope_bounds[1]", upper, upper == -np.inf, "be above minus infinity")
    signs = _each("monotone", 0 if monotone is None else monotone, d)
    checks.reject("monotone", signs, ~np.isin(signs, (-1, 0, 1)), "be +1, -1 or 0")
    checks.reject("monotone", signs, (signs > 0) & (upper < 0) | (signs < 0) & (lower > 0), "agree with slope_bounds")
    return np.where(signs > 0, np.maximum(lower, 0), lower), np.where(signs < 0, np.minimum(upper, 0), upper)


def _neighbour_radii(X: Floats, y: Floats, weights: Floats, norm: float) -> Floats:
    """The median difference quotient between each point and its nearest neighbours, in the dual norm."""
    from scipy.spatial import KDTree

    first, groups = distinct_rows(X)
    totals = np.bincount(groups, weights)
    observed = totals > 0
    points, means = X[first[observed]], np.bincount(groups, weights * y)[observed] / totals[observed]
    radii = np.full(len(first), np.inf)
    if len(points) > 1:
        tree, ranks = KDTree(points), list(range(2, min(_NEIGHBOURS + 1, len(points)) + 1))
        dual = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}[norm]
        pieces = np.array_split(points, 1 + points.size * len(points) // 10**8)  # short enough for Ctrl-C
        distances, nearest = map(
            np.concatenate, zip(*(tree.query(piece, ranks, p=dual) for piece in pieces), strict=True)
        )
        if not (np.isfinite(distances) & (distances > 0)).all():
            raise ValueError("the distances between rows of X overflow or underflow: rescale X")
        radii[observed] = np.median(np.abs(means[nearest] - means[:, None]) / distances, axis=1)
        radii[~observed] = radii[observed].max()
    return radii[groups]


def specify(
    X: Any,
    y: Any,
    *,
    shape: str,
    rho: Any,
    monotone: Any,
    slope_bounds: Any,
    lipschitz: Any,
    lipschitz_norm: Any,
    weights: Any,
) -> Specification:
    names, X = column_names(X), as_points(X)
    n, d = X.shape
    if not X.size:
        raise ValueError(f"X must have at least one row and one column, but has shape {X.shape}")
    checks.fits_in_memory(f"a plane in {d} columns", 32.0 * d * d, "use fewer columns")
    y, weights = checks.floats("y", y, (n,)), checks.weights(weights, n)
    shape, rho = checks.choice("shape", shape, SIGNS), checked_rho(rho, d)
    norm = float(checks.choice("lipschitz_norm", lipschitz_norm, [1, 2, np.inf, "inf"]))
    lower, upper = _box(monotone, slope_bounds, d)
    least = np.linalg.norm(np.clip(0, lower, upper), norm)
    if isinstance(lipschitz, str):
        checks.choice("lipschitz, if not a number,", lipschitz, ["knn"])
        radii = np.maximum(_neighbour_radii(X, y, weights, norm), least)
    else:
        radii = _each("lipschitz", np.inf if lipschitz is None else lipschitz, n, infinite=True)
        checks.reject("lipschitz", radii, radii < 0, "not be negative")
        checks.reject("lipschitz", radii, radii < least, f"be at least {least:g} to agree with slope_bounds")
    return Specification(
        X=read_only(X),
        y=read_only(y),
        weights=read_only(weights),
        copies=read_only(np.ones(n)),
        shape=shape,
        rho=None if rho is None else read_only(rho),
        lower=read_only(lower),
        upper=read_only(upper),
        radii=read_only(radii),
        norm=norm,
        feature_names=names,
    )
