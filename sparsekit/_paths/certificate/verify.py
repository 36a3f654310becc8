"""From a path and the caller's data to the violation at each lambda."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._core import checks
from ..._core.errors import unreported
from ..._core.groups import Groups
from ..._core.labels import encode_labels
from ..._core.types import Floats, index_range, slices
from ..._design import as_fitted_design, resolve_names
from ...constraints._internal import Constraints, NormalCones
from ...families._internal import Response
from ...matrix import Dense
from ...matrix._internal import Operator, Scaling, describe
from ...penalties._internal import Penalty, traits_of
from ..fields import PathFields, groups_of
from ..units.orthonormal import convert, find_basis, needs_basis
from .conditions import Conditions
from .gradients import GramGradients, PenalizedColumns, RowGradients

_BATCH_ENTRIES = 2**22  # bounds the coefficients and the residuals that are held at once


class Claim(NamedTuple):
    """A path, and the objective that it is said to minimise."""

    path: PathFields
    groups: Groups
    penalty: Penalty
    l1_ratio: float
    has_intercept: bool

    @classmethod
    def of(cls, path: PathFields) -> "Claim":
        if path.penalty is None or path.l1_ratio is None:
            raise ValueError(
                "this path does not record its objective, so it cannot be verified: it is from a file of the first "
                "release, which you can fit again, or it blends a path with its relaxed path, which you can verify"
            )
        has_intercept = bool(path.intercept.any()) if path._has_intercept is None else path._has_intercept
        return cls(path, groups_of(path), path.penalty, path.l1_ratio, has_intercept)


class Penalized(NamedTuple):
    """The penalty is charged on ``coef_sparse`` over ``units``. The columns of those coefficients have ``spreads``."""

    coef_sparse: Any
    units: Floats
    spreads: Floats


def verify(path: PathFields, X: Any, y: Any, weights: Any, offset: Any, constraints: Any) -> Floats:
    """Return the largest scaled violation of the optimality conditions at each lambda."""
    claim = Claim.of(path)
    # Other data is not an error, so a level that the fit did not see adds nothing.
    layout = None if path._layout is None else path._layout._replace(unseen="zero")
    with unreported():
        matrix = as_fitted_design(X, layout, path.feature_names)
        constraints = _by_group_label(constraints, claim)
    p = len(claim.groups.codes)
    if matrix.shape[1] != p or matrix.shape[0] == 0:
        raise ValueError(f"X must have some rows and {p} columns, as in the fit, but has shape {matrix.shape}")
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # such fits are reported as infinite
        if path._from_gram and _is_symmetric(Operator(matrix)):
            return _verify_on_gram(claim, Operator(matrix), checks.floats("xty", y, (p,)), constraints)
        return _verify_on_rows(claim, Operator(matrix), y, weights, offset, constraints)


def _verify_on_rows(claim: Claim, X: Operator, y: Any, weights: Any, offset: Any, constraints: Any) -> Floats:
    response = Response(claim.path.family, _by_fitted_class(y, claim), X.shape[0])
    if response.K != claim.groups.K:
        raise ValueError(f"y must have {claim.groups.K} responses, as in the fit, but has {response.K}")
    weights = checks.weights(weights, X.shape[0])
    weights /= weights.max()  # so that the sum cannot overflow
    weights /= weights.sum()
    offset = checks.offset(0.0 if offset is None else offset, response.eta_shape)
    means, variances = X.moments(weights)
    centred = claim.has_intercept or response.traits.is_shift_invariant
    if claim.path.standardize == "groups" and needs_basis(claim.groups, means, variances, centred):
        is_convex = traits_of(claim.penalty).is_convex or claim.l1_ratio == 0
        basis = find_basis(X, claim.groups, weights, means, variances, centred, is_convex)
        scaling = Scaling.from_moments(basis.means, basis.variances, centred, standardize=False)
        columns = PenalizedColumns(basis.view(), scaling)
        spreads = np.where(scaling.spreads > 0, scaling.spreads.clip(1), 0)  # a dependent column is zero in the basis
        penalized = Penalized(convert(claim.path.coef_sparse, basis.backward), scaling.units, spreads)
    else:
        scaling = Scaling.from_moments(means, variances, centred, bool(claim.path.standardize))
        columns = PenalizedColumns(X, scaling)
        penalized = Penalized(claim.path.coef_sparse, scaling.units, scaling.spreads)
    column_sizes = np.abs(means) + np.sqrt(variances)
    gradients = RowGradients(X, column_sizes, columns, response, weights, offset, claim.has_intercept)
    return _violations(claim, gradients, penalized, constraints, max(X.shape))


def _verify_on_gram(claim: Claim, gram: Operator, xty: Floats, constraints: Any) -> Floats:
    spreads = np.sqrt(np.abs(gram.diagonal()))
    penalized = Penalized(claim.path.coef_sparse, np.ones(len(xty)), spreads)
    return _violations(claim, GramGradients(gram, xty, spreads), penalized, constraints, len(xty))


def _violations(
    claim: Claim, gradients: RowGradients | GramGradients, penalized: Penalized, constraints: Any, length: int
) -> Floats:
    """Judge the fits a few at a time. ``length`` is that of the longer side of X."""
    groups = claim.groups
    units = penalized.units
    count = len(claim.path.lambdas)
    shape = (len(units), groups.K)
    cones = None if constraints is None else NormalCones(Constraints(constraints, groups), units)
    conditions = Conditions(claim.penalty, claim.l1_ratio, groups, cones, gradients.residual_size, penalized.spreads)
    support = claim.path._support  # a relaxed path is judged at lambda 0, on the coefficients that it could move
    lambdas = claim.path.lambdas if support is None else np.zeros(count)
    intercepts = claim.path.intercept.reshape(count, groups.K)
    violations = np.empty(count)
    for batch in slices(count, _BATCH_ENTRIES // (length * groups.K)):
        found = gradients.at(
            lambdas[batch], claim.path.coef_sparse[batch].toarray().reshape(-1, *shape), intercepts[batch]
        )
        charged = penalized.coef_sparse[batch].toarray().reshape(-1, *shape) / units[:, None]
        for fit, coefs, gradient in zip(range(count)[batch], charged, found, strict=True):
            free = None if support is None else support[[fit]].toarray().reshape(shape) | (coefs != 0)
            violations[fit] = conditions.violation(lambdas[fit], coefs, gradient, free)
    return violations


def _is_symmetric(X: Operator) -> bool:
    """Tell a Gram matrix from rows, by its products with one random vector."""
    n, p = X.shape
    if n != p:
        return False
    probe = np.random.default_rng(0).normal(size=(p, 1))
    product = X.combine(index_range(p), probe)
    return bool(np.abs(X.correlate(probe) - product).max() <= 1e-4 * np.abs(product).max())


def _by_fitted_class(y: Any, claim: Claim) -> Any:
    """Turn labels into indicators of the fit's classes, some of which other data may lack."""
    if claim.path.classes is None or len(np.shape(y)) != 1:
        return y
    labels, codes = encode_labels("y", y)
    classes = claim.path.classes.tolist()
    if not set(labels.tolist()) < set(classes):
        return y
    indicators = np.array([[label == known for known in classes] for label in labels.tolist()], float)
    indicators = indicators.reshape(-1, len(classes))[codes]
    return indicators if claim.groups.K > 1 else indicators[:, 1]


def _by_group_label(constraints: Any, claim: Claim) -> Any:
    """Restate constraints that are keyed by the names of a frame's columns, as the fit did."""
    if not isinstance(constraints, Mapping) or claim.path._layout is None:
        return constraints
    labels = claim.groups.labels[claim.groups.codes]
    widths = claim.path._layout.widths
    by_column = labels[widths.cumsum() - widths]
    if np.array_equal(by_column.repeat(widths), labels):
        names_alone = Dense(np.empty((0, len(labels))))
        describe(names_alone, labels, claim.path.feature_names, claim.path._layout)
        constraints = resolve_names(names_alone, by_column, None, constraints)[2]
    # Labels of mixed kinds were all turned into text.
    return {str(key) if labels.dtype.kind == "U" else key: value for key, value in constraints.items()}
