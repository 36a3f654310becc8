"""A formula, and what a fit has learnt of it. formulaic parses the text; the columns are built in `expand`."""

import difflib
from collections.abc import Iterator
from importlib import import_module
from itertools import product
from math import prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import import_extra
from .._core.types import Indices
from .expressions import Expression, callers_variables, is_predefined


class Source(NamedTuple):
    """A column of the frame that the formula reads. One of labels has no ``quantiles``."""

    quantiles: list[float] | None = None
    mean: float = 0.0
    has_gaps: bool = False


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
    formulaic = import_extra("formulaic", "formula")
    if not isinstance(text, str | formulaic.Formula):
        raise TypeError(f"formula must be a string, not {type(text).__name__}")
    try:
        parsed = formulaic.Formula.from_spec(text, context={"__formulaic_variables_available__": columns})
    except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
        raise ValueError(f"formula cannot be read: {error}") from None
    if hasattr(parsed, "lhs"):
        raise ValueError(f"formula must have no left-hand side, but has {str(parsed.lhs)!r}: drop it, and pass y")
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError('formula must have one part, but "|" splits it')
    known, variables, terms = set(columns), dict[str, Variable](), []
    for term in parsed:
        scale, own = 1.0, []
        for factor in term.factors:
            if (method := factor.eval_method.value) == "literal":
                scale *= float(factor.expr)
                continue
            if factor.expr not in variables:
                variables[factor.expr] = _variable(factor.expr, method == "lookup", known, n_rows)
            own.append(list(variables).index(factor.expr))
        if own:
            terms.append(Term(str(term), own, scale, np.empty((0, 0), np.intp)))
    if not terms:
        raise ValueError(f"formula must have a term besides the intercept, but is {text!r}")
    sources = {name: Source() for variable in variables.values() for name in variable.sources}
    return Formula(terms, list(variables.values()), sources, any(str(term) == "1" for term in parsed))


def _variable(text: str, is_column: bool, columns: set[str], n_rows: int) -> Variable:
    if is_column:
        if text not in columns:
            raise _unknown(text, columns)
        return Variable(text, True, [text], None, {}, [], None, [])
    expression, scope = Expression(text), None
    if expression.unlisted(columns) is not None:
        visible, scope = callers_variables(), {}
        for name in sorted(expression.called | (set(expression.names.values()) - columns)):
            value = visible.get(name)
            if isinstance(shape := getattr(value, "shape", None), tuple) and shape[:1] == (n_rows,):
                raise ValueError(f"formula names {name!r}, which has a value for each row: make it a column of X")
            if name in visible:
                scope[name] = _Module(value.__name__) if isinstance(value, ModuleType) else value
            elif not is_predefined(name) and name in expression.called:
                raise ValueError(f"formula calls {name!r}, which is not a function of formulaic's or of the caller's")
            elif not is_predefined(name):
                raise _unknown(name, columns)
    sources = [name for name in dict.fromkeys(expression.names.values()) if name in columns]
    if not sources:
        if expression.names:
            raise _unknown(next(iter(expression.names.values())), columns)
        raise ValueError(f"formula has {text}, which reads no column of X")
    return Variable(text, False, sources, scope, {}, [], None, [])


def _unknown(name: str, columns: set[str]) -> ValueError:
    hint = "".join(f": did you mean {near!r}?" for near in difflib.get_close_matches(name, columns, 1))
    return ValueError(f"formula names {name!r}, which is not a column of X{hint}")
