"""Pictures of what each term adds to the linear predictor.

Each active term first becomes a *drawing*, a function that takes the axes of its panel. `draw` then lays them out.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.display.figures import new_figure
from .._core.errors import warn
from .._core.types import Floats
from .expressions.functions import Labels
from .formulas.evaluation import evaluate
from .formulas.expand import products
from .formulas.records import Formula, FormulaTerm
from .layout import Layout

# These were chosen by eye.
_MOST_PANELS = 24  # in a new figure
_MOST_NAMED_LEVELS = 30
_MOST_LEGEND_KEYS = 10
_MOST_UPRIGHT_LETTERS = 28  # in all the ticks of a panel; more are slanted
_PANEL_WIDTH = 3.6  # inches
_PANEL_HEIGHT = 2.8
_CURVE_POINTS = 60  # spaced evenly, and as many steps again by the data's quantiles
_CONTOUR_LEVELS = 14

Drawing = Callable[[Any], None]


def draw(
    axes: Any, layout: Layout | None, groups: NDArray[Any], names: NDArray[Any] | None, coef: Floats, responses: Any
) -> NDArray[Any]:
    """Draw a panel for each term in the model, and return their axes.

    ``groups`` and ``names`` have an entry for each row of ``coef``, which has a column for each of the ``responses``.
    """
    response_keys = [""] if len(responses) == 1 else [str(response) for response in responses]
    names = np.arange(len(coef)) if names is None else np.asarray(names)
    if layout is not None and layout.by_name:
        panels = list(_term_panels(layout, names, coef, response_keys))
    else:
        panels = list(_group_panels(groups, names, coef, response_keys))

    if axes is None and len(panels) > _MOST_PANELS:
        warn("effects", f"only {_MOST_PANELS} of the {len(panels)} terms are drawn: pass axes for all as ax")
        panels = panels[:_MOST_PANELS]
    n_axes = max(len(panels), 1)  # an empty model gets a note
    axes = np.ravel(_new_axes(n_axes) if axes is None else axes)
    if len(axes) < n_axes:
        raise ValueError(f"ax must hold axes for each of the {len(panels)} terms in the model, but has {len(axes)}")
    axes = axes[:n_axes]

    if not panels:
        axes[0].text(0.5, 0.5, "no term is in the model", ha="center", transform=axes[0].transAxes)
        return axes
    for ax, (title, drawing) in zip(axes, panels, strict=True):
        ax.set_title(_escaped(title), fontsize="medium")
        drawing(ax)
    _share_scale([ax for ax in axes if ax.lines])  # a contour map has no lines, and a scale of its own
    return axes


def _new_axes(count: int) -> list[Any]:
    """Return this many axes in a new figure, as a grid that is at most four wide."""
    if count <= 3:
        n_across = count
    elif count == 4:
        n_across = 2
    elif count <= 9:
        n_across = 3
    else:
        n_across = 4
    n_down = math.ceil(count / n_across)
    figure = new_figure((_PANEL_WIDTH * n_across, _PANEL_HEIGHT * n_down))
    return [figure.add_subplot(n_down, n_across, place + 1) for place in range(count)]


def _share_scale(axes: list[Any]) -> None:
    """Put these panels on one scale, which shows which terms matter."""
    limits = [ax.get_ylim() for ax in axes]
    for ax in axes:
        ax.set_ylim(np.min(limits), np.max(limits))
        ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
        ax.set_ylabel("effect on the link scale")


def _group_panels(
    groups: NDArray[Any], names: NDArray[Any], coef: Floats, response_keys: list[str]
) -> Iterator[tuple[str, Drawing]]:
    """Yield a title and a drawing for each active group of a fit that had no frame."""
    for label in np.unique(groups[coef.any(axis=1)]):
        own = groups == label
        yield f"group {label}", partial(_draw_levels, names=names[own].tolist(), values=coef[own], keys=response_keys)


def _term_panels(
    layout: Layout, names: NDArray[Any], coef: Floats, response_keys: list[str]
) -> Iterator[tuple[Any, Drawing]]:
    """Yield a title and a drawing for each active term of a formula, or each active column of a frame."""
    for place, (label, start, width) in enumerate(zip(layout.names, layout.starts, layout.widths, strict=True)):
        own = slice(start, start + width)
        if not coef[own].any():
            continue
        drawing = None
        if layout.formula is not None:
            drawing = _term_drawing(layout.formula, layout.formula.terms[place], coef[own], response_keys)
        if drawing is None:
            levels = [str(name).removeprefix(f"{label}=") for name in names[own]]
            drawing = partial(_draw_levels, names=levels, values=coef[own], keys=response_keys)
        yield label, drawing


def _term_drawing(formula: Formula, term: FormulaTerm, coef: Floats, response_keys: list[str]) -> Drawing | None:
    """Return a term's curves, contour map or crossed levels, or None if it is best shown by its coefficients."""
    factors = formula.factors(term)
    sources = formula.numeric_sources(term)
    if not sources:
        if len(factors) > 1 and len(response_keys) == 1:
            return partial(_draw_crossed_levels, formula=formula, term=term, coef=coef)
        return None

    cell_keys = [", ".join(cell) for cell in formula.cell_names(term)]
    keys = [", ".join(filter(None, [cell, response])) for cell in cell_keys for response in response_keys]
    is_curve = len(sources) == 1
    is_surface = len(sources) == 2 and len(keys) == 1
    quantiles = [formula.sources[name].quantiles or [] for name in sources]  # a column of labels has none
    if not (is_curve or is_surface) or not all(quantiles):
        return None
    grid = [_points_to_draw(own) for own in quantiles]
    values = _effects_on_grid(formula, term, coef, grid)
    if values is None:
        return None

    if is_surface:
        has_area = min(map(len, grid)) > 1
        return partial(_draw_surface, grid=grid, values=values, names=sources) if has_area else None
    if not factors:  # a constant belongs to the intercept
        nearest_to_median = np.abs(grid[0] - _interpolated(quantiles[0], 0.5)).argmin()
        values -= np.nan_to_num(values[nearest_to_median])
    return partial(_draw_curves, x=grid[0], values=values, name=sources[0], keys=keys, rug=quantiles[0])


def _points_to_draw(quantiles: list[float]) -> Floats:
    """Return points over a column's range. Half follow the data, so that a long tail does not hide a curve's bends."""
    even = np.linspace(quantiles[0], quantiles[-1], _CURVE_POINTS)
    following_data = _interpolated(quantiles, np.linspace(0, 1, _CURVE_POINTS + 1))
    return np.union1d(even, following_data)


def _interpolated(quantiles: list[float], shares: Any) -> Any:
    """Return the quantiles at other ``shares``, from those at evenly spaced ones."""
    return np.interp(shares, np.linspace(0, 1, len(quantiles)), quantiles)


def _effects_on_grid(formula: Formula, term: FormulaTerm, coef: Floats, grid: list[Floats]) -> Floats | None:
    """Return a term's effects, with a row for each point of the grid and a column for each cell and response.

    ``grid`` has the points along each numeric source. The result is None if the term cannot be evaluated there.
    """
    points = [axis.ravel() for axis in np.meshgrid(*grid)]
    columns = dict(zip(formula.numeric_sources(term), points, strict=True))
    try:
        results = [evaluate(variable, columns, formula.sources) for variable in formula.numbers(term)]
    except ValueError:  # it has no value between those that occur
        return None
    numbers = [list(result.values()) for result in results if not isinstance(result, Labels)]
    basis = np.column_stack(list(products(numbers, term.scale)))
    basis[~np.isfinite(basis)] = np.nan
    n_basis = basis.shape[1]
    without_gap_indicators = coef[: n_basis * len(term.cells)]
    return basis @ without_gap_indicators.reshape(n_basis, -1)


def _escaped(text: Any) -> str:
    """Return text that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _add_legend(ax: Any, lines: list[Any], keys: list[str]) -> None:
    if 1 < len(keys) <= _MOST_LEGEND_KEYS:
        ax.legend(lines, list(map(_escaped, keys)), fontsize="x-small", frameon=False)


def _draw_curves(ax: Any, x: Floats, values: Floats, name: str, keys: list[str], rug: list[float]) -> None:
    """Draw a curve for each column of ``values``, and a tick on the axis at each point of the ``rug``."""
    lines = ax.plot(x, values, linewidth=1.6 if len(keys) <= _MOST_LEGEND_KEYS else 0.6)
    _add_legend(ax, lines, keys)
    ax.vlines(rug, 0, 0.03, color="0.4", linewidth=0.8, transform=ax.get_xaxis_transform())
    ax.set_xlabel(_escaped(name))


def _draw_surface(ax: Any, grid: list[Floats], values: Floats, names: list[str]) -> None:
    """Draw a contour map that is white at zero."""
    largest = np.nanmax(np.abs(values))
    heights = values.reshape(len(grid[1]), -1)
    contours = ax.contourf(*grid, heights, _CONTOUR_LEVELS, cmap="RdBu_r", vmin=-largest, vmax=largest)
    ax.figure.colorbar(contours, ax=ax)
    ax.set(xlabel=_escaped(names[0]), ylabel=_escaped(names[1]))


def _draw_crossed_levels(ax: Any, formula: Formula, term: FormulaTerm, coef: Floats) -> None:
    """Draw the factor with most levels along the axis, with a colour for each combination of the others."""
    factors = formula.factors(term)
    along = int(np.argmax([len(factor.names) for factor in factors]))
    other_levels = [", ".join(cell[:along] + cell[along + 1 :]) for cell in formula.cell_names(term)]
    keys, key_of_cell = np.unique(other_levels, return_inverse=True)
    levels = [name.removeprefix(f"{factors[along].text}=") for name in factors[along].names]
    values = np.full((len(levels), len(keys)), np.nan)
    values[term.cells[:, along], key_of_cell] = coef[:, 0] * term.scale
    _draw_levels(ax, levels, values, keys.tolist())


def _draw_levels(ax: Any, names: list[Any], values: Floats, keys: list[str]) -> None:
    """Draw a point for each entry of ``values``, which has a row for each name and a column for each key."""
    places = np.arange(len(names))
    if len(names) <= _MOST_NAMED_LEVELS:
        ticks = list(map(_escaped, names))
        is_crowded = sum(map(len, ticks)) > _MOST_UPRIGHT_LETTERS
        slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        ax.set_xticks(places, ticks, fontsize="small", **slant)
        lines = ax.plot(places, values, "o")
    else:
        order = np.argsort(np.nansum(values, axis=1))
        ax.set(xticks=[], xlabel=f"{len(names)} levels, in order of effect")
        lines = ax.plot(places, values[order], ".")
    _add_legend(ax, lines, keys)
    ax.set_xlim(-0.5, len(names) - 0.5)
