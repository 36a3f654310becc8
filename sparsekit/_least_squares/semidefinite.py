"""The check that a matrix can be a Gram matrix, without which a stationary point need not be a minimum."""

from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from .design import unit_scale

# These were chosen by hand.
_PANEL = 128  # columns that are eliminated together
_SLACK = 1e-9  # the asymmetry and the negative eigenvalue that rounding may leave, with a diagonal near 1
_FLOAT32_SLACK = 1e-4


def checked_gram(values: Any) -> Floats:
    """Return a symmetric float64 copy, or raise an error if it is not positive semidefinite up to rounding."""
    if hasattr(values, "toarray"):
        checks.fits_in_memory("a dense gram", 32.0 * values.shape[0] ** 2, "pass the sparse A to nnls or bvls")
        values = values.toarray()
    given = checks.real_array("gram", values)
    gram = checks.floats("gram", given, (None, None))
    if gram.shape[0] != gram.shape[1]:
        raise ValueError(f"gram must be square, but has shape {gram.shape}")
    slack = _FLOAT32_SLACK if given.dtype.kind == "f" and given.itemsize < 8 else _SLACK
    scale = unit_scale(np.sqrt(np.abs(gram.diagonal())))
    unit = gram * scale * scale[:, None]
    checks.reject("gram", gram, np.abs(unit - unit.T) > slack, "be symmetric")
    try:
        _eliminate(unit + slack * np.eye(len(gram)))
    except np.linalg.LinAlgError:
        raise ValueError("gram must be positive semidefinite, but has a negative eigenvalue") from None
    return gram / 2 + gram.T / 2


def _eliminate(matrix: Floats) -> None:
    """Run Cholesky's elimination in place, a panel at a time so that Ctrl-C can stop it."""
    while len(matrix) > _PANEL:
        panel = np.linalg.solve(np.linalg.cholesky(matrix[:_PANEL, :_PANEL]), matrix[:_PANEL, _PANEL:])
        matrix = matrix[_PANEL:, _PANEL:]
        matrix -= panel.T @ panel
    np.linalg.cholesky(matrix)
