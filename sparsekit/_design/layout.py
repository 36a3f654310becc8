"""What a fit remembers of its table, so that another is read in the same way."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices, index_range
from .formulas.records import Formula


class Layout(NamedTuple):
    """How each of a table's columns is encoded. Columns are given by their places in ``names``.

    Pickles hold the fields by position, so a new one goes last and has a default.

    Attributes
    ----------
    names
        The name of each column.
    levels
        For each factor, the levels that occur.
    unused
        For each factor that has any, the levels that it declares and no row has.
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
        """Return the layout of a learnt formula. Its ``means`` tell only whether missing values are filled in."""
        names = [term.label for term in formula.terms]
        means = np.zeros(len(names)) if imputes else None
        return cls(names, {}, unseen=unseen, means=means, formula=formula)

    @property
    def imputes(self) -> bool:
        """Whether missing values are filled in, and not refused."""
        return self.means is not None

    @property
    def numeric(self) -> Indices:
        """The places of the columns that hold no factor."""
        if self.formula is not None:
            return np.flatnonzero([not self.formula.factors(term) for term in self.formula.terms])
        return np.setdiff1d(index_range(len(self.names)), list(self.levels))

    @property
    def widths(self) -> Indices:
        """The number of encoded columns that each column makes."""
        if self.formula is not None:
            return np.array(list(map(self.formula.width, self.formula.terms)), np.intp)
        widths = np.ones(len(self.names), np.intp)
        widths[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        widths[list(self.gaps)] += 1
        return widths

    @property
    def starts(self) -> Indices:
        """The first encoded column of each column."""
        widths = self.widths
        return widths.cumsum() - widths

    @property
    def feature_names(self) -> NDArray[Any]:
        """The name of each encoded column."""
        if self.formula is not None:
            return np.array(list(self.formula.feature_names()))
        names = self.names if self.by_name else [f"x{place}" for place in self.names]
        if not self.levels and not self.gaps:
            return np.array(names)
        gaps = set(self.gaps)
        encoded = []
        for place, name in enumerate(names):
            if place in self.levels:
                encoded += [f"{name}={level}" for level in self.levels[place]]
            else:
                encoded.append(str(name))
            if place in gaps:
                encoded.append(f"{name}=<missing>")
        return np.array(encoded)

    @property
    def depends_on_rows(self) -> bool:
        """Whether the encoded numbers were learnt from the rows, so that a fold must learn its own."""
        if self.formula is not None:
            return self.formula.depends_on_rows
        return any(place not in self.levels for place in self.gaps)

    def by_column(self, values: Floats, columns: Any) -> Floats:
        """Return, for each of the table's ``columns``, the sum of ``values`` over the encoded columns made from it.

        A formula's term counts in full towards every column that it reads.
        """
        sums = np.add.reduceat(values, self.starts)
        if self.formula is None:
            return sums
        totals = dict.fromkeys(self.formula.sources, 0.0)
        for term, total in zip(self.formula.terms, sums, strict=True):
            for name in {name for place in term.variables for name in self.formula.variables[place].sources}:
                totals[name] += total
        return np.array([totals.get(str(name), 0.0) for name in columns])
