"""The picture of a path of networks."""

from typing import Any

import numpy as np

from .._core.types import Floats, Indices
from .._paths import plots

_WIDE_RANGE = 20  # the largest loss over the least, from which the axis is logarithmic
_HEADROOM = 1.05  # the top of the second axis, over the largest width


def curve_and_widths(
    ax: Any, lambdas: Floats, values: Floats, widths: Indices, *, label: str, chosen: float | None = None
) -> Any:
    """Draw values against the falling decay, with the widths on a second axis and a line at any ``chosen`` decay."""
    ax = plots.lambda_axes(ax, lambdas, None, label)
    right = ax.twinx()
    lines = ax.plot(lambdas, values, "C0.-", label=label)
    lines += right.plot(lambdas, widths, "C1.-", linewidth=1, drawstyle="steps-mid", label="neurons")
    if chosen is not None:
        lines.append(ax.axvline(chosen, color="C3", linestyle="--", linewidth=1.2, label=f"chosen: {chosen:.3g}"))
        if values.max() > _WIDE_RANGE * values.min() > 0:
            ax.set_yscale("log")
    ax.set_xlabel(r"weight decay $\lambda$")
    right.set(ylabel="neurons", ylim=(0, _HEADROOM * np.max(widths, initial=1)))
    right.yaxis.get_major_locator().set_params(integer=True)
    right.legend(handles=lines, loc="upper center", fontsize="small", framealpha=1)
    return ax
