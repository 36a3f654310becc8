"""What the other packages may ask of a family."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices, Mask
from ._base import Family, frozen
from ._cox import Baseline, Cox
from ._loss import Loss
from ._names import is_built_in
from ._own_loss import own_loss
from ._surv import Surv
from ._traits import Traits

_OWN_ADVICE = "Check too that {family.__class__.__name__}'s gradient and hessian are those of its loss."


def traits_of(family: Family) -> Traits:
    """Return what a family declares. A subclass with a loss of its own inherits no claim about its parent's loss."""
    if family._has_own_loss():
        return family._traits._replace(is_least_squares=False, n_dispersions=0, advice=_OWN_ADVICE)
    return family._traits


def is_open(family: Family) -> bool:
    """Return whether the family has a parameter that is still to be chosen from the data."""
    parameter = family._traits.estimable
    return parameter is not None and getattr(family, parameter) == "auto"


def family_at(family: Family, value: float) -> Family:
    """Return a copy of an open family, with this value for its parameter."""
    chosen = copy(family)
    setattr(chosen, str(family._traits.estimable), value)
    return chosen


class Response:
    """A checked y with the family that reads it.

    `Family` cannot have these names itself, since a user's subclass may already use them.

    Attributes
    ----------
    family
        The family, whose underscored hooks only this package calls.
    values
        What the family's ``check`` returned.
    classes
        The labels of a classification, or None.
    eta_shape, K
        The shape of the linear predictor, and its number of columns.
    traits, is_built_in
        What `traits_of` and `is_built_in` say of the family.
    has_own_loss
        The loss is the user's Python code.
    n_dispersions
        How many parameters `minus_two_log_likelihood` profiles out.
    """

    def __init__(self, family: Family, y: Any, n_rows: int) -> None:
        self.traits = traits_of(family)
        self.is_built_in = is_built_in(family)
        if isinstance(y, Surv) and self.is_built_in and not self.traits.is_survival:
            raise TypeError(f'y is a Surv, which needs family="cox", but family is {family!r}')
        if isinstance(y, str) and self.is_built_in:
            raise TypeError(f"y must be the response itself, not its name: pass frame[{y!r}], and leave it out of X")
        self.family = family
        self.values = frozen(family.check(y))
        self.classes = family._classes(y)
        if len(self.values) != n_rows:
            raise ValueError(f"y must have one row for each of the {n_rows} rows of X, but has {len(self.values)}")
        self.eta_shape = family._eta_shape(self.values)
        self.K = self.eta_shape[1] if len(self.eta_shape) > 1 else 1
        self.has_own_loss = family._has_own_loss()
        self.n_dispersions = self.traits.n_dispersions

    @property
    def events(self) -> Mask | None:
        """The mask of the rows that end in an event, or None if y does not hold survival times."""
        return self.values.event if isinstance(self.values, Surv) else None

    def take(self, rows: Indices) -> "Response":
        """Return the response of some rows, which is not checked again and keeps all the classes."""
        taken = copy(self)
        taken.values = frozen(self.values[rows])
        taken.eta_shape = (len(rows), *self.eta_shape[1:])
        return taken

    def check_support(self, weights: Floats) -> None:
        """Raise if the rows of positive weight cannot be fitted."""
        self.family._check_support(self.values, weights, self.classes)

    def loss(self, weights: Floats, rows: Any = None) -> Loss:
        """Return the loss on some rows, or on all. There is a weight for each of those rows, and they sum to 1."""
        values = self.values if rows is None else self.values[rows]
        if self.has_own_loss:
            return own_loss(self.family, values, weights)
        return self.family._compile(values, weights)

    def first_intercept(self, weights: Floats, offset: Floats) -> Floats:
        """Return the family's guess at the intercept, with shape (K,). ``offset`` has the shape ``eta_shape``."""
        guess = self.family.start(self.values, weights, offset)
        shape = (self.K,) if np.ndim(guess) else ()
        return np.zeros(self.K) + checks.floats(f"{type(self.family).__name__}.start()", guess, shape)

    def minus_two_log_likelihood(self, weights: Floats, deviance: Any) -> Floats | None:
        """Return minus twice the log-likelihood for a deviance or an array of them, or None if there is no likelihood.

        It includes the constants. ``weights`` are the caller's, and count each row that many times. The deviance is
        the total, which is ``2 * weights.sum()`` times the value of `loss`. A dispersion takes its best value for each
        deviance. For Cox the likelihood is the partial one.
        """
        if self.has_own_loss:
            return None
        deviances = np.maximum(np.ravel(deviance), 0.0)
        values = self.family._minus_two_log_likelihood(self.values, weights, deviances)
        return None if values is None else values.reshape(np.shape(deviance))

    def estimate(self, eta: Floats, weights: Floats) -> float:
        """Return the value of an open family's parameter that suits this linear predictor."""
        kept = weights > 0
        return self.family._estimate(self.values[kept], eta[kept], weights[kept])

    def baseline(self, weights: Floats, predictors: Iterable[Floats]) -> Baseline | None:
        """Return a Cox model's baseline hazard for each linear predictor. Other families read none, and give None."""
        if not isinstance(self.family, Cox):
            return None
        return self.family._baseline(self.values, weights, predictors)
