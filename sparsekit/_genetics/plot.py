"""Pictures of a polygenic score."""

from typing import Any

import numpy as np

from .._core.display.figures import axes_or_new
from .._core.types import Floats, Indices
from ..matrix._internal import Table

_MOST_CHROMOSOMES = 100  # with more runs than this, the variants are not sorted by chromosome
_LABELS_ACROSS = 18  # that fit along the axis


def validation(ax: Any, lambdas: Floats, n_variants: Indices, deviance: Floats, best: int) -> Any:
    """Draw the held-out deviance against the size of the model, which says more to a geneticist than lambda does."""
    ax = axes_or_new(ax)
    ax.plot(n_variants, deviance, "C0.-", linewidth=0.8)
    label = rf"best: {n_variants[best]} variants at $\lambda$ = {lambdas[best]:.3g}"
    ax.axvline(n_variants[best], color="C3", linestyle="--", linewidth=1.2, label=label)
    ax.set_xscale("symlog", linthresh=1, linscale=0.3)
    ax.set(xlabel="variants in the model", ylabel="mean deviance of the held-out samples", xlim=(-0.3, None))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.legend(loc="best", fontsize="small", framealpha=1)
    return ax


def weights(ax: Any, values: Floats, variants: Table) -> Any:
    """Draw the weights that are not zero, in the order of the variants, with the chromosomes in alternate colours."""
    ax = axes_or_new(ax)
    used = np.flatnonzero(values)
    chromosomes = variants.get("chromosome", np.zeros(len(values)))
    starts = np.flatnonzero(np.append(True, chromosomes[1:] != chromosomes[:-1]))
    colours = np.where(np.searchsorted(starts, used, side="right") % 2, "C0", "C1").tolist()
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.scatter(used, values[used], s=9, c=colours or None, linewidths=0)
    ax.set(xlabel="variant", ylabel="weight of one allele", xlim=(-0.01 * len(values), 1.01 * len(values)))
    if "chromosome" in variants and len(starts) < _MOST_CHROMOSOMES:
        middles = (starts + np.append(starts[1:], len(values))) / 2
        shown = [0]
        for k, middle in enumerate(middles):  # leaves out labels that would overlap
            if middle - middles[shown[-1]] > len(values) / _LABELS_ACROSS:
                shown.append(k)
        ax.set_xticks(middles[shown], labels=[str(name).removeprefix("chr") for name in chromosomes[starts[shown]]])
        ax.set_xlabel("chromosome")
    return ax
