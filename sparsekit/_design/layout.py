"""What a fit remembers of its table, so that another is read in the same way."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices, index_range
from .formula import Formula


class Layout(NamedTuple):
    """A table's columns, by position.

    Attributes
    ----------
    names
    levels
        Those of each factor that occur.
    unused
        Those that a factor declares and no row has.
    unseen
        Whether any other level is an "error", or adds "zero".
    means
        What stands for a missing number in each column; None if missing values are refused.
    gaps
        The columns with missing values. Each ends with one more encoded column, which marks them.
    by_name
        False for an array, whose names are only its positions.
    formula
        With one, the columns above are its terms, and it holds their levels, means and gaps.
    """

    names: list[Any]
    levels: dict[int, list[Any]]
    unused: dict[int, list[Any]] | None = None
    unseen: str = "error"
    means: Floats | None = None
    gaps: tuple[int, ...] = ()
    by_name: bool = True
    formula: Formula | None = None

    @classmethod
    def of_formula(cls, formula: Formula, imputes: bool, unseen: str) -> "Layout":
        names = [term.label for term in formula.terms]
        return cls(names, {}, unseen=unseen, means=np.zeros(len(names)) if imputes else None, formula=formula)

    @property
    def numeric(self) -> Indices:
        """The columns that are not factors."""
        if self.formula is not None:
            return np.flatnonzero([not self.formula.split(term)[0] for term in self.formula.terms])
        return np.setdiff1d(index_range(len(self.names)), list(self.levels))

    @property
    def widths(self) -> Indices:
        if self.formula is not None:
            return np.array(list(map(self.formula.width, self.formula.terms)), np.intp)
        widths = np.ones(len(self.names), np.intp)
        widths[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        widths[list(self.gaps)] += 1
        return widths

    @property
    def feature_names(self) -> NDArray[Any]:
        if self.formula is not None:
            return np.array(list(self.formula.feature_names()))
        names, gaps = list[Any](), set(self.gaps)
        for column, name in enumerate(self.names if self.by_name else (f"x{j}" for j in self.names)):
            names += [f"{name}={level}" for level in self.levels[column]] if column in self.levels else [name]
            names += [f"{name}=<missing>"] * (column in gaps)
        return np.array(list(map(str, names)) if self.levels or gaps else names)

    @property
    def depends_on_rows(self) -> bool:
        """Whether the encoded numbers were learnt from the rows, so that a fold must learn its own."""
        if self.formula is not None:
            return self.formula.depends_on_rows
        return any(column not in self.levels for column in self.gaps)

    def by_column(self, values: Floats, columns: Any) -> Floats:
        """The sum of a value for each encoded column, over those made from each of the table's ``columns``."""
        sums = np.add.reduceat(values, self.widths.cumsum() - self.widths)
        if self.formula is None:
            return sums
        totals = dict.fromkeys(self.formula.sources, 0.0)
        for term, total in zip(self.formula.terms, sums, strict=True):
            for name in {name for place in term.variables for name in self.formula.variables[place].sources}:
                totals[name] += total
        return np.array([totals.get(str(name), 0.0) for name in columns])
