"""A learnt formula as plain JSON values. They hold the terms, so the formula itself is never parsed again.

A file may have been edited, so every field is checked as it is read, and an expression may use only listed functions.
"""

from typing import Any

import numpy as np

from .expressions.expression import Expression
from .formulas.records import Formula, FormulaTerm, Source, Variable

_LABEL = str | int | float
_LABEL_TYPES = ("text", "category", "ordered")
_NUMBER_TYPES = ("bool", "integer", "float16", "float32", "float64")
_DAMAGED = "it is damaged"


def to_plain(formula: Formula) -> dict[str, Any]:
    """Return a formula as JSON values. Raise ValueError if it uses anything that a file may not name."""
    for variable in formula.variables:
        unlisted = _unlisted(variable)
        if unlisted is not None:
            raise ValueError(
                f"the formula cannot be saved, because {variable.text} uses {unlisted}, which is not among the "
                "functions that a file may name: compute it as a column of X, or write a variable's value in its place"
            )
    return {
        "terms": [[term.label, term.variables, term.scale, term.cells.tolist()] for term in formula.terms],
        "variables": [variable._replace(state=_packed(variable.state))._asdict() for variable in formula.variables],
        "sources": formula.sources,
        "has_intercept": formula.has_intercept,
    }


def from_plain(plain: dict[str, Any]) -> Formula:
    """Return the formula that these values hold. Raise ValueError if `to_plain` could not have written them."""
    try:
        sources = {name: _checked_source(*fields) for name, fields in plain["sources"].items()}
        variables = [_checked_variable(Variable(**fields), sources) for fields in plain["variables"]]
        terms = [_checked_term(variables, *fields) for fields in plain["terms"]]
        return Formula(terms, variables, sources, bool(plain["has_intercept"]))
    except (ArithmeticError, AttributeError, LookupError, MemoryError, RecursionError, SyntaxError, TypeError):
        raise ValueError(_DAMAGED) from None


def _unlisted(variable: Variable) -> str | None:
    """Return the first part of a variable that a file may not name, if it has one."""
    return None if variable.is_column else Expression(variable.text).unlisted(variable.sources)


def _require(condition: Any) -> None:
    if not condition:
        raise ValueError(_DAMAGED)


def _is_list_of(kind: Any, values: Any) -> bool:
    return isinstance(values, list) and all(isinstance(value, kind) for value in values)


def _checked_source(quantiles: Any, mean: Any, has_gaps: Any, dtype: Any = None, categories: Any = None) -> Source:
    """Return a source from its fields. Older files lack the last two."""
    if quantiles is None:
        _require(dtype is None or dtype in _LABEL_TYPES)
    else:
        _require(quantiles and _is_list_of(float, quantiles))
        _require(dtype is None or dtype in _NUMBER_TYPES)
    if dtype in ("category", "ordered"):
        _require(_is_list_of(_LABEL, categories))
    else:
        _require(categories is None)
    return Source(quantiles, float(mean), bool(has_gaps), dtype, categories)


def _checked_variable(variable: Variable, sources: dict[str, Source]) -> Variable:
    """Return a variable that holds a file's fields, with its state unpacked."""
    _require(isinstance(variable.text, str))
    _require(_is_list_of(str, variable.sources))
    unlisted = _unlisted(variable)
    if unlisted is not None:
        raise ValueError(f"it uses {unlisted}, which is not among the functions that a file may name")
    _require(variable.scope is None)  # with a scope, Python itself would run the text
    _require(variable.sources and set(variable.sources) <= sources.keys())
    if variable.is_column:
        _require(variable.sources == [variable.text])
    _require(variable.names and _is_list_of(str, variable.names))
    _require(_is_list_of(_LABEL, variable.unused))
    if variable.levels is not None:
        _require(_is_list_of(_LABEL, variable.levels))
        _require(len(variable.names) - len(variable.levels) in (0, 1))  # missing labels may have a level too
    state = _unpacked(variable.state)
    _require(all(isinstance(call_state, dict) for call_state in state.values()))
    return variable._replace(state=state)


def _checked_term(variables: list[Variable], label: Any, places: Any, scale: Any, cells: Any) -> FormulaTerm:
    """Return a term from its fields. Its cells must be distinct combinations of its factors' levels."""
    _require(isinstance(label, str))
    _require(places and _is_list_of(int, places) and min(places) >= 0)
    n_levels = [len(variables[place].names) for place in places if variables[place].is_factor]
    codes = np.array(cells, np.intp)
    _require(codes.shape[1:] == (len(n_levels),))
    _require(((codes >= 0) & (codes < n_levels)).all())
    _require(len(set(map(tuple, cells))) == len(cells))
    if len(n_levels) == 1:  # a single factor has a cell for every level
        _require(len(cells) == n_levels[0])
    return FormulaTerm(label, places, float(scale), codes)


def _packed(state: Any) -> Any:
    """Return a transform's state in a form for JSON, which has neither arrays nor keys that are numbers."""
    if isinstance(state, dict):
        return {"items": [[key, _packed(value)] for key, value in state.items()]}
    if isinstance(state, np.ndarray):
        return {"array": state.tolist()}
    return state


def _unpacked(state: Any) -> Any:
    """Undo `_packed`. At its leaves a state may hold only numbers and None."""
    if not isinstance(state, dict):
        _require(state is None or isinstance(state, int | float) or np.array(state).dtype.kind in "if")
        return state
    if "array" in state:
        return np.array(state["array"], np.float64)
    return {key: _unpacked(value) for key, value in state["items"]}
