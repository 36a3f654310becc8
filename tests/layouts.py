"""The ways to store a matrix of small whole numbers as a NumPy or SciPy array."""

import numpy as np
import scipy.sparse as sp


def read_only(X):
    X = np.array(X)
    X.flags.writeable = False
    return X


def unaligned(X):
    return np.frombuffer(b"\0" + X.tobytes(), offset=1).reshape(X.shape)


def wide_indices(X):
    X = sp.csc_array(X)
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


def unsorted_duplicates(X):
    """Each entry as two halves, with the rows of a column in decreasing order."""
    flipped = sp.csc_array(X[::-1])
    rows = (len(X) - 1 - flipped.indices).repeat(2)
    return sp.csc_array((flipped.data.repeat(2) / 2, rows, 2 * flipped.indptr), shape=X.shape)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "c": np.ascontiguousarray,
    "float32 fortran": lambda X: np.asfortranarray(X, np.float32),
    "float32 c": lambda X: np.ascontiguousarray(X, np.float32),
    "float16": lambda X: X.astype(np.float16),
    "int8": lambda X: X.astype(np.int8),
    "uint64": lambda X: X.astype(np.uint64),
    "big-endian": lambda X: X.astype(">f8"),
    "read-only": read_only,
    "unaligned": unaligned,
    "strided": lambda X: X.repeat(2, axis=0).repeat(3, axis=1)[::2, ::3],
    "padded columns": lambda X: np.asfortranarray(np.pad(X, 1, constant_values=np.nan))[1:-1, 1:-1],
    "padded rows": lambda X: np.pad(X, 1, constant_values=np.nan)[1:-1, 1:-1],
    "reversed columns": lambda X: np.asfortranarray(X[:, ::-1])[:, ::-1],
    "reversed rows": lambda X: np.ascontiguousarray(X[::-1])[::-1],
    "lists": np.ndarray.tolist,
    "csc": sp.csc_array,
    "csr matrix": sp.csr_matrix,
    "coo int8": lambda X: sp.coo_array(X.astype(np.int8)),
    "lil": sp.lil_array,
    "bsr": sp.bsr_array,
    "int64 indices": wide_indices,
    "unsorted duplicates": unsorted_duplicates,
}
