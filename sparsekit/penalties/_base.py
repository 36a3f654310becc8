"""The interface of a penalty: what the caller chooses, and what the solver gets for one fit."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.groups import Groups
from .._core.parameters import Tunable
from .._core.types import Floats, Indices
from ..constraints._internal import Constraints
from ..matrix._internal import Scaling
from ._compiled import Regularizer, term_norms
from ._traits import PenaltyTraits

# A ridge has no largest lambda, so its grid starts where that of this l1_ratio would. It was chosen by hand.
_RIDGE_L1_RATIO = 1e-3


class Terms(ABC):
    """A penalty laid out over the terms of one fit. This is all that the path loop knows of it.

    A subclass sets `traits` and implements `_regularizer`. The other methods suit a penalty whose subdifferential at
    zero is a ball of radius ``lam * l1_ratio * omega_g``. Any other must override `norms` and `violations`, and set
    `to_score`, because they decide that the terms outside the working set are optimal.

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
    in_null
        For each term, whether some of its coefficients cost nothing, so that it belongs to the null model.
    unpenalized
        For each term, whether all of its coefficients cost nothing.
    to_score
        For each term, the factor that turns its `norms` into its *score*: the lambda below which it leaves zero.
    """

    traits = PenaltyTraits()
    supports_edpp = False

    def __init__(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> None:
        self.groups = groups
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.is_convex = self.traits.is_convex
        self.is_piecewise_linear = self.traits.is_piecewise_linear
        self.selects = l1_ratio > 0
        self.unpenalized = groups.weights == 0
        self.in_null = self.unpenalized
        inverse_weights = 1 / np.where(groups.weights > 0, groups.weights, np.inf)
        self.to_score = inverse_weights / (l1_ratio if self.selects else _RIDGE_L1_RATIO)

    def regularizer(self, scaling: Scaling) -> Regularizer:
        """Return the penalty as the compiled loops use it, for columns that are scaled in this way."""
        regularizer = self._regularizer(scaling)
        regularizer.require_complete()
        return regularizer

    @abstractmethod
    def _regularizer(self, scaling: Scaling) -> Regularizer:
        """Build a new regularizer, for columns that are scaled in this way."""

    def norms(
        self, product: Floats, rounding: Floats, scaling: Scaling, owners: Indices | None, mixing: Floats | None = None
    ) -> Floats:
        """Return the dual norm of each term's gradient, with shape (L, terms). Constraints may be ignored.

        ``product`` is X'R for the unscaled columns of the groups ``owners``, or of all, and R has K columns for each
        of L lambdas. ``rounding`` is the part of each one's sum that is only rounding error. With ``mixing``, X'R is
        ``product @ mixing``.
        """
        groups = self.groups
        sizes = groups.sizes if owners is None else groups.sizes[owners]
        return term_norms(product, sizes, scaling.centres, scaling.factors, rounding, groups.K, groups.split, mixing)

    def score_slopes(self) -> Floats:
        """Return the most that each term's score can grow when its gradient moves a distance of 1."""
        return self.to_score

    def violations(self, ratios: Floats, terms: Indices) -> Floats:
        """Return the violations of terms that are zero, given their scores over lambda. Room counts as negative."""
        return self.l1_ratio * (ratios - 1)

    def radial_slopes(self, squares: Floats, lam: float) -> Floats:
        """Return the product of each term's coefficients with the penalty's gradient there, given its squared norm.

        Only terms that set `supports_edpp` implement this.
        """
        raise ValueError('screen="edpp" needs the group lasso')


class Penalty(Tunable, ABC):
    """A penalty as the caller chooses it.

    A subclass declares its `_traits`, and implements `_terms` for the solver and `_group_slopes` for `Path.verify`.
    Its attributes are the arguments of its constructor, each of which has a default, since files save them by name.
    """

    _traits = PenaltyTraits()

    def __init__(self, weights: ArrayLike | Mapping[Any, float] | None = None) -> None:
        if weights is not None:
            given = list(weights.values()) if isinstance(weights, Mapping) else weights
            values = checks.floats("weights", given, infinite=True)
            checks.reject("weights", values, values < 0, "not be negative")
        self.weights = weights

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        return all(np.array_equal(value, getattr(other, name)) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(type(self))

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __copy__(self) -> Self:
        # Every fit copies its penalty, and the default way, through the pickle protocol, is slower.
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    @abstractmethod
    def _terms(self, groups: Groups, l1_ratio: float, constraints: Constraints | None) -> Terms:
        """Lay the penalty out over the terms of a fit, or raise an error if it cannot take these constraints."""

    @abstractmethod
    def _group_slopes(self, norms: Floats, thresholds: Floats) -> Floats:
        """Return the derivative in each term's norm, without the ridge. A threshold is ``lam * l1_ratio * omega_g``."""

    def _column_slopes(self, p: int) -> Floats:
        """Return the derivative in the absolute value of each column's coefficient, over ``lam * l1_ratio``."""
        return np.zeros(p)

    def _adapted_weights(self, weights: Floats, squares: Floats) -> Floats:
        """Return the final group weights, given each group's squared norm in the first stage, if there is one."""
        raise NotImplementedError(f"{type(self).__name__} declares a first stage, but has no _adapted_weights")
