"""From a frame and a formula to a matrix. No row is dropped, and a factor is never spread into dense indicators.

Each variable is computed once, and kept as codes among the fit's levels or as a list of columns of numbers. A term is
then every product of one column from each of its numbers, with one copy for each of its cells.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from ..._core import checks
from ..._core.errors import import_extra, warn
from ..._core.types import Floats, Indices, Mask, index_range
from ...matrix import Matrix
from ..assemble import Codes, Encoded, LevelSlopes, assemble
from ..expressions.column_types import are_known
from ..expressions.expression import Expression
from ..expressions.functions import Labels
from ..expressions.operators import EXACT_INTEGERS
from ..factors import NO_LEVEL, FactorColumn
from ..read import Frame
from ..suspects import warn_of_numbers_as_text
from .evaluation import Numbers, evaluate, warn_if_gaps_are_hidden, warn_if_rows_interact
from .records import Formula, FormulaTerm, Variable
from .sources import SourceLearner, SourceReader

_BYTES_PER_NUMBER = 16.0  # a float64 in its term's column, and its copy in the matrix
_NEED_EVERY_DIGIT = ("%", "&", "|", "==", "!=", "isin")

EncodedVariable = Indices | list[Floats]  # a factor's codes, or the columns of numbers


def learn(formula: Formula, frame: Frame, weights: Floats, probes: bool) -> tuple[Formula, Matrix]:
    """Return the formula with what it learns from a frame, and the frame's matrix.

    Levels come from all the rows; knots, centres and means from those of positive weight. With ``probes``, each
    expression is also tried on a few rows apart, to see that it treats each row alone, and on its gaps.
    """
    reader = SourceLearner(frame, formula.sources, weights)
    variables = []
    encoded = []
    for variable in formula.variables:
        variable = variable._replace(state={})
        if variable.is_column or _factor_source(variable, reader) is not None:
            values = _compute(variable, reader)
        else:
            values = _learn_expression(variable, reader, weights, probes)
        variable = _with_names_and_levels(variable, values)
        variables.append(variable)
        encoded.append(_encode_variable(variable, values, unseen="error"))
    terms = [term._replace(cells=_cells_present(term, variables, encoded)) for term in formula.terms]
    learnt = Formula(terms, variables, reader.sources, formula.has_intercept)
    return learnt, _matrix(learnt, reader, encoded)


def expand(formula: Formula, frame: Frame, unseen: str) -> Matrix:
    """Return the matrix of new rows, with the columns that the formula has learnt."""
    reader = SourceReader(frame, formula.sources)
    encoded = [_encode_variable(variable, _compute(variable, reader), unseen) for variable in formula.variables]
    return _matrix(formula, reader, encoded)


def products(numbers: list[list[Floats]], scale: float) -> Iterator[Floats]:
    """Yield every product of ``scale`` and one column from each list. The last list's column changes fastest."""
    for columns in product(*numbers):
        with np.errstate(over="ignore"):
            result = reduce(np.multiply, columns[1:], scale * columns[0])
        yield result


# Variables


def _factor_source(variable: Variable, reader: SourceReader) -> str | None:
    """Return the name of the source, if a variable is just a column of labels or ``C`` of a column."""
    if variable.is_column:
        return variable.text if reader.holds_labels(variable.text) else None
    return Expression(variable.text).labelled_column


def _compute(variable: Variable, reader: SourceReader) -> Numbers | FactorColumn:
    """Return the values of a variable that has nothing left to learn."""
    name = _factor_source(variable, reader)
    if name is not None:
        return reader.factor(name)
    columns = reader.values(variable.sources) if variable.is_column else reader.unfilled(variable.sources)
    return _checked(variable, reader, evaluate(variable, columns, reader.sources))


def _learn_expression(
    variable: Variable, reader: SourceReader, weights: Floats, probes: bool
) -> Numbers | FactorColumn:
    """Return the values of an expression, and fill in its state."""
    columns = reader.unfilled(variable.sources)
    # A transform learns when it is first called, so it is first shown only the rows that count.
    counts = (weights > 0) & ~_unhandled_gaps(variable, reader, before_learning=True)
    if counts.any() and not counts.all():
        evaluate(variable, {name: column[counts] for name, column in columns.items()}, reader.sources, learning=True)
    result = evaluate(variable, columns, reader.sources, learning=True)
    values = _checked(variable, reader, result)
    if probes:
        warn_if_rows_interact(variable, columns, reader.sources, result)
        warn_if_gaps_are_hidden(variable, columns, reader.sources, result)
    _warn_of_long_integers(variable, reader)
    return values


def _unhandled_gaps(variable: Variable, reader: SourceReader, *, before_learning: bool = False) -> Mask:
    """Return the rows in which a source is missing, leaving out the sources whose gaps the expression deals with."""
    absent = reader.absent(variable.sources)
    types = {name: reader.sources[name].column_type for name in variable.sources}
    if not absent.any() or not are_known(types):  # an older fit keeps the meaning that it was fitted with
        return absent
    handled = Expression(variable.text).names_with_handled_gaps(before_learning=before_learning)
    return reader.absent([name for name in variable.sources if name not in handled])


def _warn_of_long_integers(variable: Variable, reader: SourceReader) -> None:
    """Warn if an expression needs the last digits of integers that float64 has rounded."""
    for name, column in reader.values(variable.sources).items():
        is_rounded = reader.sources[name].dtype == "integer" and np.abs(column).max() > EXACT_INTEGERS
        if is_rounded and any(symbol in variable.text for symbol in _NEED_EVERY_DIGIT):
            warn(
                "long integers",
                f"formula's {variable.text} sees only the first 15 digits of {name!r}: compute it as a column of X",
            )


def _checked(variable: Variable, reader: SourceReader, result: Numbers | Labels) -> Numbers | FactorColumn:
    """Return finite numbers as they are, and labels as a factor."""
    if isinstance(result, Labels):
        return _as_factor(variable, reader, result)
    for column in result.values():
        _reject(variable, reader, ~np.isfinite(column), "is not a finite number")
    return result


def _as_factor(variable: Variable, reader: SourceReader, result: Labels) -> FactorColumn:
    """Return an expression's labels as a factor. A row's label is missing if it comes from an unhandled gap."""
    known = ~_unhandled_gaps(variable, reader)
    codes = np.full(reader.n_rows, -1, np.intp)
    codes[known], distinct = import_extra("pandas", "formula").factorize(result.values[known])
    _reject(variable, reader, (codes < 0) & ~reader.absent(variable.sources), "has no label")
    labels = [label if isinstance(label, str | int | float) else str(label) for label in distinct.tolist()]
    if not result.levels:
        return FactorColumn(labels, codes, result.levels)
    undeclared = sorted(set(labels) - set(result.levels), key=str)
    return FactorColumn(labels, codes, [*result.levels, *undeclared])


def _reject(variable: Variable, reader: SourceReader, is_bad: Mask, problem: str) -> None:
    """Raise an error that shows the sources in the first bad row, if there is one."""
    if is_bad.any():
        row = np.argmax(is_bad)
        where = " and ".join(f"{name} is {column[row]}" for name, column in reader.values(variable.sources).items())
        raise ValueError(f"formula's {variable.text} {problem} in row {row}, where {where}")


def _with_names_and_levels(variable: Variable, values: Numbers | FactorColumn) -> Variable:
    """Return a variable with the names of the columns that these values make, and with a factor's levels."""
    if not isinstance(values, FactorColumn):
        return variable._replace(names=[variable.text + suffix for suffix in values], levels=None)
    if variable.is_column:
        warn_of_numbers_as_text({variable.text: values})
    levels, unused = values.levels()
    names = [f"{variable.text}={level}" for level in levels]
    if values.has_gaps:
        names.append(f"{variable.text}=<missing>")
    return variable._replace(names=names, levels=levels, unused=unused)


def _encode_variable(variable: Variable, values: Numbers | FactorColumn, unseen: str) -> EncodedVariable:
    """Return a factor's codes among the fit's levels, or the columns of numbers."""
    if isinstance(values, FactorColumn):
        if variable.levels is not None:
            return values.codes_among(
                variable.levels,
                unused=variable.unused,
                has_missing_level=len(variable.names) > len(variable.levels),
                unseen=unseen,
                name=variable.text,
            )
    elif variable.levels is None and len(values) == len(variable.names):
        return list(values.values())
    raise ValueError(f"formula's {variable.text} does not give the kind or number of columns that it gave the fit")


# Terms


def _number_combinations(codes: list[Indices]) -> Indices:
    """Return a number for each row, which counts the distinct combinations of codes in order of first appearance."""
    factorize = import_extra("pandas", "formula").factorize
    numbers = codes[0]
    for more in codes[1:]:
        digits = more + 1  # a code may be -1
        numbers, _ = factorize(numbers * (digits.max() + 1) + digits)
    return numbers


def _cells_present(term: FormulaTerm, variables: list[Variable], encoded: list[EncodedVariable]) -> Indices:
    """Return the combinations of a term's levels that occur, sorted, as an array of shape (cells, factors)."""
    places = [place for place in term.variables if variables[place].levels is not None]
    if not places:
        return np.empty((1, 0), np.intp)
    if len(places) == 1:
        n_levels = len(variables[places[0]].names)
        return index_range(n_levels)[:, None]
    codes = [np.asarray(encoded[place], np.intp) for place in places]
    combinations = _number_combinations(codes)
    example_rows = np.empty(combinations.max() + 1, np.intp)  # one for each combination, so that few rows are sorted
    example_rows[combinations] = index_range(len(combinations))
    return np.unique(np.column_stack([factor[example_rows] for factor in codes]), axis=0)


def _cell_of_rows(cells: Indices, codes: list[Indices]) -> Indices:
    """Return each row's place among the cells. A combination that the fit did not see adds nothing."""
    if len(codes) == 1:
        return codes[0]
    # The cells go first, so that each is numbered by its own place.
    cells_then_rows = [np.append(of_cells, of_rows) for of_cells, of_rows in zip(cells.T, codes, strict=True)]
    combinations = _number_combinations(cells_then_rows)[len(cells) :]
    return np.where(combinations < len(cells), combinations, NO_LEVEL)


def _term_columns(term: FormulaTerm, encoded: list[EncodedVariable], n: int) -> list[Encoded]:
    """Return the product of a term's variables, in the order of `Formula.feature_names`."""
    codes = []
    numbers = []
    for place in term.variables:
        values = encoded[place]
        if isinstance(values, list):
            numbers.append(values)
        else:
            codes.append(values)
    if not codes:
        return list(products(numbers, term.scale))
    cells = Codes(_cell_of_rows(term.cells, codes), len(term.cells))
    if numbers:
        return [LevelSlopes(cells, column) for column in products(numbers, term.scale)]
    if term.scale != 1:
        return [LevelSlopes(cells, np.full(n, term.scale))]
    return [cells]


def _matrix(formula: Formula, reader: SourceReader, encoded: list[EncodedVariable]) -> Matrix:
    """Return the columns of all the terms, each term followed by the indicators of its gaps."""
    n = reader.n_rows
    per_row = sum(formula.width(term) // len(term.cells) for term in formula.terms)
    checks.fits_in_memory(
        f"the formula, with {per_row} numbers a row,", _BYTES_PER_NUMBER * per_row * n, "use fewer terms"
    )
    columns: list[Encoded] = []
    for term in formula.terms:
        columns += _term_columns(term, encoded, n)
        for name in formula.gaps(term):
            columns.append(reader.absent([name]).astype(np.float64))
    return assemble(n, columns)
