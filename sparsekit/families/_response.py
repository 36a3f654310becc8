"""What the other packages may ask of a family."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from ._base import Family
from ._cox import Baseline, Cox
from ._loss import Loss
from ._names import BY_NAME
from ._surv import Surv


class Response:
    """y as a family reads it. `Family` cannot have these names itself, since a user's subclass may use them.

    Attributes
    ----------
    values
        What the family's ``check`` returned.
    classes
        The labels of a classification, or None.
    eta_shape, K
        The shape of the linear predictor, and its number of columns.
    shift_invariant
        Adding a constant to eta changes nothing, so there is no intercept.
    sums_to_zero
        Adding the same number to every response changes nothing.
    has_own_loss
        The loss is the user's Python code.
    """

    def __init__(self, family: Family, y: Any, n_rows: int) -> None:
        if isinstance(y, Surv) and type(family) in BY_NAME.values() and not isinstance(family, Cox):
            raise TypeError(f'y is a Surv, which needs family="cox", but family is {family!r}')
        self.family, self.values, self.classes = family, family.check(y), family._classes(y)
        if len(self.values) != n_rows:
            raise ValueError(f"y must have one row for each of the {n_rows} rows of X, but has {len(self.values)}")
        self.eta_shape = family._eta_shape(self.values)
        self.K = self.eta_shape[1] if self.eta_shape[1:] else 1
        self.shift_invariant, self.sums_to_zero = family._shift_invariant, family._sums_to_zero
        self.has_own_loss = family._has_own_loss()

    def check_support(self, weights: Floats) -> None:
        """Raise if the rows of positive weight cannot be fitted."""
        self.family._check_support(self.values, weights, self.classes)

    def loss(self, weights: Floats, rows: Any = None) -> Loss:
        """The loss on some rows, or on all, with weights for those that sum to 1."""
        return self.family._bind(self.values if rows is None else self.values[rows], weights)

    def first_intercept(self, weights: Floats, offset: Floats) -> Floats:
        guess = self.family.start(self.values, weights, offset)
        name = f"{type(self.family).__name__}.start()"
        return np.zeros(self.K) + checks.floats(name, guess, (self.K,) if np.ndim(guess) else ())

    def baseline(self, weights: Floats, predictors: Iterable[Floats]) -> Baseline | None:
        """A Cox model's baseline hazard for each linear predictor. Other families have none, and read none."""
        return self.family._baseline(self.values, weights, predictors) if isinstance(self.family, Cox) else None
