"""The one place that asks Matplotlib for a figure."""

from typing import Any

from ..errors import import_extra


def new_figure(size: tuple[float, float] | None = None) -> Any:
    """Return an empty figure whose size is in inches, or is Matplotlib's default."""
    return import_extra("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")


def axes_or_new(ax: Any, size: tuple[float, float] | None = None) -> Any:
    """Return the caller's axes, or those of a new figure if ``ax`` is None."""
    return new_figure(size).subplots() if ax is None else ax
