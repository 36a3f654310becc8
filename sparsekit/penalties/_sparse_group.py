"""The sparse group lasso."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.groups import Groups, ranges
from .._core.types import Floats, Indices, index_range
from ..constraints._terms import Constraints
from ..matrix._scaling import Scaling
from ._base import Penalty, Terms
from ._compiled import Regularizer, SparseGroupNorm, entry_lambdas
from ._group_lasso import GroupLassoTerms
from ._traits import Traits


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

    _traits = Traits(is_convex=True, is_piecewise_linear=True, column_parameters=("column_weights",))

    def __init__(
        self,
        mix: float = 0.5,
        column_weights: ArrayLike | Mapping[Any, float] | None = None,
        *,
        weights: ArrayLike | Mapping[Any, float] | None = None,
    ) -> None:
        self.mix, self.column_weights = checks.number("mix", mix, 0, 1), column_weights
        super().__init__(weights)

    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        p = int(groups.starts[-1])
        weights = (
            np.ones(p) if self.column_weights is None else checks.floats("column_weights", self.column_weights, (p,))
        )
        checks.reject("column_weights", weights, weights < 0, "not be negative")
        if constraints is not None and constraints.coupled.any():
            raise ValueError("constraints must be Box or NonNegative with the penalty SparseGroup")
        if self.mix * l1_ratio == 0:
            return GroupLassoTerms(groups, l1_ratio, constraints)
        return SparseGroupTerms(groups, l1_ratio, constraints, self.mix, weights)

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        return (1 - self.mix) * thresholds

    def _column_slopes(self, p: int) -> Floats:
        return self.mix * (np.ones(p) if self.column_weights is None else np.asarray(self.column_weights, float))


class SparseGroupTerms(Terms):
    """``table`` has each column's strength and its two bounds, group by group. Strengths are those at lambda 1."""

    traits = SparseGroup._traits

    def __init__(
        self, groups: Groups, l1_ratio: float, constraints: Constraints | None, mix: float, column_weights: Floats
    ) -> None:
        super().__init__(groups, l1_ratio, constraints)
        self.mix, self.order = mix, groups.columns(index_range(len(groups.sizes)))
        unbounded = np.full(len(column_weights), np.inf)
        bounds = (-unbounded, unbounded) if constraints is None else constraints.bounds()
        self.table = np.stack([l1_ratio * mix * column_weights, *bounds]).take(self.order, axis=1)
        omega = groups.weights[:: groups.split]
        included = omega < np.inf
        self.group_strengths = l1_ratio * (1 - mix) * np.where(included, omega, 0)
        each = self.table[0] + self.group_strengths.repeat(groups.sizes)
        # The subdifferential at zero holds a ball of this radius, in the coefficients that have a kink there.
        self.radii = np.minimum.reduceat(np.where(each > 0, each, np.inf), groups.starts[:-1])
        smooth = included & (np.minimum.reduceat(each, groups.starts[:-1]) == 0)
        ridged = (omega > 0) & (l1_ratio < 1)
        self.selects = not (smooth & ridged).any()
        self.to_score = (included / self.radii).repeat(groups.split)
        self.in_null = (smooth & ~ridged).repeat(groups.split)
        self.unpenalized = self.in_null & (self.radii == np.inf).repeat(groups.split)

    def regularizer(self, scaling: Scaling) -> Regularizer:
        table = np.vstack([self.table, scaling.units[self.order]])
        return SparseGroupNorm(self.l1_ratio, self.mix, table, self.groups.starts, self.groups.split)

    def norms(
        self, product: Floats, rounding: Floats, scaling: Scaling, owners: Indices | None, mixing: Floats | None = None
    ) -> Floats:
        """Bounds are allowed for."""
        groups = self.groups
        chosen = slice(None) if owners is None else owners
        table = (
            self.table if owners is None else self.table.take(ranges(groups.starts[owners], groups.sizes[owners]), 1)
        )
        layout = groups.sizes[chosen], scaling.centres, scaling.factors, rounding, groups.K, groups.split
        product = product if mixing is None else product @ mixing
        scores = entry_lambdas(product, *layout, self.group_strengths[chosen], table)
        scores *= np.where(self.radii[chosen] < np.inf, self.radii[chosen], 0).repeat(groups.split)
        return scores

    def violations(self, ratios: Floats, terms: Indices) -> Floats:
        """A score does not tell how large a violation is, so any beyond rounding sends its term to the working set."""
        return np.where(ratios > 1 + 1e-12, np.inf, np.minimum(ratios - 1, 0))
