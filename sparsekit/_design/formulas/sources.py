"""The columns of a frame that a formula reads, with the fit's mean for each missing number."""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.types import Floats, Mask
from ..assemble import Nonzeros
from ..factors import FactorColumn
from ..read import Frame, mean_of_known
from .records import Source

# The quantiles serve only to draw, so those of a few thousand rows will do.
_QUANTILE_SHARES = np.linspace(0, 1, 21)
_QUANTILE_ROWS = 5000


class SourceReader:
    """Reads the sources of a learnt formula from a frame. Each is read once, when it is first wanted."""

    def __init__(self, frame: Frame, sources: dict[str, Source]) -> None:
        self.n_rows = frame.n_rows
        self.sources = dict(sources)
        self._frame = frame
        self._places = dict(zip(sources, frame.find(list(sources)), strict=True))
        # A frame gives many columns at once far faster than one by one.
        self._complete_numbers = frame.number_columns(list(self._places.values()))
        self._none_absent = np.zeros(self.n_rows, bool)
        self._cache: dict[str, tuple[NDArray[Any], Mask]] = {}

    def values(self, names: list[str]) -> dict[str, NDArray[Any]]:
        """Return these sources, read-only: labels with None for a missing one, or numbers with the mean."""
        return {name: self._values_and_absent(name)[0] for name in names}

    def unfilled(self, names: list[str]) -> dict[str, NDArray[Any]]:
        """Return these sources as `values` does, but with NaN for a missing number."""
        columns = {}
        for name in names:
            values, absent = self._values_and_absent(name)
            has_missing_numbers = absent is not self._none_absent and values.dtype.kind == "f"
            columns[name] = np.where(absent, np.nan, values) if has_missing_numbers else values
        return columns

    def absent(self, names: list[str]) -> Mask:
        """Return the rows in which any of these sources is missing."""
        return reduce(np.logical_or, (self._values_and_absent(name)[1] for name in names), self._none_absent)

    def factor(self, name: str) -> FactorColumn:
        """Return a source as labels, even if it holds numbers."""
        return self._frame.factor(self._places[name])

    def holds_labels(self, name: str) -> bool:
        """Return whether a source is read as labels, as it was in the fit."""
        return self.sources[name].quantiles is None

    def _learn_labels(self, name: str, factor: FactorColumn) -> None:
        """Note a column of labels that has just been read. Only a `SourceLearner` does."""

    def _learn_numbers(self, name: str, values: Floats, known: Floats) -> None:
        """Note a column of numbers that has just been read, and whose gaps are still NaN."""

    def _values_and_absent(self, name: str) -> tuple[NDArray[Any], Mask]:
        if name not in self._cache:
            values, absent = self._read_labels(name) if self.holds_labels(name) else self._read_numbers(name)
            values.flags.writeable = False
            self._cache[name] = values, absent
        return self._cache[name]

    def _read_labels(self, name: str) -> tuple[NDArray[Any], Mask]:
        factor = self.factor(name)
        self._learn_labels(name, factor)
        labels = np.array([*factor.labels, None], object)  # a missing label's -1 takes the last
        return labels[factor.codes], factor.codes < 0

    def _read_numbers(self, name: str) -> tuple[Floats, Mask]:
        place = self._places[name]
        if place in self._complete_numbers:
            values = self._complete_numbers[place]
            absent = self._none_absent
            known = values
        else:
            values = _as_dense(self._frame.numbers(place), self.n_rows)
            absent = np.isnan(values)
            known = values[~absent]
        self._learn_numbers(name, values, known)
        if len(known) < self.n_rows:
            return np.where(absent, self.sources[name].mean, values), absent
        return values.view(), self._none_absent  # a view, so that the frame's own array stays writeable


class SourceLearner(SourceReader):
    """Reads the sources for a fit, and replaces each one in ``sources`` by what it learns from the rows."""

    def __init__(self, frame: Frame, sources: dict[str, Source], weights: Floats) -> None:
        super().__init__(frame, sources)
        self._shares = weights / weights.max()

    def holds_labels(self, name: str) -> bool:
        """Return whether the frame has text or categories in a source."""
        return self._frame.is_factor(self._places[name])

    def _learn_labels(self, name: str, factor: FactorColumn) -> None:
        ranking = self._frame.ranking(self._places[name])
        if ranking and all(isinstance(label, str | int | float) for label in ranking):
            source = Source(dtype="ordered", categories=ranking)
        elif factor.declared and all(isinstance(label, str) for label in factor.declared):  # numbers have an order
            source = Source(dtype="category", categories=factor.declared)
        else:
            source = Source(dtype="text")
        self.sources[name] = source._replace(has_gaps=factor.has_gaps)

    def _learn_numbers(self, name: str, values: Floats, known: Floats) -> None:
        mean = mean_of_known(values, self._shares) if self._frame.allows_missing else 0.0
        has_gaps = len(known) < self.n_rows
        dtype = self._frame.number_type(self._places[name])
        self.sources[name] = Source(_quantiles(known), mean, has_gaps, dtype)


def _as_dense(column: Floats | Nonzeros, n: int) -> Floats:
    if isinstance(column, Nonzeros):
        return np.bincount(column.rows, column.values, n).astype(np.float64)
    return column


def _quantiles(values: Floats) -> list[float]:
    """Return the two extremes, and roughly every twentieth quantile between them."""
    if len(values) == 0:
        return [0.0]
    stride = len(values) // _QUANTILE_ROWS + 1
    sample = np.concatenate([values[::stride], [values.min(), values.max()]])
    sample.sort()
    return np.interp(_QUANTILE_SHARES * (len(sample) - 1), np.arange(len(sample)), sample).tolist()
