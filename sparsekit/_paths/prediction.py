"""Predictions from a path, at its own lambdas or between them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.errors import warn
from .._core.labels import encode_labels
from .._core.types import Floats, Indices, index_range
from .._design import as_fitted_design, suggesting_imputation, warn_of_row_order
from .._inputs import Coefficients, count_responses, shape_of
from ..matrix._internal import Operator
from .fields import PathFields

_SLACK = 1e-9  # a lambda may lie outside the grid by this share, which rounding explains
_LARGEST_LOG = 700  # whose exponential is still finite


def link(path: PathFields, X: Any, lam: ArrayLike | None, offset: ArrayLike | None) -> Floats:
    """Return the linear predictor of X's rows, with shape (n, lambdas) or (n, lambdas, K)."""
    matrix = Operator(as_fitted_design(X, path._layout, path.feature_names))
    n = matrix.shape[0]
    p, *responses = shape_of(path)
    if matrix.shape[1] != p:
        raise ValueError(f"X must have {p} columns, as in the fit, but has {matrix.shape[1]}")
    shift = 0.0 if offset is None else checks.offset(offset, (n, *responses))[:, None]
    coefs = path.coef_sparse
    intercept = path.intercept
    if lam is not None:
        shares = interpolation(path, lam)
        coefs = shares @ coefs
        intercept = shares @ intercept
    count = len(intercept)
    size = 16.0 * n * count * count_responses(path)
    checks.fits_in_memory(f"predicting {n} rows at {count} lambdas", size, "pass one lam")
    with suggesting_imputation():
        matrix.check_finite()
    warn_of_offset(path, X, offset)
    return matrix.combine(*coefficient_table(path, coefs)).reshape(n, count, *responses) + intercept + shift


def warn_of_offset(path: PathFields, X: Any, offset: ArrayLike | None) -> None:
    """Warn if a prediction lacks the offset that the fit had, or has one in another order than X's rows."""
    warn_of_row_order(X, offset=offset)
    if offset is None and path._had_offset:
        warn("offset", "the fit had an offset, and this prediction has none: pass these rows' offset, or offset=0")


def check_kind(path: PathFields, kind: str) -> None:
    """Refuse a kind of prediction that is unknown, or that the path's family does not have."""
    checks.choice("kind", kind, ("response", "link", "class"))
    if kind == "class" and path.classes is None:
        raise ValueError(f'kind="class" needs a family with classes, but this path has {path.family!r}')


def finish(path: PathFields, eta: Floats, lam: ArrayLike | None, kind: str) -> NDArray[Any]:
    """Turn what `link` gave into a prediction of that kind. For a single ``lam`` the axis of lambdas is dropped."""
    is_single = lam is not None and np.ndim(lam) == 0
    return from_link(path, eta[:, 0] if is_single else eta, kind)


def from_link(path: PathFields, eta: Floats, kind: str) -> NDArray[Any]:
    """Return a prediction of that kind from a linear predictor, whose last axis has any responses."""
    if kind == "link":
        return eta
    if kind == "class" and path.classes is not None:
        likeliest = eta.argmax(axis=-1) if path.intercept.ndim == 2 else (eta > 0).astype(np.intp)
        return path.classes[likeliest]
    return path.family.inverse_link(eta)


def coef_at(path: PathFields, lam: float) -> tuple[Floats, Floats]:
    """Return the dense coefficients and the intercept at one lambda."""
    shares = interpolation(path, checks.number("lam", lam))
    return (shares @ path.coef_sparse).toarray().reshape(shape_of(path)), (shares @ path.intercept)[0]


def interpolation(path: PathFields, lam: ArrayLike) -> sp.csr_array:
    """Return a sparse matrix with a row for each of ``lam``, which has the shares of the two fits around it."""
    if isinstance(lam, str):
        raise TypeError(f"lam must be a number, not {lam!r}: a path has not chosen one, but cv_grpnet's result has")
    wanted = checks.floats("lam", lam)
    if wanted.ndim > 1:
        raise ValueError(f"lam must be a number or a sequence of them, but has shape {wanted.shape}")
    grid = path.lambdas
    # Above a first fit with no penalised group, the solution no longer changes.
    highest = np.inf if grid[0] >= path._null_above * (1 - _SLACK) else grid[0] * (1 + _SLACK)
    outside = (wanted > highest) | (wanted < grid[-1] * (1 - _SLACK))
    checks.reject("lam", wanted, outside, f"lie within the fitted lambdas, {grid[-1]:.6g} to {grid[0]:.6g}")
    place = np.interp(-wanted.ravel(), -grid, index_range(len(grid)))
    above = place.astype(np.intp)
    share_below = place % 1
    below = above + (share_below > 0)
    rows = np.tile(index_range(len(place)), 2)
    shares = np.append(1 - share_below, share_below)
    return sp.csr_array((shares, (rows, np.append(above, below))), shape=(len(place), len(grid)))


def coefficient_table(fits: Coefficients, coefs: sp.csr_array) -> tuple[Indices, Floats]:
    """Return the columns that some rows of coefficients use, and for each a dense row of every lambda and response."""
    count = coefs.shape[0]
    K = count_responses(fits)
    used, places = np.unique(coefs.indices // K, return_inverse=True)
    table = np.zeros((len(used), count, K))
    table[places, index_range(count).repeat(np.diff(coefs.indptr)), coefs.indices % K] = coefs.data
    return used.astype(np.intp), table.reshape(len(used), count * K)


def survival(
    path: PathFields, X: Any, times: ArrayLike, lam: float, strata: ArrayLike | None, offset: ArrayLike | None
) -> Floats:
    """Return each row's probability of surviving beyond each of the times."""
    baseline = path._baseline
    if baseline is None:
        raise ValueError(f"survival needs a Cox path, but this one has {path.family!r}")
    at = checks.floats("times", np.atleast_1d(np.asarray(times)), (None,), infinite=True)
    eta = link(path, X, checks.number("lam", lam), offset)
    codes = _stratum_codes(baseline.strata, strata, len(eta))
    log_jumps = (interpolation(path, lam) @ baseline.log_jumps)[0]
    size = 24.0 * len(eta) * len(at)
    checks.fits_in_memory(f"survival of {len(eta)} rows at {len(at)} times", size, "take some rows at a time")
    curves = np.empty((len(eta), len(at)))
    for code in np.unique(codes):
        own = slice(*np.searchsorted(baseline.time_strata, [code, code + 1]))
        log_hazards = np.append(-np.inf, np.logaddexp.accumulate(log_jumps[own]))
        at_times = log_hazards[np.searchsorted(baseline.times[own], at, side="right")]
        curves[codes == code] = np.exp(-np.exp(np.minimum(eta[codes == code] + at_times, _LARGEST_LOG)))
    return curves


def _stratum_codes(fitted: NDArray[Any] | None, strata: ArrayLike | None, n: int) -> Indices:
    """Return each row's place among the ``fitted`` strata, which are None if the fit had none."""
    checks.not_a_name("strata", strata)
    if fitted is None:
        if strata is not None:
            raise ValueError("strata must not be given: the fit had no strata")
        return np.zeros(n, np.intp)
    if strata is None:
        raise ValueError("strata must be given: the fit had strata")
    labels, codes = encode_labels("strata", strata)
    if len(codes) != n:
        raise ValueError(f"strata must have shape ({n},), but has shape {codes.shape}")
    known = {label: code for code, label in enumerate(fitted.tolist())}
    translated = np.array([known.get(label, -1) for label in labels.tolist()], np.intp)[codes]
    checks.reject("strata", labels[codes], translated < 0, "be among those of the fit")
    return translated
