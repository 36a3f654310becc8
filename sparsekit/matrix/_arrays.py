"""NumPy and SciPy arrays: the forms that the kernels accept, and their column moments."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks, threads
from .._core.files import check_mapping
from .._core.types import Floats
from ._dense import products as dense_products
from ._sparse import compressed

# Some columns of a matrix, as `float_array` or `canonical_csc` returns them. SciPy has no types to name.
Block = Any

_SPARSE_ARRAYS = ("data", "indices", "indptr", "row", "col", "offsets")  # the attributes of all SciPy's formats


def operand(name: str, values: Any, rows: int) -> Floats:
    """Return the other factor of a product as a float64 array of shape (rows, k). A vector becomes one column."""
    array = np.require(checks.real_array(name, values), np.float64, "A")
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} must have shape ({rows},) or ({rows}, k), but has shape {array.shape}")
    return array[:, None] if array.ndim == 1 else array


def has_contiguous_columns(array: NDArray[Any]) -> bool:
    return array.strides[0] == array.itemsize or array.shape[0] <= 1


def float_array(name: str, values: Any) -> NDArray[Any]:
    """Return a 2-D float32 or float64 array with contiguous columns or rows. It is copied only if it is not one."""
    array = checks.real_array(name, values)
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


def _are_indices_below(indices: NDArray[Any], size: int) -> bool:
    if indices.dtype.kind != "i":
        return False
    return indices.size == 0 or bool(indices.min() >= 0 and indices.max() < size)


def _has_sound_indices(matrix: Any) -> bool:
    """Return whether the index arrays fit the shape. SciPy trusts them, and its conversions crash on bad ones."""
    n, p = matrix.shape
    if matrix.format == "coo":
        same_lengths = len(matrix.row) == len(matrix.col) == len(matrix.data)
        return same_lengths and _are_indices_below(matrix.row, n) and _are_indices_below(matrix.col, p)
    if matrix.format == "csc":
        major = p
        minor = n
    elif matrix.format == "csr":
        major = n
        minor = p
    elif matrix.format == "bsr":
        major, minor = np.floor_divide(matrix.shape, matrix.blocksize)
    else:
        return True
    starts = matrix.indptr
    return (
        starts.shape == (major + 1,)
        and starts.dtype.kind == "i"
        and starts[0] == 0
        and starts[-1] <= len(matrix.indices) == len(matrix.data)
        and not (starts[1:] < starts[:-1]).any()
        and _are_indices_below(matrix.indices[: starts[-1]], minor)
    )


def canonical_csc(name: str, matrix: Any) -> Any:
    """Return a float64 CSC array with sorted, unique indices. It shares the memory of a matrix that is one."""
    if not sp.issparse(matrix):
        raise TypeError(f"{name} must be a SciPy sparse matrix, not {type(matrix).__name__}")
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have two dimensions, but has shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {matrix.dtype}")
    _check_sparse_mappings(matrix)
    if matrix.format == "lil":
        matrix = matrix.tocsr()
    if not _has_sound_indices(matrix):
        raise ValueError(f"{name} is a malformed sparse matrix: its index arrays do not fit its shape {matrix.shape}")
    if matrix.format == "coo":  # repeated entries must be summed in float64, not in a type that overflows
        matrix = sp.coo_array((matrix.data.astype(np.float64, copy=False), (matrix.row, matrix.col)), matrix.shape)
    checks.fits_in_memory(
        f"an index of the {matrix.shape[1]} columns of {name}", 8.0 * matrix.shape[1], "drop empty ones"
    )
    matrix = matrix.tocsc()
    data = np.require(matrix.data, np.float64, ["C", "A"])
    index_type = np.result_type(matrix.indices, matrix.indptr, np.int32)
    indices = np.require(matrix.indices, index_type, ["C", "A"])
    starts = np.require(matrix.indptr, index_type, ["C", "A"])
    csc = sp.csc_array((data, indices, starts), shape=matrix.shape)
    if not csc.has_canonical_format:
        csc = csc.copy()
        csc.sum_duplicates()
    return csc


def as_dense(block: Block) -> NDArray[Any]:
    """Return a block as an array, which is the block itself unless it is sparse."""
    return block.toarray() if sp.issparse(block) else block


def block_moments(block: Block, weights: Floats) -> tuple[Floats, Floats]:
    """Return a block's column means and variances, for weights that sum to 1."""
    if 0 in block.shape:
        return np.zeros(block.shape[1]), np.zeros(block.shape[1])
    # Sums are taken about an entry of each column, so that a large mean cancels exactly.
    anchor = int(np.argmax(weights))
    if sp.issparse(block):
        origin, first, second = compressed.moments(block.data, block.indices, block.indptr, weights, anchor)
    else:
        origin = block[anchor].astype(np.float64)
        first, second = dense_products.moments(block, has_contiguous_columns(block), weights, origin, threads.count())
    return origin + first, np.maximum(second - first**2, 0)
