"""The interface of a penalty: what the caller chooses, and what the solver gets for one fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.groups import Groups
from .._core.parameters import Tunable
from .._core.types import Floats, Indices
from ..constraints._terms import Constraints
from ..matrix._scaling import Scaling
from ._compiled import Regularizer, term_norms
from ._traits import Traits

_RIDGE_L1_RATIO = 1e-3  # ridge has no largest lambda, so its grid starts where this l1_ratio's would


class Terms(ABC):
    """A penalty laid out over the terms of one fit. This is all that the path loop knows of it.

    Attributes
    ----------
    traits
        What holds of the penalty as it is laid out. With ``l1_ratio=0``, for instance, MCP is a ridge and so convex.
    is_convex, is_piecewise_linear
        These are copied from the traits. Without convexity, the solution that is found depends on the way there.
    supports_edpp
        Whether the EDPP screening rule, which is derived from the group lasso's formula, may be used.
    selects
        Whether every penalised coefficient is zero above some lambda.
    in_null, unpenalized
        The terms with some coefficients that cost nothing, and those with no others.
    to_score
        For each term, what turns its `norms` into its *score*: the lambda below which it leaves zero.
    """

    traits = Traits()
    supports_edpp = False

    def __init__(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> None:
        self.groups, self.l1_ratio, self.constraints, self.selects = groups, l1_ratio, constraints, l1_ratio > 0
        self.is_convex = self.traits.is_convex
        self.is_piecewise_linear = self.traits.is_piecewise_linear
        self.to_score = 1 / np.where(groups.weights > 0, groups.weights, np.inf) / (l1_ratio or _RIDGE_L1_RATIO)
        self.in_null = self.unpenalized = groups.weights == 0

    @abstractmethod
    def regularizer(self, scaling: Scaling) -> Regularizer:
        """What the compiled loops ask, for the coefficients of columns that are scaled in this way."""

    def norms(
        self, product: Floats, rounding: Floats, scaling: Scaling, owners: Indices | None, mixing: Floats | None = None
    ) -> Floats:
        """The dual norm of each term's gradient, with shape (L, terms). Constraints may be ignored.

        ``product`` is X'R for the unscaled columns of the groups ``owners``, or of all, and R has K columns for each
        of L lambdas. ``rounding`` is the part of each one's sum that is only rounding error. With ``mixing``, X'R is
        ``product @ mixing``.
        """
        groups = self.groups
        sizes = groups.sizes if owners is None else groups.sizes[owners]
        return term_norms(product, sizes, scaling.centres, scaling.factors, rounding, groups.K, groups.split, mixing)

    def score_slopes(self) -> Floats:
        """The most that each term's score can grow when its gradient moves a distance of 1."""
        return self.to_score

    def violations(self, ratios: Floats, terms: Indices) -> Floats:
        """The certificates of terms that are zero, from their scores over lambda; negative where they have room."""
        return self.l1_ratio * (ratios - 1)

    def radial_slopes(self, squares: Floats, lam: float) -> Floats:
        """For each term, given its squared norm: its coefficients times the penalty's gradient there."""
        raise ValueError('screen="edpp" needs the group lasso')


class Penalty(Tunable, ABC):
    """A penalty as the caller chooses it."""

    _traits = Traits()

    def __init__(self, weights: ArrayLike | Mapping[Any, float] | None = None) -> None:
        if weights is not None:
            given = list(weights.values()) if isinstance(weights, Mapping) else weights
            values = checks.floats("weights", given, infinite=True)
            checks.reject("weights", values, values < 0, "not be negative")
        self.weights = weights

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(
            np.array_equal(value, getattr(other, name)) for name, value in vars(self).items()
        )

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        """Return the derivative in each term's norm, without the ridge. The default is the group lasso's."""
        return thresholds

    def _column_slopes(self, p: int) -> Floats:
        """Return the derivative in the absolute value of each column's coefficient, over ``lam * l1_ratio``."""
        return np.zeros(p)

    def _adapted_weights(self, weights: Floats, squares: Floats) -> Floats:
        """Return the final group weights, given each group's squared norm in the first stage, if there is one."""
        raise NotImplementedError(f"{type(self).__name__} declares a first stage, but has no _adapted_weights")

    @abstractmethod
    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms: ...
