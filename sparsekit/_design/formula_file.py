"""A fitted formula as plain JSON values. It holds the terms, so the formula itself is never parsed again."""

from typing import Any

import numpy as np

from .expressions import Expression
from .formula import Formula, Source, Term, Variable

_LABEL = str | int | float
_LABEL_TYPES = ("text", "category", "ordered")
_NUMBER_TYPES = ("bool", "integer", "float16", "float32", "float64")


def to_plain(formula: Formula) -> dict[str, Any]:
    """Raises ValueError, with the name, for anything that is not on the list."""
    for variable in formula.variables:
        if (part := _unlisted(variable)) is not None:
            raise ValueError(
                f"the formula cannot be saved, because {variable.text} uses {part}, which is not among the functions "
                "that a file may name: compute it as a column of X, or write a variable's value in its place"
            )
    return {
        "terms": [[*term[:-1], term.cells.tolist()] for term in formula.terms],
        "variables": [variable._replace(state=_packed(variable.state))._asdict() for variable in formula.variables],
        "sources": formula.sources,
        "has_intercept": formula.has_intercept,
    }


def from_plain(plain: dict[str, Any]) -> Formula:
    """Raises ValueError for anything that `to_plain` could not have written."""
    try:
        sources = {name: _source(*fields) for name, fields in plain["sources"].items()}
        variables = [_variable(Variable(**fields), sources) for fields in plain["variables"]]
        terms = [_term(variables, *fields) for fields in plain["terms"]]
        return Formula(terms, variables, sources, bool(plain["has_intercept"]))
    except (ArithmeticError, AttributeError, LookupError, MemoryError, RecursionError, SyntaxError, TypeError):
        raise ValueError("it is damaged") from None


def _unlisted(variable: Variable) -> str | None:
    return None if variable.is_column else Expression(variable.text).unlisted(variable.sources)


def _require(holds: Any) -> None:
    if not holds:
        raise ValueError("it is damaged")


def _is_list(values: Any, kind: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _source(quantiles: Any, mean: Any, has_gaps: Any, dtype: Any = None, categories: Any = None) -> Source:
    _require(quantiles is None or (quantiles and _is_list(quantiles, float)))
    _require(dtype is None or dtype in (_LABEL_TYPES if quantiles is None else _NUMBER_TYPES))
    _require(_is_list(categories, _LABEL) if dtype in ("category", "ordered") else categories is None)
    return Source(quantiles, float(mean), bool(has_gaps), dtype, categories)


def _variable(variable: Variable, sources: dict[str, Source]) -> Variable:
    _require(isinstance(variable.text, str) and _is_list(variable.sources, str))
    if (part := _unlisted(variable)) is not None:
        raise ValueError(f"it uses {part}, which is not among the functions that a file may name")
    _require(variable.sources and set(variable.sources) <= sources.keys() and variable.scope is None)
    _require(variable.sources == [variable.text] or not variable.is_column)
    _require(variable.names and _is_list(variable.names, str) and _is_list(variable.unused, _LABEL))
    if variable.levels is not None:
        _require(_is_list(variable.levels, _LABEL) and len(variable.names) - len(variable.levels) in (0, 1))
    state = _unpacked(variable.state)
    _require(all(isinstance(each, dict) for each in state.values()))
    return variable._replace(state=state)


def _term(variables: list[Variable], label: Any, places: Any, scale: Any, cells: Any) -> Term:
    _require(isinstance(label, str) and places and _is_list(places, int) and min(places) >= 0)
    widths = [len(variables[place].names) for place in places if variables[place].levels is not None]
    table = np.array(cells, np.intp)
    _require(table.shape[1:] == (len(widths),) and ((table >= 0) & (table < widths)).all())
    _require(len(set(map(tuple, cells))) == len(cells) and (len(widths) != 1 or len(cells) == widths[0]))
    return Term(label, places, float(scale), table)


def _packed(state: Any) -> Any:
    """JSON has neither arrays nor keys that are numbers."""
    if isinstance(state, dict):
        return {"items": [[key, _packed(value)] for key, value in state.items()]}
    return {"array": state.tolist()} if isinstance(state, np.ndarray) else state


def _unpacked(state: Any) -> Any:
    if not isinstance(state, dict):
        _require(state is None or isinstance(state, int | float) or np.array(state).dtype.kind in "if")
        return state
    if "array" in state:
        return np.array(state["array"], np.float64)
    return {key: _unpacked(value) for key, value in state["items"]}
