"""What a group of coefficients costs."""

from ._concave import MCP, SCAD
from ._group_lasso import GroupLasso
from ._sparse_group import SparseGroup

__all__ = ["MCP", "SCAD", "GroupLasso", "SparseGroup"]
