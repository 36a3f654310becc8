"""What a group of coefficients costs."""

from ._group_lasso import GroupLasso

__all__ = ["GroupLasso"]
