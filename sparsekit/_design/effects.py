"""Pictures of what each term adds to the linear predictor."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import import_extra, warn
from .._core.types import Floats
from .evaluation import evaluate
from .expand import products
from .expressions import Labels
from .formula import Formula, Term
from .layout import Layout

_MOST_PANELS = 24
_MOST_TICKS = 30
_MOST_KEYS = 10

Panel = Callable[[Any], None]


def draw(
    axes: Any, layout: Layout | None, groups: NDArray[Any], names: NDArray[Any] | None, coef: Floats, responses: Any
) -> NDArray[Any]:
    """A panel for each term in the model. ``coef`` has a column for each of the ``responses``."""
    series = [""] if len(responses) == 1 else [str(response) for response in responses]
    panels = list(_panels(layout, groups, names, coef, series))
    if axes is None:
        if len(panels) > _MOST_PANELS:
            warn("effects", f"only {_MOST_PANELS} of the {len(panels)} terms are drawn: pass axes for all as ax")
        panels = panels[:_MOST_PANELS]
        axes = _grid(max(len(panels), 1))
    axes = np.ravel(axes)
    if len(axes) < max(len(panels), 1):
        raise ValueError(f"ax must hold axes for each of the {len(panels)} terms in the model, but has {len(axes)}")
    for ax, (title, panel) in zip(axes, panels, strict=False):
        ax.set_title(_plain(title), fontsize="medium")
        panel(ax)
    if not panels:
        axes[0].text(0.5, 0.5, "no term is in the model", ha="center", transform=axes[0].transAxes)
    # One scale shows which terms matter.
    flat = [ax for ax in axes[: len(panels)] if ax.lines]
    limits = [ax.get_ylim() for ax in flat]
    for ax in flat:
        ax.set_ylim(np.min(limits), np.max(limits))
        ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
        ax.set_ylabel("effect on the link scale")
    return axes[: max(len(panels), 1)]


def _grid(count: int) -> list[Any]:
    across = count if count < 4 else 2 if count == 4 else 3 if count < 10 else 4
    down = -(-count // across)
    figure = import_extra("matplotlib.pyplot", "plot").figure(figsize=(3.6 * across, 2.8 * down), layout="constrained")
    return [figure.add_subplot(down, across, place + 1) for place in range(count)]


def _plain(text: Any) -> str:
    return str(text).replace("$", r"\$")


def _panels(
    layout: Layout | None, groups: NDArray[Any], names: NDArray[Any] | None, coef: Floats, series: list[str]
) -> Iterator[tuple[Any, Panel]]:
    """The terms are a formula's, or a frame's columns, or else the groups."""
    names = np.arange(len(coef)) if names is None else np.asarray(names)
    if layout is None or not layout.by_name:
        for label in np.unique(groups[coef.any(axis=1)]):
            own = groups == label
            yield f"group {label}", partial(_levels, names=names[own].tolist(), values=coef[own], series=series)
        return
    for place, (label, end, width) in enumerate(zip(layout.names, layout.widths.cumsum(), layout.widths, strict=True)):
        own = slice(end - width, end)
        if coef[own].any():
            ticks = [str(name).removeprefix(f"{label}=") for name in names[own]]
            panel = layout.formula and _picture(layout.formula, layout.formula.terms[place], coef[own], series)
            yield label, panel or partial(_levels, names=ticks, values=coef[own], series=series)


def _picture(formula: Formula, term: Term, coef: Floats, series: list[str]) -> Panel | None:
    """None if the term is best shown by its coefficients."""
    factors, numbers = formula.split(term)
    sources = list(dict.fromkeys(name for variable in numbers for name in variable.sources))
    quantiles = [own for name in sources if (own := formula.sources[name].quantiles) is not None]
    cells = [", ".join(cell) for cell in formula.cell_names(term)]
    keys = [", ".join(filter(None, [cell, response])) for cell in cells for response in series]
    if not numbers:
        return partial(_crossed, formula=formula, term=term, coef=coef) if len(factors) > 1 and not series[0] else None
    if len(quantiles) < len(sources) or len(sources) > (2 if len(keys) == 1 else 1):
        return None
    # Half of the points follow the data, so that a long tail does not hide where the curve bends.
    ticks = [np.union1d(np.linspace(q[0], q[-1], 60), _between(q, np.linspace(0, 1, 61))) for q in quantiles]
    points = [axis.ravel() for axis in np.meshgrid(*ticks)]
    try:
        found = [evaluate(variable, dict(zip(sources, points, strict=True)), formula.sources) for variable in numbers]
    except ValueError:  # it has no value between those that occur
        return None
    columns = [list(each.values()) for each in found if not isinstance(each, Labels)]
    basis = np.column_stack(list(products(columns, term.scale)))
    basis[~np.isfinite(basis)] = np.nan
    values = basis @ coef[: basis.shape[1] * len(cells)].reshape(basis.shape[1], -1)
    if len(sources) == 2:
        return partial(_surface, ticks=ticks, values=values, names=sources) if min(map(len, ticks)) > 1 else None
    if not factors:  # a constant belongs to the intercept
        values -= np.nan_to_num(values[np.abs(ticks[0] - _between(quantiles[0], 0.5)).argmin()])
    return partial(_curves, x=ticks[0], values=values, name=sources[0], keys=keys, rug=quantiles[0])


def _between(quantiles: list[float], shares: Any) -> Any:
    return np.interp(shares, np.linspace(0, 1, len(quantiles)), quantiles)


def _legend(ax: Any, lines: list[Any], keys: list[str]) -> None:
    if 1 < len(keys) <= _MOST_KEYS:
        ax.legend(lines, list(map(_plain, keys)), fontsize="x-small", frameon=False)


def _curves(ax: Any, x: Floats, values: Floats, name: str, keys: list[str], rug: list[float]) -> None:
    _legend(ax, ax.plot(x, values, linewidth=1.6 if len(keys) <= _MOST_KEYS else 0.6), keys)
    ax.vlines(rug, 0, 0.03, color="0.4", linewidth=0.8, transform=ax.get_xaxis_transform())
    ax.set_xlabel(_plain(name))


def _surface(ax: Any, ticks: list[Floats], values: Floats, names: list[str]) -> None:
    reach = np.nanmax(np.abs(values))
    filled = ax.contourf(*ticks, values.reshape(len(ticks[1]), -1), 14, cmap="RdBu_r", vmin=-reach, vmax=reach)
    ax.figure.colorbar(filled, ax=ax)
    ax.set(xlabel=_plain(names[0]), ylabel=_plain(names[1]))


def _crossed(ax: Any, formula: Formula, term: Term, coef: Floats) -> None:
    """The factor with most levels along the axis, and a colour for each combination of the others."""
    factors = formula.split(term)[0]
    along = int(np.argmax([len(factor.names) for factor in factors]))
    others = [", ".join(cell[:along] + cell[along + 1 :]) for cell in formula.cell_names(term)]
    keys, columns = np.unique(others, return_inverse=True)
    values = np.full((len(factors[along].names), len(keys)), np.nan)
    values[term.cells[:, along], columns] = coef[:, 0] * term.scale
    _levels(ax, [name.removeprefix(f"{factors[along].text}=") for name in factors[along].names], values, keys.tolist())


def _levels(ax: Any, names: list[Any], values: Floats, series: list[str]) -> None:
    places, named = np.arange(len(names)), len(names) <= _MOST_TICKS
    if named:
        ticks = list(map(_plain, names))
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if len("".join(ticks)) > 28 else {}
        ax.set_xticks(places, ticks, fontsize="small", **slanted)
    else:
        values = values[np.argsort(np.nansum(values, axis=1))]
        ax.set(xticks=[], xlabel=f"{len(names)} levels, in order of effect")
    _legend(ax, ax.plot(places, values, "o" if named else "."), series)
    ax.set_xlim(-0.5, len(names) - 0.5)
