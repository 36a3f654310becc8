"""From a frame's columns to a matrix, in which each factor is one-hot."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Indices
from ..matrix import Matrix
from ..matrix._categorical.factors import Factors, with_factors
from ..matrix._convert import as_matrix
from ..matrix._operator import Operator, describe
from .read import Frame, is_frame

_SPARSE_WIDTH = 10  # encoded columns for each of the frame's, above which a sparse matrix is the smaller and faster


class Layout(NamedTuple):
    """The names of a frame's columns, and the levels of the factors among them, by position."""

    names: list[Any]
    levels: dict[int, list[Any]]

    @property
    def widths(self) -> Indices:
        widths = np.ones(len(self.names), np.intp)
        widths[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        return widths

    @property
    def feature_names(self) -> NDArray[Any]:
        names: list[Any] = []
        for column, name in enumerate(self.names):
            names += [f"{name}={level}" for level in self.levels[column]] if column in self.levels else [name]
        return np.array(list(map(str, names)) if self.levels else names)


def as_design(X: Any) -> Matrix:
    """Any X as a matrix. One made from a frame has names, a group for each of the frame's columns, and a layout."""
    if not is_frame(X):
        return as_matrix(X)
    frame = Frame(X)
    places = frame.find(frame.names)
    array = frame.plain_numbers(places)
    factors = filter(frame.is_factor, places) if array is None else ()
    layout = Layout(frame.names, {place: frame.levels(place) for place in factors})
    matrix = as_matrix(_encode(frame, places, layout) if array is None else array)
    describe(matrix, np.repeat(layout.names, layout.widths), layout.feature_names, layout)
    return matrix


def layout_of(matrix: Matrix) -> Layout | None:
    return Operator(matrix).layout


def as_fitted_design(X: Any, layout: Layout | None, feature_names: NDArray[Any] | None) -> Matrix:
    """X with the columns of an earlier fit. A frame is matched by name, unless the fit had no names."""
    if not is_frame(X):
        return as_matrix(X)
    frame = Frame(X)
    if layout is None and feature_names is not None:
        layout = Layout(np.asarray(feature_names).tolist(), {})
    places = list(range(len(frame.names))) if layout is None else frame.find(layout.names)
    layout = layout or Layout(frame.names, {})
    array = None if layout.levels else frame.plain_numbers(places)
    return as_matrix(_encode(frame, places, layout) if array is None else array)


def _encode(frame: Frame, places: list[int], layout: Layout) -> Any:
    widths = layout.widths
    numeric = [place for column, place in enumerate(places) if column not in layout.levels]
    numbers = np.empty((frame.n_rows, len(numeric)), order="F")
    for column, place in enumerate(numeric):
        numbers[:, column] = frame.numbers(place)
    if not layout.levels:
        return numbers
    codes = np.array([_codes(frame, places[column], levels) for column, levels in layout.levels.items()], np.int32)
    is_level = np.isin(np.arange(len(places)), list(layout.levels)).repeat(widths)
    return with_factors(as_matrix(numbers), Factors(codes, widths[list(layout.levels)].tolist()), is_level)


def _codes(frame: Frame, place: int, levels: list[Any]) -> Indices:
    labels, known = frame.labels(place), {level: code for code, level in enumerate(levels)}
    found = {label: known.get(label, known.get(str(label), -1)) for label in set(labels)}
    codes = np.fromiter(map(found.__getitem__, labels), np.intp, len(labels))
    if (codes < 0).any():
        row = np.argmax(codes < 0)
        raise ValueError(
            f"column {frame.names[place]!r} of X has the level {labels[row]!r} in row {row}, which the fit did not see"
        )
    return codes
