"""The rows of a constraint, as the compiled code reads them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.types import Floats, Indices


class Rows(NamedTuple):
    """Rows scaled to norm 1. A dense matrix is stored by columns in ``values``, and has no ``starts``."""

    lower: Floats
    upper: Floats
    norms: Floats  # before scaling
    values: Floats
    starts: Indices | None
    column: Indices | None
    flips: NDArray[np.uint8] | None = None  # for each group, a bit (lowest first) for each row that it negates


class Share(NamedTuple):
    """Which of some `Rows` each of a list of groups takes."""

    rows: Rows
    first: Indices
    counts: Indices
    widths: Indices


def unit_rows(A: Any, lower: Floats, upper: Floats) -> Rows:
    sparse = sp.issparse(A)
    norms = np.sqrt(np.ravel(A.multiply(A).sum(axis=1))) if sparse else np.linalg.norm(A, axis=1)
    norms[norms == 0] = 1
    if not sparse:
        return Rows(lower / norms, upper / norms, norms, (A / norms[:, None]).ravel("F"), None, None)
    A = sp.csr_array(A)
    # The spare entry gives an empty matrix an address.
    values, index = np.append(A.data / norms.repeat(np.diff(A.indptr)), 0), np.append(A.indices, 0).astype(np.intp)
    return Rows(lower / norms, upper / norms, norms, values, A.indptr.astype(np.intp), index)
