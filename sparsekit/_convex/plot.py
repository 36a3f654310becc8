"""Pictures of a function of one or two columns, with its data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.display.figures import axes_or_new
from .._core.types import Floats

# These are chosen by eye.
_CURVE_POINTS = 1000
_SURFACE_POINTS = 80  # along each side
_CONTOURS = 14
# Areas are in square points.
_SMALLEST_DOT = 1.0
_LARGEST_DOT = 16.0
_AREA_OF_ALL_DOTS = 8000


def _grid(column: Floats, count: int) -> Floats:
    """Return ``count`` even steps over the column's range, which is widened if the column is constant."""
    margin = 0.0 if np.ptp(column) else max(0.5, 0.01 * abs(column[0]))
    return np.linspace(column.min() - margin, column.max() + margin, count)


def _axis_labels(names: NDArray[np.str_] | None, d: int) -> list[str]:
    if names is not None:
        return list(names)
    return ["x"] if d == 1 else ["x1", "x2"]


def plot_fit(
    X: Floats, y: Floats, function: Callable[[Floats], Floats], names: NDArray[np.str_] | None, ax: Any
) -> Any:
    """Draw the data with the function's curve, contours or surface, and return the axes."""
    d = X.shape[1]
    if d > 2:
        raise ValueError(f"plot needs a fit with one or two columns, not {d}: plot predict along a line instead")
    ax = axes_or_new(ax)
    labels = _axis_labels(names, d)
    dot_area = min(_LARGEST_DOT, max(_SMALLEST_DOT, _AREA_OF_ALL_DOTS / len(y)))
    dots = {"s": dot_area, "linewidths": 0}
    if d == 1:
        grid = _grid(X[:, 0], _CURVE_POINTS)
        ax.scatter(X[:, 0], y, color="0.6", label="data", **dots)
        ax.plot(grid, function(grid), label="fit")
        ax.set(xlabel=labels[0], ylabel="y")
        return ax
    across, up = np.meshgrid(_grid(X[:, 0], _SURFACE_POINTS), _grid(X[:, 1], _SURFACE_POINTS))
    surface = function(np.column_stack([across.ravel(), up.ravel()])).reshape(across.shape)
    if ax.name == "3d":
        ax.plot_surface(across, up, surface, cmap="viridis", alpha=0.7)
        ax.scatter(*X.T, y, color="0.3", **dots)
    else:
        contours = ax.contourf(across, up, surface, levels=_CONTOURS)
        ax.figure.colorbar(contours, ax=ax, label="fit")
        ax.scatter(*X.T, color="black", alpha=0.5, **dots)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
