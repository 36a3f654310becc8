"""Pictures of a function of one or two columns, with its data."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.display.figures import axes_or_new
from .._core.types import Floats


def _span(column: Floats, count: int) -> Floats:
    margin = 0.0 if np.ptp(column) else max(0.5, 0.01 * abs(column[0]))
    return np.linspace(column.min() - margin, column.max() + margin, count)


def plot_fit(X: Floats, y: Floats, function: Callable[[Floats], Floats], names: NDArray[Any] | None, ax: Any) -> Any:
    d = X.shape[1]
    if d > 2:
        raise ValueError(f"plot needs a fit with one or two columns, not {d}: plot predict along a line instead")
    ax = axes_or_new(ax)
    labels = list(names) if names is not None else ["x"] if d == 1 else ["x1", "x2"]
    dots = {"s": min(16.0, max(1.0, 8000 / len(y))), "linewidths": 0}
    if d == 1:
        grid = _span(X[:, 0], 1000)
        ax.scatter(X[:, 0], y, color="0.6", label="data", **dots)
        ax.plot(grid, function(grid), label="fit")
        ax.set(xlabel=labels[0], ylabel="y")
        return ax
    across, up = np.meshgrid(_span(X[:, 0], 80), _span(X[:, 1], 80))
    surface = function(np.column_stack([across.ravel(), up.ravel()])).reshape(across.shape)
    if ax.name == "3d":
        ax.plot_surface(across, up, surface, cmap="viridis", alpha=0.7)
        ax.scatter(*X.T, y, color="0.3", **dots)
    else:
        ax.figure.colorbar(ax.contourf(across, up, surface, levels=14), ax=ax, label="fit")
        ax.scatter(*X.T, color="black", alpha=0.5, **dots)
    ax.set(xlabel=labels[0], ylabel=labels[1])
    return ax
