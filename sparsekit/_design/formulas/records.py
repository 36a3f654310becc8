"""A formula, and what a fit has learnt of it.

Pickles hold these records' fields by position, so a new field goes last and has a default.
"""

from collections.abc import Iterator
from itertools import product
from math import prod
from typing import Any, NamedTuple

from ..._core.types import Indices
from ..expressions.column_types import ColumnType


class Source(NamedTuple):
    """A column of the frame that the formula reads.

    Attributes
    ----------
    quantiles
        Evenly spaced quantiles from the least value to the greatest, for drawing; None for a column of labels.
    mean
        What stands for a missing number.
    has_gaps
        Whether the fit's rows had missing values.
    dtype, categories
        As in a `ColumnType`.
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

    @property
    def is_factor(self) -> bool:
        """Whether the variable gave labels in the fit."""
        return self.levels is not None


class FormulaTerm(NamedTuple):
    """A product of variables.

    Attributes
    ----------
    label
        The term as formulaic prints it.
    variables
        The places of its variables among the formula's.
    scale
        The number that multiplies it, as in ``2:x``.
    cells
        A row for each combination of levels that occurs, with a code for each factor. Without factors, one empty row.
    """

    label: str
    variables: list[int]
    scale: float
    cells: Indices


class Formula(NamedTuple):
    """The terms of a formula, the variables that they share, and the sources of those by name."""

    terms: list[FormulaTerm]
    variables: list[Variable]
    sources: dict[str, Source]
    has_intercept: bool

    def factors(self, term: FormulaTerm) -> list[Variable]:
        """Return those of a term's variables that give labels."""
        return [self.variables[place] for place in term.variables if self.variables[place].levels is not None]

    def numbers(self, term: FormulaTerm) -> list[Variable]:
        """Return those of a term's variables that give numbers."""
        return [self.variables[place] for place in term.variables if self.variables[place].levels is None]

    def numeric_sources(self, term: FormulaTerm) -> list[str]:
        """Return the names of the sources from which a term's numbers are computed."""
        return list(dict.fromkeys(name for variable in self.numbers(term) for name in variable.sources))

    def gaps(self, term: FormulaTerm) -> list[str]:
        """Return the names of the sources whose missing values a term marks, with one last column for each."""
        return [name for name in self.numeric_sources(term) if self.sources[name].has_gaps]

    def width(self, term: FormulaTerm) -> int:
        """Return the number of a term's encoded columns."""
        columns_per_cell = prod(len(variable.names) for variable in self.numbers(term))
        return len(term.cells) * columns_per_cell + len(self.gaps(term))

    def cell_names(self, term: FormulaTerm) -> list[list[str]]:
        """Return, for each of a term's cells, the name of each factor's level."""
        factors = self.factors(term)
        cells = term.cells.tolist()
        return [[factor.names[code] for factor, code in zip(factors, cell, strict=True)] for cell in cells]

    def feature_names(self) -> Iterator[str]:
        """Yield the name of each encoded column. Within a term the cells change fastest."""
        for term in self.terms:
            cell_names = self.cell_names(term)
            for number_names in product(*(variable.names for variable in self.numbers(term))):
                for level_names in cell_names:
                    yield ":".join([*number_names, *level_names])
            for name in self.gaps(term):
                yield f"{name}=<missing>" if name == term.label else f"{name}=<missing> in {term.label}"

    @property
    def depends_on_rows(self) -> bool:
        """Whether any knot, centre or mean was learnt from the rows."""
        return any(variable.state for variable in self.variables) or any(map(self.gaps, self.terms))
