"""What a path minimises besides its loss: first as the caller wrote it, and then for the columns of a matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import checks
from .._core.groups import Groups
from .._design import formula_of, layout_of, resolve_names
from ..matrix import Matrix
from ..penalties._internal import Penalty, Terms, as_penalty, for_columns, lay_out, traits_of
from .data import Data


@dataclass(frozen=True, kw_only=True)
class Objective:
    """The penalty, the constraints and the scaling, for the columns of one matrix.

    Attributes
    ----------
    groups
        With their weights, which ``penalty`` no longer has.
    given_weights
        The caller's group weights, by label or in order, or None. Any others depend on the groups' dimensions.
    constraints
        One for every group, or a mapping from the groups' labels, or None. They are checked by `terms`.
    standardize
        None if the caller did not choose.
    """

    groups: Groups
    given_weights: Any
    penalty: Penalty
    l1_ratio: float
    constraints: Any
    intercept: bool
    standardize: bool | str | None

    def terms(self, groups: Groups | None = None) -> Terms:
        """Lay the penalty and the constraints out for one fit, over the groups or over a reweighted copy of them."""
        return lay_out(self.penalty, groups or self.groups, self.l1_ratio, self.constraints)


@dataclass(frozen=True, kw_only=True)
class Specification:
    """Each field is the argument of `grpnet` of that name, with its default. They may refer to a frame's columns."""

    groups: Any = None
    penalty: Any = None
    l1_ratio: float = 1.0
    constraints: Any = None
    intercept: bool = True
    standardize: bool | str | None = None

    def for_rows(self, data: Data) -> Objective:
        """Check the arguments against the data, and restate them for its matrix."""
        matrix = data.matrix
        response = data.response
        penalty = as_penalty(self.penalty)
        labels, weights, constraints = resolve_names(matrix, self.groups, penalty.weights, self.constraints)
        if labels is None:
            labels = matrix.groups
        intercept = checks.flag("intercept", self.intercept)
        formula = formula_of(matrix)
        if response.traits.is_shift_invariant or (formula is not None and not formula.has_intercept):
            intercept = False
        return Objective(
            standardize=_checked_standardize(self.standardize, penalty, constraints),
            penalty=_for_columns(penalty, matrix),
            groups=Groups(labels, weights, matrix.shape[1], response.K, response.family.grouped),
            given_weights=weights,
            l1_ratio=checks.number("l1_ratio", self.l1_ratio, 0, 1),
            constraints=constraints,
            intercept=intercept,
        )

    def for_gram(self, gram: Matrix) -> Objective:
        """Check the arguments against a Gram matrix, which has no intercept and is not scaled."""
        penalty = as_penalty(self.penalty)
        return Objective(
            groups=Groups(self.groups, penalty.weights, gram.shape[1], 1, True),
            given_weights=penalty.weights,
            penalty=_for_columns(penalty, gram),
            l1_ratio=checks.number("l1_ratio", self.l1_ratio, 0, 1),
            constraints=self.constraints,
            intercept=False,
            standardize=False,
        )


def _checked_standardize(standardize: Any, penalty: Penalty, constraints: Any) -> bool | str | None:
    if standardize is None:
        return None
    if not isinstance(standardize, str):
        return checks.flag("standardize", standardize)
    if standardize != "groups":
        raise TypeError(f'standardize must be True or False, or "groups", not {standardize!r}')
    if constraints is not None:
        obstacle = "constraints, which depend"
    elif traits_of(penalty).depends_on_basis:
        obstacle = f"the penalty {type(penalty).__name__}, which depends"
    else:
        return standardize
    raise ValueError(f'standardize="groups" cannot be used with {obstacle} on a group\'s basis: use standardize=True')


def _for_columns(penalty: Penalty, matrix: Matrix) -> Penalty:
    """Return the penalty without group weights, and with any parameter of the columns in the matrix's order."""
    layout = layout_of(matrix)
    names = None if matrix.feature_names is None else np.asarray(matrix.feature_names)
    widths = None if layout is None else dict(zip(layout.names, layout.widths.tolist(), strict=True))
    return for_columns(penalty, matrix.shape[1], names, widths)
