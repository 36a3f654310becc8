"""The picture of a path of networks."""

from typing import Any

import numpy as np

from .._core.types import Floats, Indices
from .._paths import plots


def curve_and_widths(ax: Any, lambdas: Floats, values: Floats, label: str, widths: Indices, mark: float | None) -> Any:
    """The decay falls from left to right. The widths have a second axis."""
    ax = plots.lambda_axes(ax, lambdas, None, label)
    right = ax.twinx()
    lines = ax.plot(lambdas, values, "C0.-", label=label)
    lines += right.plot(lambdas, widths, "C1.-", linewidth=1, drawstyle="steps-mid", label="neurons")
    if mark is not None:
        lines.append(ax.axvline(mark, color="C3", linestyle="--", linewidth=1.2, label=f"chosen: {mark:.3g}"))
        if values.max() > 20 * values.min() > 0:
            ax.set_yscale("log")
    ax.set_xlabel(r"weight decay $\lambda$")
    right.set(ylabel="neurons", ylim=(0, 1.05 * np.max(widths, initial=1)))
    right.yaxis.get_major_locator().set_params(integer=True)
    right.legend(handles=lines, loc="upper center", fontsize="small", framealpha=1)
    return ax
