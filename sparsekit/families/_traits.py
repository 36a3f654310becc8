"""What a family declares about itself, so that no other package need test its class."""

from typing import NamedTuple


class Traits(NamedTuple):
    """The facts about a family. Its ``_traits`` sets those that differ from the defaults.

    Attributes
    ----------
    is_least_squares
        The loss is half the squared error.
    is_survival
        y is a `Surv`, and a fit has a baseline hazard.
    is_binary
        y has two classes, or proportions, and there is one linear predictor.
    is_multi_response
        There are always several linear predictors.
    needs_nonnegative_y
        y holds counts or amounts.
    is_shift_invariant
        Adding a constant to eta changes nothing, so there is no intercept.
    sums_to_zero
        Adding the same number to every response changes nothing.
    n_dispersions
        The number of parameters that the likelihood profiles out, which information criteria count.
    estimable
        The name of the parameter that may be "auto", if there is one.
    advice
        What else to check when a fit does not converge. It is formatted with ``family``.
    """

    is_least_squares: bool = False
    is_survival: bool = False
    is_binary: bool = False
    is_multi_response: bool = False
    needs_nonnegative_y: bool = False
    is_shift_invariant: bool = False
    sums_to_zero: bool = False
    n_dispersions: int = 0
    estimable: str | None = None
    advice: str = ""
