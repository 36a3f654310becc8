"""From the arguments of a fit to its penalty."""

from typing import Any

from .._core import checks
from .._core.groups import Groups
from ..constraints._terms import Constraints
from ._base import Penalty, Terms
from ._concave import MCP, SCAD
from ._group_lasso import GroupLasso
from ._sparse_group import SparseGroup

BY_NAME: dict[str, type[Penalty]] = {"group-lasso": GroupLasso, "sparse-group": SparseGroup, "mcp": MCP, "scad": SCAD}


def as_penalty(penalty: Any) -> Penalty:
    """Anything but a penalty or its name is the weights of the group lasso."""
    if isinstance(penalty, str):
        return BY_NAME[checks.choice("penalty", penalty, BY_NAME)]()
    if isinstance(penalty, type) and issubclass(penalty, Penalty):
        raise TypeError(f"penalty must be an instance: write {penalty.__name__}()")
    return penalty if isinstance(penalty, Penalty) else GroupLasso(penalty)


def lay_out(penalty: Penalty, groups: Groups, l1_ratio: Any, constraints: Any) -> Terms:
    ratio = checks.number("l1_ratio", l1_ratio, 0, 1)
    return penalty._terms(groups, ratio, None if constraints is None else Constraints(constraints, groups))
