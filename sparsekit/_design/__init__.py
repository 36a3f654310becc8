"""Data frames as design matrices."""

from ._encode import Layout, as_design, as_fitted_design, layout_of
from ._names import resolve_names
from ._read import is_frame

__all__ = ["Layout", "as_design", "as_fitted_design", "is_frame", "layout_of", "resolve_names"]
