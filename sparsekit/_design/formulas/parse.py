"""From the text of a formula to a `Formula` that has learnt nothing yet. Every name in it is checked here."""

import builtins
from math import prod
from typing import Any

import numpy as np

from ..._core.labels import nearest_hint
from ..expressions.expression import Expression
from ..expressions.functions import predefined
from .records import Formula, FormulaTerm, Source, Variable
from .scope import callers_variables, snapshot
from .terms import INTERCEPT, Part, label_of, read_terms

# What to write in place of a name from R.
_ADVICE_FOR_R = {
    "offset": "leave it out, and pass the values as the argument offset",
    "strata": "leave it out, and pass y as Surv(time, event, strata=...)",
    "cluster": "leave it out, and pass the clusters as folds to keep each one whole in cross-validation",
    "weights": "leave it out, and pass the values as the argument weights",
    "Surv": "leave it out, and pass y as Surv(time, event)",
    "factor": "write C(x)",
    "ordered": "write C(x, levels=[...])",
    "relevel": "write C(x), since no level is dropped as a reference",
    "interaction": "write a:b",
    "ifelse": "write np.where",
    "cut": "write C(np.digitize(x, [...]))",
    "c": "write a list in square brackets",
    "pmin": "write np.minimum",
    "pmax": "write np.maximum",
    "TRUE": "write True",
    "FALSE": "write False",
    **dict.fromkeys(("ns", "s", "rcs", "pspline"), "write cr(x, df=5) for a natural cubic spline"),
}


def parse(text: Any, columns: list[str], n_rows: int) -> Formula:
    """Return the formula over these columns. Its variables have no levels or state yet, and its terms no cells."""
    products = read_terms(text, columns)
    known = set(columns)
    places: dict[Part, int] = {}
    variables: list[Variable] = []
    terms = []
    for parts in products:
        scale = prod((float(part.text) for part in parts if part.is_literal), start=1.0)
        own = [part for part in parts if not part.is_literal]
        for part in own:
            if part not in places:
                places[part] = len(variables)
                variables.append(_variable(part, known, n_rows))
        if own:  # the intercept has none
            no_cells = np.empty((0, 0), np.intp)
            terms.append(FormulaTerm(label_of(parts), [places[part] for part in own], scale, no_cells))
    if not terms:
        raise ValueError(f"formula must have a term besides the intercept, but is {text!r}")
    if len({term.label for term in terms}) < len(terms):
        raise ValueError("formula has an expression that is spelt as the name of a column: rename the column")
    sources = {name: Source() for variable in variables for name in variable.sources}
    return Formula(terms, variables, sources, has_intercept=INTERCEPT in products)


def _variable(part: Part, columns: set[str], n_rows: int) -> Variable:
    """Return the variable for a column or an expression."""
    is_column = part.kind == "lookup"
    scope = None
    if is_column:
        if part.text not in columns:
            raise ValueError(_not_a_column(part.text, columns))
        sources = [part.text]
    else:
        expression = Expression(part.text)
        advice = expression.misspelling()
        if advice is not None:
            raise ValueError(f"formula has {part.text}, but {advice}")
        if expression.unlisted(columns) is not None:
            scope = _scope(expression, columns, n_rows)
        sources = _sources(expression, part.text, columns)
    return Variable(part.text, is_column, sources, scope, state={}, names=[], levels=None, unused=[])


def _sources(expression: Expression, text: str, columns: set[str]) -> list[str]:
    """Return the columns that an expression reads, of which there must be one at least."""
    names = list(dict.fromkeys(expression.names.values()))
    if not names:
        raise ValueError(f"formula has {text}, which reads no column of X")
    sources = [name for name in names if name in columns]
    if not sources:
        raise ValueError(_not_a_column(names[0], columns))
    return sources


def _scope(expression: Expression, columns: set[str], n_rows: int) -> dict[str, Any]:
    """Return the caller's objects that an expression uses, as they are now."""
    visible = callers_variables()
    scope = {}
    for name in sorted(expression.called | (set(expression.names.values()) - columns)):
        is_called = name in expression.called
        # A caller's array named offset or strata is not the function that the formula calls.
        if visible is not None and name in visible and (callable(visible[name]) or not is_called):
            shape = getattr(visible[name], "shape", None)
            if isinstance(shape, tuple) and shape[:1] == (n_rows,):
                raise ValueError(f"formula names {name!r}, which has a value for each row: make it a column of X")
            scope[name] = snapshot(visible[name])
        elif not hasattr(builtins, name) and name not in predefined():
            raise ValueError(_undefined(name, columns, is_called=is_called, in_worker=visible is None))
    return scope


def _undefined(name: str, columns: set[str], *, is_called: bool, in_worker: bool) -> str:
    """Return the message for a name that nothing defines, with the likeliest remedy."""
    if is_called:
        problem = f"formula calls {name!r}, which is not a function of formulaic's or of the caller's"
    else:
        problem = _not_a_column(name, columns)
    if name in _ADVICE_FOR_R and (is_called or name.isupper()):
        return f"{problem}: {_ADVICE_FOR_R[name]}"
    if is_called and isinstance(getattr(np, name, None), np.ufunc):
        return f"{problem}: write np.{name}"
    if in_worker:
        return (
            f"{problem}. This fit runs in a worker, where the caller's variables and functions are not in view: write "
            "the value into the formula with an f-string, compute a column of X, or give the search or "
            "cross-validation n_jobs=1"
        )
    return problem


def _not_a_column(name: str, columns: set[str]) -> str:
    return f"formula names {name!r}, which is not a column of X{nearest_hint(name, columns)}"
