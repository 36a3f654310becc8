"""From the arguments of a fit to its penalty."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.groups import Groups
from .._core.labels import by_label
from .._core.types import Floats
from ..constraints._terms import Constraints
from ._adaptive import Adaptive
from ._base import Penalty, Terms
from ._concave import MCP, SCAD
from ._group_lasso import GroupLasso
from ._sparse_group import SparseGroup
from ._traits import Traits

BY_NAME: dict[str, type[Penalty]] = {
    "group-lasso": GroupLasso,
    "sparse-group": SparseGroup,
    "mcp": MCP,
    "scad": SCAD,
    "adaptive": Adaptive,
}


def as_penalty(penalty: Any) -> Penalty:
    """Anything but a penalty or its name is the weights of the group lasso."""
    if isinstance(penalty, str):
        return BY_NAME[checks.choice("penalty", penalty, BY_NAME)]()
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"penalty must be an instance: write {penalty.__name__}()")
    if isinstance(penalty, Penalty):
        return penalty
    plain = GroupLasso()
    plain.weights = penalty  # checked with the groups, under the name that the caller used
    return plain


def traits_of(penalty: Penalty) -> Traits:
    """Return what a penalty declares about itself."""
    return penalty._traits


def weights_after_first_stage(penalty: Penalty, weights: Floats, squares: Floats) -> Floats:
    """Return the final group weights of a penalty with a first stage, in which the groups had these squared norms."""
    return penalty._adapted_weights(weights, squares)


def name_of(penalty: Penalty) -> str:
    names = {kind: name for name, kind in BY_NAME.items()}
    return next(names[kind] for kind in type(penalty).__mro__ if kind in names)


def for_columns(penalty: Penalty, p: int, names: NDArray[Any] | None, sources: Mapping[Any, int] | None) -> Penalty:
    """A copy without group weights, and with any column weights in the order of the p columns.

    ``sources`` has the columns of a table that these encode, each with the number that it became.
    """
    if type(penalty) is GroupLasso:
        return GroupLasso()
    own = copy(penalty)
    own.weights = None
    if not isinstance(own, SparseGroup) or own.column_weights is None:
        return own
    places: dict[Any, Any] = {} if names is None else {name: j for j, name in enumerate(names.tolist())}
    widths = np.array(list((sources or {}).values()), np.intp)
    places |= {
        name: slice(end - size, end) for name, size, end in zip(sources or (), widths, widths.cumsum(), strict=True)
    }
    given = by_label(own.column_weights, places or range(p))
    if isinstance(given, Mapping):
        weights = np.ones(p)
        for name, weight in given.items():
            if name not in (places or range(p)):
                raise ValueError(f"column_weights names {name!r}, which is not a column of X")
            weights[places.get(name, name)] = checks.number(f"column_weights[{name!r}]", weight)
    else:
        weights = checks.floats("column_weights", given)
        weights = weights.repeat(widths) if sources and weights.shape == widths.shape else weights
    own.column_weights = weights
    return own


def lay_out(penalty: Penalty, groups: Groups, l1_ratio: Any, constraints: Any) -> Terms:
    ratio = checks.number("l1_ratio", l1_ratio, 0, 1)
    return penalty._terms(groups, ratio, None if constraints is None else Constraints(constraints, groups))
