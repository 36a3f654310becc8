"""What a group of coefficients costs."""

from ._adaptive import Adaptive
from ._concave import MCP, SCAD
from ._group_lasso import GroupLasso
from ._sparse_group import SparseGroup

__all__ = ["MCP", "SCAD", "Adaptive", "GroupLasso", "SparseGroup"]
