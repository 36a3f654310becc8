"""The picture of a path of networks."""

from typing import Any

import numpy as np

from .._core.errors import import_extra
from .._core.types import Floats, Indices


def curve_and_widths(ax: Any, lambdas: Floats, values: Floats, label: str, widths: Indices, mark: float | None) -> Any:
    """The decay falls from left to right. The widths have a second axis."""
    if ax is None:
        ax = import_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]
    if lambdas[-1] > 0:
        ax.set_xscale("log")
    else:
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min(initial=1.0))
    right = ax.twinx()
    lines = ax.plot(lambdas, values, "C0.-", label=label)
    lines += right.plot(lambdas, widths, "C1.-", linewidth=1, drawstyle="steps-mid", label="neurons")
    if mark is not None:
        lines.append(ax.axvline(mark, color="C3", linestyle="--", linewidth=1.2, label=f"chosen: {mark:.3g}"))
        if values.max() > 10 * values.min() > 0:
            ax.set_yscale("log")
    ax.set(xlabel=r"weight decay $\lambda$", ylabel=label)
    ax.xaxis.set_inverted(True)
    right.set(ylabel="neurons", ylim=(0, 1.05 * np.max(widths, initial=1)))
    right.yaxis.get_major_locator().set_params(integer=True)
    right.legend(handles=lines, loc="upper center", fontsize="small", framealpha=1)
    return ax
