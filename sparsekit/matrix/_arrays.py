"""NumPy and SciPy arrays: the forms that the kernels accept, and their column moments."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks, threads
from .._core.files import check_mapping
from .._core.types import Floats
from ._dense import lines
from ._sparse import compressed

_SPARSE_ARRAYS = ("data", "indices", "indptr", "row", "col", "offsets")  # the attributes of all SciPy's formats


def whole_array(name: str, values: Any) -> NDArray[Any]:
    """Return ``values`` as an array of a real dtype, unless it maps a file that has been cut short."""
    array = checks.real_array(name, values)
    check_mapping(array)
    return array


def operand(name: str, values: Any, rows: int) -> Floats:
    """The other factor of a product, as a 2-D float64 array."""
    array = np.require(whole_array(name, values), np.float64, "A")
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, k), but has shape {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def has_contiguous_columns(array: NDArray[Any]) -> bool:
    return array.strides[0] == array.itemsize or array.shape[0] <= 1


def float_array(name: str, values: Any) -> NDArray[Any]:
    """A 2-D float32 or float64 array with contiguous columns or rows; the same memory if it is one already."""
    array = whole_array(name, values)
    if array.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {array.shape}")
    usable = array.dtype in (np.float32, np.float64) and array.flags.aligned
    if usable and (has_contiguous_columns(array) or has_contiguous_columns(array.T)):
        return array
    dtype = np.dtype(np.float32 if np.can_cast(array.dtype, np.float32) else np.float64)
    checks.fits_in_memory(f"a {dtype} copy of {name}", array.size * dtype.itemsize, "pass a contiguous float array")
    return np.array(array, dtype=dtype, order="F")


def _check_sparse_mappings(matrix: Any) -> None:
    """Refuse a sparse matrix of any format if one of its arrays maps a file that has been cut short."""
    for attribute in _SPARSE_ARRAYS:
        array = getattr(matrix, attribute, None)
        if isinstance(array, np.ndarray):
            check_mapping(array)


def _check_indices(name: str, matrix: Any) -> None:
    """SciPy trusts the index arrays, and its conversions crash on bad ones."""
    if matrix.format == "coo":
        sound = len(matrix.row) == len(matrix.col) == len(matrix.data)
        ranges = [(matrix.row, matrix.shape[0]), (matrix.col, matrix.shape[1])]
    elif matrix.format in ("csc", "csr", "bsr"):
        major, minor = np.floor_divide(
            matrix.shape[:: -1 if matrix.format == "csc" else 1], getattr(matrix, "blocksize", 1)
        )
        starts = matrix.indptr
        sound = (
            starts.shape == (major + 1,)
            and starts.dtype.kind == "i"
            and starts[0] == 0
            and starts[-1] <= len(matrix.indices) == len(matrix.data)
            and not (starts[1:] < starts[:-1]).any()
        )
        ranges = [(matrix.indices[: starts[-1]], minor)] if sound else []
    else:
        return
    if not sound or any(i.dtype.kind != "i" or (i.size and (i.min() < 0 or i.max() >= size)) for i, size in ranges):
        raise ValueError(f"{name} is a malformed sparse matrix: its index arrays do not fit its shape {matrix.shape}")


def canonical_csc(name: str, matrix: Any) -> Any:
    """A float64 CSC array with sorted, unique indices; the same memory if it is one already."""
    if not sp.issparse(matrix):
        raise TypeError(f"{name} must be a SciPy sparse matrix, not {type(matrix).__name__}")
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}")
    _check_sparse_mappings(matrix)
    if matrix.format == "lil":
        matrix = matrix.tocsr()
    _check_indices(name, matrix)
    if matrix.format == "coo":  # repeated entries must be summed in float64, not in a type that overflows
        matrix = sp.coo_array((matrix.data.astype(np.float64, copy=False), (matrix.row, matrix.col)), matrix.shape)
    checks.fits_in_memory(
        f"an index of the {matrix.shape[1]} columns of {name}", 8.0 * matrix.shape[1], "drop empty ones"
    )
    matrix = matrix.tocsc()
    data = np.require(matrix.data, np.float64, ["C", "A"])
    index_type = np.result_type(matrix.indices, matrix.indptr, np.int32)
    indices, starts = (np.require(part, index_type, ["C", "A"]) for part in (matrix.indices, matrix.indptr))
    csc = sp.csc_array((data, indices, starts), shape=matrix.shape)
    if not csc.has_canonical_format:
        csc = csc.copy()
        csc.sum_duplicates()
    return csc


def block_moments(block: Any, weights: Floats) -> tuple[Floats, Floats]:
    """Column means and variances of what `float_array` or `canonical_csc` returned, for weights that sum to 1."""
    if 0 in block.shape:
        return np.zeros(block.shape[1]), np.zeros(block.shape[1])
    # Sums are taken about an entry of each column, so that a large mean cancels exactly.
    anchor = int(np.argmax(weights))
    if sp.issparse(block):
        origin, first, second = compressed.moments(block.data, block.indices, block.indptr, weights, anchor)
    else:
        origin = block[anchor].astype(np.float64)
        first, second = lines.moments(block, has_contiguous_columns(block), weights, origin, threads.count())
    return origin + first, np.maximum(second - first**2, 0)
