"""Data frames as design matrices."""

from .encode import Layout, as_design, as_fitted_design, layout_of
from .names import resolve_names
from .read import is_frame

__all__ = ["Layout", "as_design", "as_fitted_design", "is_frame", "layout_of", "resolve_names"]
