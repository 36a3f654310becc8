"""A formula, and what a fit has learnt of it. formulaic parses the text; the columns are built in `expand`."""

import builtins
import sys
from collections.abc import Iterator
from copy import deepcopy
from importlib import import_module
from itertools import product
from math import prod
from types import FrameType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._core.labels import nearest_hint
from .._core.types import Indices
from .expressions import ColumnType, Expression, predefined
from .terms import INTERCEPT, Part, label_of, read_terms

_NOT_THE_CALLER = ("sparsekit", "sklearn", "joblib", "contextlib")
_WORKERS = ("multiprocessing", "threading", "concurrent", "distributed")
_OF_R = {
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


class Source(NamedTuple):
    """A column of the frame that the formula reads. One of labels has no ``quantiles``.

    ``dtype`` and ``categories`` are as in a `ColumnType`.
    """

    quantiles: list[float] | None = None
    mean: float = 0.0
    has_gaps: bool = False
    dtype: str | None = None
    categories: list[Any] | None = None

    @property
    def column_type(self) -> ColumnType:
        return ColumnType(self.dtype, self.categories)


class Variable(NamedTuple):
    """What formulaic calls a factor: one side of an interaction, which gives labels or columns of numbers.

    Attributes
    ----------
    text, is_column
        A column's name, or else an expression.
    sources
        The names of the columns that it reads.
    scope
        The caller's objects that it uses; None if it keeps to the listed functions.
    state
        Knots, centres and the like.
    names
        A name for each column of numbers, or for each level. A level for missing labels comes last.
    levels, unused
        As in a `Layout`; ``levels`` is None for numbers.
    """

    text: str
    is_column: bool
    sources: list[str]
    scope: dict[str, Any] | None
    state: dict[str, Any]
    names: list[str]
    levels: list[Any] | None
    unused: list[Any]


class Term(NamedTuple):
    """A product of variables, by their places. Each row of ``cells`` is a combination of levels that occurs."""

    label: str
    variables: list[int]
    scale: float
    cells: Indices


class Formula(NamedTuple):
    terms: list[Term]
    variables: list[Variable]
    sources: dict[str, Source]
    has_intercept: bool

    def split(self, term: Term) -> tuple[list[Variable], list[Variable]]:
        """A term's factors, and its numbers."""
        own = [self.variables[place] for place in term.variables]
        return [each for each in own if each.levels is not None], [each for each in own if each.levels is None]

    def gaps(self, term: Term) -> list[str]:
        """The sources whose missing values a term marks with a last column each."""
        names = dict.fromkeys(name for variable in self.split(term)[1] for name in variable.sources)
        return [name for name in names if self.sources[name].has_gaps]

    def width(self, term: Term) -> int:
        return len(term.cells) * prod(len(each.names) for each in self.split(term)[1]) + len(self.gaps(term))

    def cell_names(self, term: Term) -> list[list[str]]:
        factors = self.split(term)[0]
        return [[each.names[code] for each, code in zip(factors, cell, strict=True)] for cell in term.cells.tolist()]

    def feature_names(self) -> Iterator[str]:
        """Within a term the levels change fastest."""
        for term in self.terms:
            for numbers, cell in product(product(*(each.names for each in self.split(term)[1])), self.cell_names(term)):
                yield ":".join([*numbers, *cell])
            yield from (f"{name}=<missing>" + f" in {term.label}" * (name != term.label) for name in self.gaps(term))

    @property
    def depends_on_rows(self) -> bool:
        return any(each.state for each in self.variables) or any(map(self.gaps, self.terms))


class _Module(NamedTuple):
    """Stands for one of the caller's modules, which could not be pickled."""

    name: str


def opened(scope: dict[str, Any] | None) -> dict[str, Any] | None:
    if scope is None:
        return None
    return {name: import_module(value.name) if isinstance(value, _Module) else value for name, value in scope.items()}


def parse(text: Any, columns: list[str], n_rows: int) -> Formula:
    """The terms of a formula over these columns, with nothing learnt yet."""
    products = read_terms(text, columns)
    known = set(columns)
    places: dict[Part, int] = {}
    variables: list[Variable] = []
    terms = []
    for parts in products:
        scale = prod((float(part.text) for part in parts if part.kind == "literal"), start=1.0)
        own = [part for part in parts if part.kind != "literal"]
        for part in own:
            if part not in places:
                places[part] = len(variables)
                variables.append(_variable(part.text, part.kind == "lookup", known, n_rows))
        if own:
            terms.append(Term(label_of(parts), [places[part] for part in own], scale, np.empty((0, 0), np.intp)))
    if not terms:
        raise ValueError(f"formula must have a term besides the intercept, but is {text!r}")
    if len({term.label for term in terms}) < len(terms):
        raise ValueError("formula has an expression that is spelt as the name of a column: rename the column")
    sources = {name: Source() for variable in variables for name in variable.sources}
    return Formula(terms, variables, sources, INTERCEPT in products)


def _variable(text: str, is_column: bool, columns: set[str], n_rows: int) -> Variable:
    if is_column:
        if text not in columns:
            raise _unknown(text, columns)
        return Variable(text, True, [text], None, {}, [], None, [])
    expression = Expression(text)
    if (advice := expression.misspelling()) is not None:
        raise ValueError(f"formula has {text}, but {advice}")
    scope = None if expression.unlisted(columns) is None else _scope(expression, columns, n_rows)
    sources = [name for name in dict.fromkeys(expression.names.values()) if name in columns]
    if not sources:
        if expression.names:
            raise _unknown(next(iter(expression.names.values())), columns)
        raise ValueError(f"formula has {text}, which reads no column of X")
    return Variable(text, False, sources, scope, {}, [], None, [])


def _scope(expression: Expression, columns: set[str], n_rows: int) -> dict[str, Any]:
    """Return the caller's objects that an expression uses, as they are now."""
    visible = _callers_variables()
    scope = {}
    for name in sorted(expression.called | (set(expression.names.values()) - columns)):
        is_called = name in expression.called
        # A caller's array named offset or strata is not the function that the formula calls.
        if visible is not None and name in visible and (callable(visible[name]) or not is_called):
            shape = getattr(visible[name], "shape", None)
            if isinstance(shape, tuple) and shape[:1] == (n_rows,):
                raise ValueError(f"formula names {name!r}, which has a value for each row: make it a column of X")
            scope[name] = _snapshot(visible[name])
        elif not hasattr(builtins, name) and name not in predefined():
            raise _undefined(name, is_called, columns, visible is None)
    return scope


def _snapshot(value: Any) -> Any:
    """Return a copy, so that a later change to a list or an array leaves the fit as it was."""
    if isinstance(value, ModuleType):
        return _Module(value.__name__)
    try:
        return deepcopy(value)
    except Exception:  # an object may refuse in any way, as one that holds a lock or a file does
        return value


def _callers_variables() -> dict[str, Any] | None:
    """Return those in view at the line that called into the package, or None if a pool of workers made the call."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _WORKERS:
            return None
        if package not in _NOT_THE_CALLER:
            return {**frame.f_globals, **frame.f_locals}
        frame = frame.f_back
    return None


def _undefined(name: str, is_called: bool, columns: set[str], in_worker: bool) -> ValueError:
    if is_called:
        problem = f"formula calls {name!r}, which is not a function of formulaic's or of the caller's"
    else:
        problem = str(_unknown(name, columns))
    if name in _OF_R and (is_called or name.isupper()):
        return ValueError(f"{problem}: {_OF_R[name]}")
    if is_called and isinstance(getattr(np, name, None), np.ufunc):
        return ValueError(f"{problem}: write np.{name}")
    if in_worker:
        return ValueError(
            f"{problem}. This fit runs in a worker, where the caller's variables and functions are not in view: write "
            "the value into the formula with an f-string, compute a column of X, or give the search or "
            "cross-validation n_jobs=1"
        )
    return ValueError(problem)


def _unknown(name: str, columns: set[str]) -> ValueError:
    return ValueError(f"formula names {name!r}, which is not a column of X{nearest_hint(name, columns)}")
