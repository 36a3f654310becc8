"""The penalties by name, and the steps that lead from the arguments of a fit to its `Terms`."""

from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.groups import Groups
from .._core.labels import by_label
from .._core.types import Floats
from ..constraints._internal import Constraints
from ._adaptive import Adaptive
from ._base import Penalty, Terms
from ._concave import MCP, SCAD
from ._group_lasso import GroupLasso
from ._sparse_group import SparseGroup
from ._traits import PenaltyTraits

BY_NAME: dict[str, type[Penalty]] = {
    "group-lasso": GroupLasso,
    "sparse-group": SparseGroup,
    "mcp": MCP,
    "scad": SCAD,
    "adaptive": Adaptive,
}


def as_penalty(penalty: Any) -> Penalty:
    """Return the penalty that an argument stands for. Anything but a penalty or a name is the group lasso's weights."""
    if isinstance(penalty, str):
        return BY_NAME[checks.choice("penalty", penalty, BY_NAME)]()
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"penalty must be an instance: write {penalty.__name__}()")
    if isinstance(penalty, Penalty):
        return penalty
    plain = GroupLasso()
    plain.weights = penalty  # checked with the groups, under the name that the caller used
    return plain


def traits_of(penalty: Penalty) -> PenaltyTraits:
    """Return what a penalty declares about itself."""
    return penalty._traits


def weights_after_first_stage(penalty: Penalty, weights: Floats, squares: Floats) -> Floats:
    """Return the final group weights of a penalty with a first stage, in which the groups had these squared norms."""
    return penalty._adapted_weights(weights, squares)


def name_of(penalty: Penalty) -> str:
    """Return the name of a penalty's class or, for a caller's subclass, of the nearest class that has one."""
    names = {kind: name for name, kind in BY_NAME.items()}
    return next(names[kind] for kind in type(penalty).__mro__ if kind in names)


def for_columns(penalty: Penalty, p: int, names: NDArray[Any] | None, sources: Mapping[Any, int] | None) -> Penalty:
    """Return a copy without group weights, whose column parameters are arrays in the order of the p columns.

    ``names`` has the names of these columns, if they have any. If they encode a table, ``sources`` maps each of the
    table's columns to the number of columns that it became.
    """
    own = copy(penalty)
    own.weights = None
    for parameter in penalty._traits.column_parameters:
        given = getattr(penalty, parameter)
        if given is not None:
            setattr(own, parameter, _column_values(parameter, given, p, names, sources or {}))
    return own


def _column_values(
    parameter: str, given: Any, p: int, names: NDArray[Any] | None, sources: Mapping[Any, int]
) -> Floats:
    """Return a parameter's value for each column. A column that a mapping leaves out gets 1."""
    places = _places_by_name(names, sources)
    labels = places or range(p)  # columns without names are known by their numbers
    given = by_label(given, labels)
    if not isinstance(given, Mapping):
        values = checks.floats(parameter, given)
        if sources and values.shape == (len(sources),):
            return values.repeat(list(sources.values()))
        return values
    values = np.ones(p)
    for label, value in given.items():
        if label not in labels:
            raise ValueError(f"{parameter} names {label!r}, which is not a column of X")
        values[places.get(label, label)] = checks.number(f"{parameter}[{label!r}]", value)
    return values


def _places_by_name(names: NDArray[Any] | None, sources: Mapping[Any, int]) -> dict[Any, int | slice]:
    """Return the column that each name stands for, or the range of columns if it is the name of a source."""
    places: dict[Any, int | slice] = {}
    if names is not None:
        places = {name: column for column, name in enumerate(names.tolist())}
    start = 0
    for name, width in sources.items():
        places[name] = slice(start, start + width)
        start += width
    return places


def lay_out(penalty: Penalty, groups: Groups, l1_ratio: Any, constraints: Any) -> Terms:
    """Check the caller's ``l1_ratio`` and ``constraints``, and return the penalty over the terms of these groups."""
    ratio = checks.number("l1_ratio", l1_ratio, 0, 1)
    return penalty._terms(groups, ratio, None if constraints is None else Constraints(constraints, groups))
