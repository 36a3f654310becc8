"""Data frames, and arrays with missing values, as design matrices."""

from .encode import as_design, as_fitted_design, layout_of
from .layout import Layout
from .names import resolve_names
from .read import is_frame

__all__ = ["Layout", "as_design", "as_fitted_design", "is_frame", "layout_of", "resolve_names"]
