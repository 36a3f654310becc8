"""The group lasso and the group elastic net."""

import numpy as np

from .._core.groups import Groups
from .._core.types import Floats
from ..constraints._internal import Constraints
from ..matrix._internal import Scaling
from ._base import Penalty, Terms
from ._compiled import ConstrainedFactorNorm, ConstrainedGroupNorm, GroupNorm, Regularizer
from ._traits import PenaltyTraits


class GroupLasso(Penalty):
    """The default penalty, which selects whole groups. With ``r = l1_ratio`` it is::

        lam * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    Parameters
    ----------
    weights : array_like or mapping, optional
        ``omega_g`` for each group in sorted label order, or by label; used as given. 0 never penalises and ``inf``
        excludes. The default is the square root of the group's number of coefficients.
    """

    _traits = PenaltyTraits(is_convex=True, depends_on_basis=False, is_piecewise_linear=True)

    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        return GroupLassoTerms(groups, l1_ratio, constraints)

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        return thresholds


class GroupLassoTerms(Terms):
    """The group lasso over the terms of one fit. Other penalties use it too, where they reduce to it."""

    traits = GroupLasso._traits
    supports_edpp = True

    def _regularizer(self, scaling: Scaling) -> Regularizer:
        if self.constraints is None:
            return GroupNorm(self.l1_ratio)
        regions = self.constraints.regions(scaling.units)
        factors = self.constraints.factor_sets(scaling.units, has_rows=scaling.spreads > 0)
        if factors:
            return ConstrainedFactorNorm(self.l1_ratio, regions, factors)
        return ConstrainedGroupNorm(self.l1_ratio, regions)

    def radial_slopes(self, squares: Floats, lam: float) -> Floats:
        weights = np.where(squares > 0, self.groups.weights, 0)  # an excluded term's is infinite
        return lam * weights * (self.l1_ratio * np.sqrt(squares) + (1 - self.l1_ratio) * squares)
