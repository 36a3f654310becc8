"""Array types for annotations, and the helpers that every package uses with them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# On Windows, NumPy 1's default integer is narrower than the index that compiled code takes.
index_range = partial(np.arange, dtype=np.intp)


def read_only(values: NDArray[Any]) -> NDArray[Any]:
    """Return a view of an array through which a write is an error, in Python and through any memoryview."""
    view = values.view()
    view.setflags(write=False)
    return view


def slices(count: int, step: int) -> Iterator[slice]:
    """Yield ``range(count)`` in pieces of ``step`` items, or of one if that is less."""
    step = max(step, 1)
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
