"""From a frame and a formula to columns. No row is dropped, and a factor is never spread into dense indicators."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.errors import import_extra, warn
from .._core.types import Floats, Indices, Mask, index_range
from ..matrix import Matrix
from .assemble import Codes, Column, Nonzeros, Slopes, assemble
from .evaluation import Numbers, evaluate, warn_if_rows_interact
from .expressions import Expression, Labels
from .formula import Formula, Source, Term, Variable
from .operators import EXACT_INTEGERS
from .read import Factor, Frame, mean_of_known
from .suspects import warn_of_numbers_as_text

_QUANTILE_SHARES = np.linspace(0, 1, 21)


class _Table:
    """The sources of a formula in one frame. Each is read once, when it is first wanted."""

    def __init__(self, frame: Frame, sources: dict[str, Source], shares: Floats | None = None) -> None:
        """With the rows' ``shares`` of the weight, the sources are learnt anew."""
        self.frame, self.n, self.shares = frame, frame.n_rows, shares
        self.sources, self.places = dict(sources), dict(zip(sources, frame.find(list(sources)), strict=True))
        self._read: dict[str, tuple[NDArray[Any], Mask]] = {}
        self._complete = frame.number_columns(list(self.places.values()))
        self._none_absent = np.zeros(self.n, bool)

    def values(self, name: str) -> NDArray[Any]:
        """Labels with None for a missing one, or numbers with the mean."""
        return self._column(name)[0]

    def absent(self, names: list[str]) -> Mask:
        return reduce(np.logical_or, (self._column(name)[1] for name in names))

    def holds_labels(self, name: str) -> bool:
        return self.sources[name].quantiles is None if self.shares is None else self.frame.is_factor(self.places[name])

    def _column(self, name: str) -> tuple[NDArray[Any], Mask]:
        if name in self._read:
            return self._read[name]
        if self.holds_labels(name):
            factor = self.frame.factor(self.places[name])
            values, absent = np.array([*factor.labels, None], object)[factor.codes], factor.codes < 0
            if self.shares is not None:
                self.sources[name] = self._source_of_labels(name, factor)
        else:
            values, absent = self._numbers(name)
        values.flags.writeable = False
        return self._read.setdefault(name, (values, absent))

    def _numbers(self, name: str) -> tuple[Floats, Mask]:
        place = self.places[name]
        if place in self._complete:
            values = known = self._complete[place]
            absent = self._none_absent
        else:
            values = _dense(self.frame.numbers(place), self.n)
            absent = np.isnan(values)
            known = values[~absent]
        has_gaps = len(known) < self.n
        if self.shares is not None:
            mean = mean_of_known(values, self.shares) if self.frame.allows_missing else 0.0
            self.sources[name] = Source(_quantiles(known), mean, has_gaps, self.frame.number_type(place))
        return (np.where(absent, self.sources[name].mean, values) if has_gaps else values.view()), absent

    def _source_of_labels(self, name: str, factor: Factor) -> Source:
        has_gaps = bool((factor.codes < 0).any())
        ranking = self.frame.ranking(self.places[name])
        if ranking and all(isinstance(label, str | int | float) for label in ranking):
            return Source(has_gaps=has_gaps, dtype="ordered", categories=ranking)
        if factor.declared and all(isinstance(label, str) for label in factor.declared):  # numbers have their own order
            return Source(has_gaps=has_gaps, dtype="category", categories=factor.declared)
        return Source(has_gaps=has_gaps, dtype="text")


def _dense(column: Floats | Nonzeros, n: int) -> Floats:
    return np.bincount(column.rows, column.values, n).astype(np.float64) if isinstance(column, Nonzeros) else column


def _quantiles(values: Floats) -> list[float]:
    """The extremes, and roughly every twentieth between them. They serve only to draw."""
    if not len(values):
        return [0.0]
    some = np.concatenate([values[:: len(values) // 5000 + 1], [values.min(), values.max()]])
    some.sort()
    return np.interp(_QUANTILE_SHARES * (len(some) - 1), np.arange(len(some)), some).tolist()


def learn(formula: Formula, frame: Frame, weights: Floats, probes: bool) -> tuple[Formula, Matrix]:
    """Levels come from all the rows; knots, centres and means from those of positive weight.

    With ``probes``, each expression is also tried on a few rows apart, to see that it treats each row alone.
    """
    table, variables, values = _Table(frame, formula.sources, weights / weights.max()), [], list[Any]()
    for variable in formula.variables:
        variable = variable._replace(state={})
        if variable.is_column or _plain_factor(variable, table) is not None:
            found = _read(variable, table)
        else:
            found = _learn_expression(variable, table, weights, probes)
        if isinstance(found, Factor):
            if variable.is_column:
                warn_of_numbers_as_text({variable.text: found})
            levels, unused = found.levels()
            names = [f"{variable.text}={level}" for level in [*levels, *["<missing>"] * bool((found.codes < 0).any())]]
            variable = variable._replace(names=names, levels=levels, unused=unused)
        else:
            variable = variable._replace(names=[variable.text + suffix for suffix in found], levels=None)
        variables.append(variable)
        values.append(_coded(variable, found, "error"))
    terms = [term._replace(cells=_cells_present(term, variables, values)) for term in formula.terms]
    formula = Formula(terms, variables, table.sources, formula.has_intercept)
    return formula, _matrix(formula, table, values)


def expand(formula: Formula, frame: Frame, unseen: str) -> Matrix:
    """Other rows, with the columns that were learnt."""
    table = _Table(frame, formula.sources)
    return _matrix(formula, table, [_coded(each, _read(each, table), unseen) for each in formula.variables])


def _learn_expression(variable: Variable, table: _Table, weights: Floats, probes: bool) -> Numbers | Factor:
    columns = {name: table.values(name) for name in variable.sources}
    rows = (weights > 0) & ~table.absent(variable.sources)
    if rows.any() and not rows.all():
        evaluate(variable, {name: column[rows] for name, column in columns.items()}, table.sources, learning=True)
    found = evaluate(variable, columns, table.sources, learning=True)
    checked = _checked(variable, table, found)
    if probes:
        warn_if_rows_interact(variable, columns, table.sources, found)
    for name, column in columns.items():
        is_rounded = table.sources[name].dtype == "integer" and np.abs(column).max() > EXACT_INTEGERS
        if is_rounded and any(symbol in variable.text for symbol in ("%", "&", "|", "==", "!=", "isin")):
            warn(
                "long integers",
                f"formula's {variable.text} sees only the first 15 digits of {name!r}: compute it as a column of X",
            )
    return checked


def _plain_factor(variable: Variable, table: _Table) -> str | None:
    """The name of a column that is a factor as it stands."""
    if variable.is_column:
        return variable.text if table.holds_labels(variable.text) else None
    return Expression(variable.text).labelled_column


def _read(variable: Variable, table: _Table) -> Numbers | Factor:
    if (name := _plain_factor(variable, table)) is not None:
        return table.frame.factor(table.places[name])
    columns = {name: table.values(name) for name in variable.sources}
    return _checked(variable, table, evaluate(variable, columns, table.sources))


def _checked(variable: Variable, table: _Table, found: Numbers | Labels) -> Numbers | Factor:
    """Return finite numbers as they are, and labels as a factor."""
    if isinstance(found, Labels):
        known, codes = ~table.absent(variable.sources), np.full(table.n, -1, np.intp)
        codes[known], distinct = import_extra("pandas", "formula").factorize(found.values[known])
        _reject(variable, table, known & (codes < 0), "has no label")
        labels = [label if isinstance(label, str | int | float) else str(label) for label in distinct.tolist()]
        extra = sorted(set(labels) - set(found.levels or labels), key=str)
        return Factor(labels, codes, found.levels and [*found.levels, *extra])
    for column in found.values():
        _reject(variable, table, ~np.isfinite(column), "is not a finite number")
    return found


def _reject(variable: Variable, table: _Table, bad: Mask, problem: str) -> None:
    if bad.any():
        row = np.argmax(bad)
        where = " and ".join(f"{name} is {table.values(name)[row]}" for name in variable.sources)
        raise ValueError(f"formula's {variable.text} {problem} in row {row}, where {where}")


def _coded(variable: Variable, found: Numbers | Factor, unseen: str) -> Indices | list[Floats]:
    """A factor's codes, or the columns of numbers."""
    if isinstance(found, Factor) and variable.levels is not None:
        if_missing = len(variable.levels) if len(variable.names) > len(variable.levels) else -1
        return found.among(variable.text, variable.levels, variable.unused, unseen, if_missing)
    if isinstance(found, Factor) or variable.levels is not None or len(found) != len(variable.names):
        raise ValueError(f"formula's {variable.text} does not give the kind or number of columns that it gave the fit")
    return list(found.values())


def _combinations(codes: list[Indices]) -> Indices:
    """A number for each distinct combination of codes, counted in order of first appearance."""
    factorize = import_extra("pandas", "formula").factorize
    return reduce(lambda known, new: factorize(known * (new.max() + 2) + new + 1)[0], codes)


def _cells_present(term: Term, variables: list[Variable], values: list[Any]) -> Indices:
    places = [place for place in term.variables if variables[place].levels is not None]
    if len(places) < 2:
        return index_range(len(variables[places[0]].names))[:, None] if places else np.empty((1, 0), np.intp)
    numbers = _combinations([values[place] for place in places])
    rows = np.empty(numbers.max() + 1, np.intp)
    rows[numbers] = index_range(len(numbers))
    return np.unique(np.column_stack([values[place][rows] for place in places]), axis=0)


def _cell_of_rows(cells: Indices, codes: list[Indices]) -> Indices:
    """A combination that the fit did not see, of levels that it did, adds nothing."""
    if len(codes) == 1:
        return codes[0]
    numbers = _combinations([np.append(known, new) for known, new in zip(cells.T, codes, strict=True)])[len(cells) :]
    return np.where(numbers < len(cells), numbers, -1)


def products(numbers: list[list[Floats]], scale: float) -> Iterator[Floats]:
    """Of one column from each variable, in every way."""
    for columns in product(*numbers):
        with np.errstate(over="ignore"):
            result = reduce(np.multiply, columns[1:], scale * columns[0])
        yield result


def _matrix(formula: Formula, table: _Table, values: list[Any]) -> Matrix:
    count = sum(formula.width(term) // len(term.cells) for term in formula.terms)
    checks.fits_in_memory(f"the formula, with {count} numbers a row,", 16.0 * count * table.n, "use fewer terms")
    columns = list[Column]()
    for term in formula.terms:
        own = [values[place] for place in term.variables]
        codes, numbers = ([each for each in own if isinstance(each, list) == side] for side in (False, True))
        cells = Codes(_cell_of_rows(term.cells, codes), len(term.cells)) if codes else None
        if cells is None:
            columns += products(numbers, term.scale)
        elif numbers or term.scale != 1:
            columns += (Slopes(cells, column) for column in products(numbers or [[np.ones(table.n)]], term.scale))
        else:
            columns.append(cells)
        columns += (table.absent([name]).astype(np.float64) for name in formula.gaps(term))
    return assemble(table.n, columns)
