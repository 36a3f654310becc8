"""Predictions from a path, at its own lambdas or between them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.errors import warn
from .._core.labels import encode_labels
from .._core.types import Floats, Indices, index_range
from .._design import as_fitted_design
from .._design.suspects import suggesting_imputation, warn_of_row_order
from ..matrix._operator import Operator


def link(path: Any, X: Any, lam: ArrayLike | None, offset: ArrayLike | None) -> Floats:
    matrix, (p, *tail) = Operator(as_fitted_design(X, path._layout, path.feature_names)), path._shape
    n, K = matrix.shape[0], tail[0] if tail else 1
    if matrix.shape[1] != p:
        raise ValueError(f"X must have {p} columns, as in the fit, but has {matrix.shape[1]}")
    shift = 0.0 if offset is None else checks.offset(offset, (n, *tail))[:, None]
    coefs, intercept = path.coef_sparse, path.intercept
    if lam is not None:
        blend = interpolation(path, lam)
        coefs, intercept = blend @ coefs, blend @ intercept
    count = len(intercept)
    checks.fits_in_memory(f"predicting {n} rows at {count} lambdas", 16.0 * n * count * K, "pass one lam")
    with suggesting_imputation():
        matrix.check_finite()
    warn_of_offset(path, X, offset)
    return matrix.combine(*coefficient_table(path, coefs)).reshape(n, count, *tail) + intercept + shift


def warn_of_offset(path: Any, X: Any, offset: ArrayLike | None) -> None:
    """Warn if a prediction lacks the offset that the fit had, or has one in another order than X's rows."""
    warn_of_row_order(X, offset=offset)
    if offset is None and path._had_offset:
        warn("offset", "the fit had an offset, and this prediction has none: pass these rows' offset, or offset=0")


def check_kind(path: Any, kind: str) -> None:
    checks.choice("kind", kind, ("response", "link", "class"))
    if kind == "class" and path.classes is None:
        raise ValueError(f'kind="class" needs a family with classes, but this path has {path.family!r}')


def from_link(path: Any, eta: Floats, kind: str) -> NDArray[Any]:
    if kind == "class" and path.classes is not None:
        return path.classes[eta.argmax(axis=-1) if path.intercept.ndim == 2 else (eta > 0).astype(np.intp)]
    return eta if kind == "link" else path.family.inverse_link(eta)


def interpolation(path: Any, lam: ArrayLike) -> Any:
    """A sparse matrix whose rows interpolate the fitted lambdas at ``lam``."""
    if isinstance(lam, str):
        raise TypeError(f"lam must be a number, not {lam!r}: a path has not chosen one, but cv_grpnet's result has")
    wanted, grid = checks.floats("lam", lam), path.lambdas
    if wanted.ndim > 1:
        raise ValueError(f"lam must be a number or a sequence of them, but has shape {wanted.shape}")
    # Above a first fit with no penalised group, the solution no longer changes.
    high = np.inf if grid[0] >= path._null_above * (1 - 1e-9) else grid[0] * (1 + 1e-9)
    outside = (wanted > high) | (wanted < grid[-1] * (1 - 1e-9))
    checks.reject("lam", wanted, outside, f"lie within the fitted lambdas, {grid[-1]:.6g} to {grid[0]:.6g}")
    place = np.interp(-wanted.ravel(), -grid, index_range(len(grid)))
    above, share = place.astype(np.intp), place % 1
    entries = (
        np.append(1 - share, share),
        (np.tile(index_range(len(place)), 2), np.append(above, above + (share > 0))),
    )
    return sp.csr_array(entries, shape=(len(place), len(grid)))


def coefficient_table(path: Any, coefs: Any) -> tuple[Indices, Floats]:
    """The columns that these rows of coefficients use, and a dense row of every lambda and response for each."""
    count, K = coefs.shape[0], path.intercept[0].size
    used, places = np.unique(coefs.indices // K, return_inverse=True)
    table = np.zeros((len(used), count, K))
    table[places, index_range(count).repeat(np.diff(coefs.indptr)), coefs.indices % K] = coefs.data
    return used.astype(np.intp), table.reshape(len(used), count * K)


def survival(
    path: Any, X: Any, times: ArrayLike, lam: float, strata: ArrayLike | None, offset: ArrayLike | None
) -> Floats:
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
        log_hazard = np.append(-np.inf, np.logaddexp.accumulate(log_jumps[own]))
        reached = log_hazard[np.searchsorted(baseline.times[own], at, side="right")]
        curves[codes == code] = np.exp(-np.exp(np.minimum(eta[codes == code] + reached, 700)))
    return curves


def _stratum_codes(fitted: NDArray[Any] | None, strata: ArrayLike | None, n: int) -> Indices:
    if (fitted is None) != (strata is None):
        raise ValueError(
            f"strata must {'not ' if fitted is None else ''}be given: the fit had {'no ' * (fitted is None)}strata"
        )
    if fitted is None:
        return np.zeros(n, np.intp)
    checks.not_a_name("strata", strata)
    labels, codes = encode_labels("strata", strata)
    if len(codes) != n:
        raise ValueError(f"strata must have shape ({n},), but has shape {codes.shape}")
    known = {label: code for code, label in enumerate(fitted.tolist())}
    translated = np.array([known.get(label, -1) for label in labels.tolist()], np.intp)[codes]
    checks.reject("strata", labels[codes], translated < 0, "be among those of the fit")
    return translated
