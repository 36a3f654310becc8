"""What a penalty declares about itself, so that no other package need test its class."""

from typing import NamedTuple


class PenaltyTraits(NamedTuple):
    """A penalty sets those that differ from these defaults, in its ``_traits``. The defaults are the cautious ones.

    Attributes
    ----------
    is_convex
        The objective has no stationary point but its minimum.
    depends_on_basis
        Rotating a group's coefficients changes the penalty, so it cannot be used with ``standardize="groups"``.
    is_piecewise_linear
        With ``l1_ratio=1``, it is linear between its kinks in a group of one, so the degrees of freedom are a count.
    has_first_stage
        Its weights come from a first fit of the group lasso.
    column_parameters
        The names of its attributes that may hold a number for each column of X. Before `_terms` sees one that is not
        None, it is made an array in the order of the columns, with 1 for those that a mapping leaves out.
    """

    is_convex: bool = False
    depends_on_basis: bool = True
    is_piecewise_linear: bool = False
    has_first_stage: bool = False
    column_parameters: tuple[str, ...] = ()
