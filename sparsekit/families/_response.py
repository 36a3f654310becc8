"""What the other packages may ask of a family."""

from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats, Indices, Mask
from ._base import Family, frozen
from ._cox import Baseline, Cox
from ._likelihood import likelihood_of
from ._loss import Loss
from ._names import BY_NAME
from ._surv import Surv
from ._traits import Traits

_OWN_ADVICE = "Check too that {family.__class__.__name__}'s gradient and hessian are those of its loss."


def traits_of(family: Family) -> Traits:
    """Return what a family declares. A subclass with a loss of its own inherits no claim about its parent's loss."""
    if family._has_own_loss():
        return family._traits._replace(is_least_squares=False, advice=_OWN_ADVICE)
    return family._traits


def is_built_in(family: Family) -> bool:
    """Return whether a family is one of the package's, so that none of the user's code runs in it."""
    return type(family) in BY_NAME.values()


def is_open(family: Family) -> bool:
    """Whether the family has a parameter that is still to be chosen from the data."""
    return family._traits.estimable is not None and getattr(family, family._traits.estimable) == "auto"


def family_at(family: Family, value: float) -> Family:
    """A copy of an open family, with that value for its parameter."""
    chosen = copy(family)
    setattr(chosen, str(family._traits.estimable), value)
    return chosen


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
        self.family, self.values, self.classes = family, frozen(family.check(y)), family._classes(y)
        if len(self.values) != n_rows:
            raise ValueError(f"y must have one row for each of the {n_rows} rows of X, but has {len(self.values)}")
        self.eta_shape = family._eta_shape(self.values)
        self.K = self.eta_shape[1] if self.eta_shape[1:] else 1
        self.has_own_loss = family._has_own_loss()
        self._likelihood = likelihood_of(family)
        self.n_dispersions = 0 if self._likelihood is None else self._likelihood.n_dispersions

    @property
    def events(self) -> Mask | None:
        """Which rows end in an event, or None if y does not hold survival times."""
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
        """The loss on some rows, or on all, with weights for those that sum to 1."""
        return self.family._bind(self.values if rows is None else self.values[rows], weights)

    def first_intercept(self, weights: Floats, offset: Floats) -> Floats:
        guess = self.family.start(self.values, weights, offset)
        name = f"{type(self.family).__name__}.start()"
        return np.zeros(self.K) + checks.floats(name, guess, (self.K,) if np.ndim(guess) else ())

    def minus_two_log_likelihood(self, weights: Floats, deviance: Any) -> Floats | None:
        """With its constants, for one deviance or an array of them; None if the loss is not a likelihood.

        ``weights`` are the caller's, and count each row that many times. The deviance is the total, which is
        ``2 * weights.sum()`` times the value of `loss`. A dispersion takes its best value for each deviance. For Cox
        the likelihood is the partial one.
        """
        if self._likelihood is None:
            return None
        deviances = np.maximum(np.ravel(deviance), 0.0)
        return self._likelihood.minus_two_log(self.family, self.values, weights, deviances).reshape(np.shape(deviance))

    def estimate(self, eta: Floats, weights: Floats) -> float:
        """For a family that `is_open`: the value of its parameter that suits this linear predictor."""
        return self.family._estimate(self.values[weights > 0], eta[weights > 0], weights[weights > 0])

    def baseline(self, weights: Floats, predictors: Iterable[Floats]) -> Baseline | None:
        """A Cox model's baseline hazard for each linear predictor. Other families have none, and read none."""
        return self.family._baseline(self.values, weights, predictors) if isinstance(self.family, Cox) else None
