"""From the arguments of a front end, checked, to a fit that is ready to walk its path."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._core import checks, threads
from .._core.groups import Groups
from .._core.types import Floats, index_range, read_only
from .._design import as_design, formula_of, layout_of, resolve_names
from .._design.suspects import suggesting_imputation, warn_of_row_order, warn_of_units
from .._solver.problem import DataProblem, GramProblem
from ..families import Cox, Family
from ..families._base import by_response
from ..families._response import Response
from ..matrix import Matrix
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator
from ..matrix._scaling import Scaling
from ..penalties import Adaptive, SparseGroup
from ..penalties._base import Penalty, Terms
from ..penalties._group_lasso import GroupLassoTerms
from ..penalties._names import as_penalty, for_columns, lay_out
from . import adaptive
from .criteria.observations import Observations
from .fit import Fit
from .levels.flat import FlatDirections
from .orthonormal import find_basis
from .settings import Settings


def read_design(X: Any, given: Mapping[str, Any]) -> Matrix:
    """X as a matrix, read as any of the arguments of `grpnet` say."""
    return as_design(X, **{name: given[name] for name in ("formula", "missing", "unseen", "weights") if name in given})


def start_on_rows(X: Any, y: Any, family: Family, given: Mapping[str, Any]) -> Fit:
    """``given`` has every keyword argument of `grpnet`."""
    settings, matrix, penalty = Settings.among(given), read_design(X, given), as_penalty(given["penalty"])
    labels, omega, constraints = resolve_names(matrix, given["groups"], penalty.weights, given["constraints"])
    intercept = checks.flag("intercept", given["intercept"])
    if (formula := formula_of(matrix)) is not None:
        intercept = intercept and formula.has_intercept
    standardize, penalty = (
        _checked_standardize(given["standardize"], penalty, constraints),
        _for_columns(penalty, matrix),
    )
    n, p = matrix.shape
    if n == 0 or p == 0:
        raise ValueError(f"X must have at least one row and one column, but has shape {matrix.shape}")
    response = Response(family, y, n)
    shape, intercept = (p, *response.eta_shape[1:]), intercept and not response.traits.is_shift_invariant
    weights = checks.weights(given["weights"], n)
    weights /= (largest := float(weights.max()))
    weights /= (total := float(weights.sum()))
    offset = (
        np.zeros(response.eta_shape) if given["offset"] is None else checks.offset(given["offset"], response.eta_shape)
    )
    weights, offset = read_only(weights), read_only(offset)
    response.check_support(weights)
    groups = Groups(matrix.groups if labels is None else labels, omega, p, response.K, family.grouped)
    terms = _checked_terms(penalty, groups, given["l1_ratio"], constraints, settings)
    settings.check_warm_start(shape)
    loss = response.loss(weights)
    if settings.screen == "edpp" and not loss.quadratic:
        raise ValueError(f'screen="edpp" needs a Gaussian loss, but family is {family!r}')
    if isinstance(family, Cox):
        size = 16.0 * settings.n_lambdas * len(np.unique(response.values.time[response.values.event]))
        checks.fits_in_memory(f"the baseline hazard at {settings.n_lambdas} lambdas", size, "ask for fewer")

    with threads.solving(settings.n_threads):
        operator = Operator(matrix)
        with suggesting_imputation():
            means, variances = operator.moments(weights)
        warn_of_row_order(X, y=y, weights=given["weights"], offset=given["offset"])
        if given["standardize"] is None and operator.layout is not None and operator.layout.by_name:
            strengths = groups.weights[:: groups.split][groups.codes]
            warn_of_units(operator.layout, np.sqrt(variances), (strengths > 0) & (strengths < np.inf))
        centred, basis = intercept or response.traits.is_shift_invariant, None
        callers_X, callers_means = operator, means
        if standardize == "groups" and groups.sizes.max() > 1:
            basis = find_basis(operator, groups, weights, means, variances, centred, terms.is_convex)
            operator, means, variances = basis.view(), basis.means, basis.variances
            terms = lay_out(penalty, groups.reweighted(omega, basis.ranks.clip(1)), terms.l1_ratio, None)
        scaling = Scaling.from_moments(means, variances, centred, bool(standardize) and basis is None)
        start = response.first_intercept(weights, offset) if intercept else np.zeros(response.K)

        observations = Observations(response, weights, offset, largest * total)
        may_have_factors = centred and len(groups.sizes) < p

        def pose(terms: Terms, settings: Settings) -> Fit:
            shifted = by_response(offset) + start[:, None]
            problem = DataProblem(operator, scaling, terms, intercept, loss, weights, shifted)
            if basis is not None and centred and not terms.is_convex:
                problem.keep_centred(basis.factors, means)
            flat = FlatDirections(problem, penalty, callers_X, callers_means, weights) if may_have_factors else None
            return Fit(problem, shape, start, settings, observations, penalty, standardize, basis, flat)

        return pose(
            _adapt(penalty, terms, constraints, None if standardize else scaling.spreads, pose, settings), settings
        )


def start_on_gram(gram: Any, xty: Any, yty: Any, given: Mapping[str, Any]) -> Fit:
    """``given`` has every keyword argument of `grpnet_gram`."""
    settings, matrix, penalty = Settings.among(given), Operator(as_matrix(gram, "gram")), as_penalty(given["penalty"])
    p = matrix.shape[1]
    if matrix.shape[0] != p or p == 0:
        raise ValueError(f"gram must be square and not empty, but has shape {matrix.shape}")
    linear = checks.floats("xty", xty, (p,))
    constant = None if yty is None else checks.number("yty", yty) / 2
    if settings.screen == "edpp" and constant is None:
        raise ValueError('screen="edpp" needs yty')
    groups = Groups(given["groups"], penalty.weights, p, 1, True)
    penalty = _for_columns(penalty, matrix.matrix)
    terms = _checked_terms(penalty, groups, given["l1_ratio"], given["constraints"], settings)
    settings.check_warm_start((p,))
    with threads.solving(settings.n_threads):
        spreads = np.sqrt(_checked_diagonal(matrix))
        checks.reject("xty", linear, (spreads == 0) & (linear != 0), "be 0 where the diagonal of gram is")

        scaling = Scaling(np.zeros(p), np.ones(p), spreads, np.ones(p))

        def pose(terms: Terms, settings: Settings) -> Fit:
            return Fit(
                GramProblem(matrix, scaling, terms, linear, constant), (p,), np.zeros(1), settings, None, penalty
            )

        return pose(_adapt(penalty, terms, given["constraints"], spreads, pose, settings), settings)


def _checked_standardize(standardize: Any, penalty: Penalty, constraints: Any) -> bool | str:
    if not isinstance(standardize, str):
        return standardize is not None and checks.flag("standardize", standardize)
    if standardize != "groups":
        raise TypeError(f'standardize must be True or False, or "groups", not {standardize!r}')
    if isinstance(penalty, SparseGroup) or constraints is not None:
        other = "the penalty SparseGroup, which depends" if constraints is None else "constraints, which depend"
        raise ValueError(f'standardize="groups" cannot be used with {other} on a group\'s basis: use standardize=True')
    return standardize


def _for_columns(penalty: Penalty, matrix: Matrix) -> Penalty:
    layout, names = layout_of(matrix), matrix.feature_names
    sources = None if layout is None else dict(zip(layout.names, layout.widths.tolist(), strict=True))
    return for_columns(penalty, matrix.shape[1], None if names is None else np.asarray(names), sources)


def _checked_terms(penalty: Penalty, groups: Groups, l1_ratio: Any, constraints: Any, settings: Settings) -> Terms:
    terms = lay_out(penalty, groups, l1_ratio, constraints)
    if settings.screen == "edpp" and not isinstance(terms, GroupLassoTerms):
        raise ValueError(f'screen="edpp" needs the group lasso, but penalty is {type(penalty).__name__}')
    if settings.max_active is not None and not terms.selects:
        cause = "a column has only the ridge penalty" if terms.l1_ratio else "l1_ratio is 0"
        raise ValueError(f"max_active needs a penalty that sets groups to zero, but {cause}")
    return terms


def _adapt(
    penalty: Penalty,
    terms: Terms,
    constraints: Any,
    spreads: Floats | None,
    pose: Callable[[Terms, Settings], Fit],
    settings: Settings,
) -> Terms:
    """The terms with their final weights. ``spreads`` are those of columns that are not standardized."""
    if not isinstance(penalty, Adaptive):
        return terms
    groups = terms.groups if spreads is None else adaptive.levelled(terms.groups, spreads)
    first = pose(lay_out(penalty, groups, terms.l1_ratio, constraints), adaptive.first_settings(settings))
    return lay_out(penalty, adaptive.adapted(terms.groups, first, penalty.power), terms.l1_ratio, constraints)


def _checked_diagonal(gram: Operator) -> Floats:
    """The diagonal, after the checks on a Gram matrix that cost no more than reading it."""
    p = gram.shape[0]
    gram.check_finite("gram")
    diagonal = gram.diagonal()
    checks.reject("the diagonal of gram", diagonal, diagonal < 0, "not be negative")
    scales = np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
    probe = np.random.default_rng(0).normal(size=(p, 1)) / scales
    left, right = gram.correlate(probe) / scales, gram.combine(index_range(p), probe) / scales
    skew = np.abs(left - right).ravel()
    if skew.max() > 1e-5 * np.abs(left).max():
        raise ValueError(f"gram must be symmetric, but row {np.argmax(skew)} differs from that column")
    return diagonal
