"""The sparse group lasso."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.groups import Groups, ranges
from .._core.types import Floats, Indices, index_range
from ..constraints._internal import Constraints
from ..matrix._internal import Scaling
from ._base import Penalty, Terms
from ._compiled import Regularizer, SparseGroupNorm, entry_lambdas
from ._group_lasso import GroupLassoTerms
from ._traits import PenaltyTraits

_SCORE_ROUNDING = 1e-12  # a score may exceed lambda by this share through rounding alone; chosen by hand


class SparseGroup(Penalty):
    """The sparse group lasso, which selects groups, and columns within them. With ``r = l1_ratio`` it is::

        lam * r * ((1 - mix) sum_g omega_g ||b_g|| + mix sum_j v_j |b_j|) + lam * (1 - r) / 2 sum_g omega_g ||b_g||^2

    Parameters
    ----------
    mix : float
        From 0 (the group lasso) to 1 (the lasso).
    column_weights : array_like of shape (p,) or mapping, optional
        ``v_j``, in the order of X's columns or by a frame's column name; 1 by default. A weight of 0 frees a column
        from the l1 term alone: it still enters with its group.
    weights : array_like or mapping, optional
        ``omega_g``, as in `GroupLasso`. A group is unpenalised only if its column weights are 0 too.
    """

    _traits = PenaltyTraits(is_convex=True, is_piecewise_linear=True, column_parameters=("column_weights",))

    def __init__(
        self,
        mix: float = 0.5,
        column_weights: ArrayLike | Mapping[Any, float] | None = None,
        *,
        weights: ArrayLike | Mapping[Any, float] | None = None,
    ) -> None:
        self.mix = checks.number("mix", mix, 0, 1)
        self.column_weights = column_weights
        super().__init__(weights)

    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        p = int(groups.starts[-1])
        if self.column_weights is None:
            column_weights = np.ones(p)
        else:
            column_weights = checks.floats("column_weights", self.column_weights, (p,))
            checks.reject("column_weights", column_weights, column_weights < 0, "not be negative")
        if constraints is not None and constraints.coupled.any():
            raise ValueError("constraints must be Box or NonNegative with the penalty SparseGroup")
        if self.mix * l1_ratio == 0:  # no absolute values are left
            return GroupLassoTerms(groups, l1_ratio, constraints)
        return SparseGroupTerms(groups, l1_ratio, constraints, self.mix, column_weights)

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        return (1 - self.mix) * thresholds

    def _column_slopes(self, p: int) -> Floats:
        if self.column_weights is None:
            return np.full(p, self.mix)
        return self.mix * np.asarray(self.column_weights, float)


class SparseGroupTerms(Terms):
    """The sparse group lasso over the terms of one fit.

    A *strength* is what multiplies a group's norm, or a coefficient's absolute value, when lambda is 1.
    """

    traits = SparseGroup._traits

    def __init__(
        self, groups: Groups, l1_ratio: float, constraints: Constraints | None, mix: float, column_weights: Floats
    ) -> None:
        super().__init__(groups, l1_ratio, constraints)
        self._mix = mix
        self._order = groups.columns(index_range(len(groups.sizes)))
        if constraints is None:
            upper = np.full(len(column_weights), np.inf)
            lower = -upper
        else:
            lower, upper = constraints.bounds()
        # The table's three rows hold each column's strength and its two bounds, group by group.
        self._table = np.stack([l1_ratio * mix * column_weights, lower, upper]).take(self._order, axis=1)
        included = groups.group_weights < np.inf
        self._group_strengths = l1_ratio * (1 - mix) * np.where(included, groups.group_weights, 0)

        # A coefficient that leaves zero alone meets both its own strength and its group's.
        strengths = self._table[0] + self._group_strengths.repeat(groups.sizes)
        firsts = groups.starts[:-1]
        # The subdifferential at zero holds a ball of this radius, in the coefficients that have a kink there.
        self._radii = np.minimum.reduceat(np.where(strengths > 0, strengths, np.inf), firsts)
        has_smooth_column = included & (np.minimum.reduceat(strengths, firsts) == 0)
        has_ridge = (groups.group_weights > 0) & (l1_ratio < 1)
        self.selects = not (has_smooth_column & has_ridge).any()
        self.to_score = groups.for_terms(np.where(included, 1 / self._radii, 0))
        self.in_null = groups.for_terms(has_smooth_column & ~has_ridge)
        self.unpenalized = self.in_null & groups.for_terms(self._radii == np.inf)

    def _regularizer(self, scaling: Scaling) -> Regularizer:
        table = np.vstack([self._table, scaling.units[self._order]])
        return SparseGroupNorm(self.l1_ratio, self._mix, table, self.groups.starts, self.groups.split)

    def norms(
        self, product: Floats, rounding: Floats, scaling: Scaling, owners: Indices | None, mixing: Floats | None = None
    ) -> Floats:
        """Return each term's score times its radius, which `to_score` undoes. The bounds are allowed for."""
        groups = self.groups
        chosen: Indices | slice = slice(None)
        table = self._table
        if owners is not None:
            chosen = owners
            table = table.take(ranges(groups.starts[owners], groups.sizes[owners]), axis=1)
        if mixing is not None:
            product = product @ mixing
        scores = entry_lambdas(
            product,
            sizes=groups.sizes[chosen],
            centres=scaling.centres,
            factors=scaling.factors,
            rounding=rounding,
            K=groups.K,
            split=groups.split,
            group_strengths=self._group_strengths[chosen],
            table=table,
        )
        radii = self._radii[chosen]
        scores *= groups.for_terms(np.where(radii < np.inf, radii, 0))
        return scores

    def violations(self, ratios: Floats, terms: Indices) -> Floats:
        """Return infinity for any violation beyond rounding, since a score does not tell how large it is.

        That sends the term to the working set, where its violation is found exactly.
        """
        return np.where(ratios > 1 + _SCORE_ROUNDING, np.inf, np.minimum(ratios - 1, 0))
