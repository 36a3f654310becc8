"""MCP and SCAD, which stop shrinking a group once it is large."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.groups import Groups
from .._core.types import Floats
from ..constraints._internal import Constraints
from ..matrix._internal import Scaling
from ._base import Penalty, Terms
from ._compiled import ConcaveNorm, Regularizer
from ._group_lasso import GroupLassoTerms
from ._traits import PenaltyTraits

_TRAITS = PenaltyTraits(depends_on_basis=False)


class MCP(Penalty):
    """The minimax concave penalty of Zhang, on each group's norm h.

    With ``t = lam * l1_ratio * omega_g``, it is 0 at 0 and has the slope ``max(t - h / gamma, 0)``. The ridge term of
    `GroupLasso` is added. The objective is not convex, so the certificate is that of a stationary point.

    Parameters
    ----------
    gamma : float
        Above 1. The larger it is, the nearer the group lasso. It is meant for standardized columns.
    weights : array_like or mapping, optional
        ``omega_g``, as in `GroupLasso`.
    """

    _traits = _TRAITS

    def __init__(self, gamma: float = 3.0, *, weights: ArrayLike | Mapping[Any, float] | None = None) -> None:
        self.gamma = checks.number("gamma", gamma, 1, strict=True)
        super().__init__(weights)

    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        return _concave_terms("MCP", groups, l1_ratio, constraints, gamma=self.gamma, span=self.gamma)

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        return np.maximum(thresholds - norms / self.gamma, 0)


class SCAD(Penalty):
    """The smoothly clipped absolute deviation of Fan and Li, on each group's norm h.

    With ``t = lam * l1_ratio * omega_g``, it is 0 at 0 and has the slope t up to ``h = t``, and from there
    ``max(gamma * t - h, 0) / (gamma - 1)``. The ridge term of `GroupLasso` is added. The objective is not convex, so
    the certificate is that of a stationary point.

    Parameters
    ----------
    gamma : float
        Above 2. The larger it is, the nearer the group lasso. It is meant for standardized columns.
    weights : array_like or mapping, optional
        ``omega_g``, as in `GroupLasso`.
    """

    _traits = _TRAITS

    def __init__(self, gamma: float = 3.7, *, weights: ArrayLike | Mapping[Any, float] | None = None) -> None:
        self.gamma = checks.number("gamma", gamma, 2, strict=True)
        super().__init__(weights)

    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        return _concave_terms("SCAD", groups, l1_ratio, constraints, gamma=self.gamma, span=self.gamma - 1)

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        return np.clip((self.gamma * thresholds - norms) / (self.gamma - 1), 0, thresholds)


def _concave_terms(
    name: str, groups: Groups, l1_ratio: float, constraints: Constraints | None, *, gamma: float, span: float
) -> Terms:
    if constraints is not None and constraints.counts.any():
        raise ValueError(f"constraints cannot be used with the penalty {name}, which is not convex")
    if l1_ratio == 0:  # only the ridge is left
        return GroupLassoTerms(groups, 0.0, None)
    return ConcaveTerms(groups, l1_ratio, gamma, span)


class ConcaveTerms(Terms):
    """MCP or SCAD over the terms of one fit.

    The slope falls from its threshold t to 0 while the norm grows by ``span * t``, and is 0 from ``gamma * t``.
    """

    traits = _TRAITS

    def __init__(self, groups: Groups, l1_ratio: float, gamma: float, span: float) -> None:
        super().__init__(groups, l1_ratio, None)
        self._gamma = gamma
        self._span = span

    def _regularizer(self, scaling: Scaling) -> Regularizer:
        return ConcaveNorm(self.l1_ratio, self._gamma, self._span)
