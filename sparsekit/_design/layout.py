"""What a fit remembers of its table, so that another is read in the same way."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices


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
    """

    names: list[Any]
    levels: dict[int, list[Any]]
    unused: dict[int, list[Any]] | None = None
    unseen: str = "error"
    means: Floats | None = None
    gaps: tuple[int, ...] = ()
    by_name: bool = True

    @property
    def widths(self) -> Indices:
        widths = np.ones(len(self.names), np.intp)
        widths[list(self.levels)] = [len(levels) for levels in self.levels.values()]
        widths[list(self.gaps)] += 1
        return widths

    @property
    def feature_names(self) -> NDArray[Any]:
        names, gaps = list[Any](), set(self.gaps)
        for column, name in enumerate(self.names if self.by_name else (f"x{j}" for j in self.names)):
            names += [f"{name}={level}" for level in self.levels[column]] if column in self.levels else [name]
            names += [f"{name}=<missing>"] * (column in gaps)
        return np.array(list(map(str, names)) if self.levels or gaps else names)

    @property
    def depends_on_rows(self) -> bool:
        """Whether the encoded numbers were learnt from the rows, so that a fold must learn its own."""
        return any(column not in self.levels for column in self.gaps)
