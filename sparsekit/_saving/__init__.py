"""Opening what this release or an earlier one saved."""

from .loading import load
from .moved import keep_old_names

__all__ = ["load"]

keep_old_names()
