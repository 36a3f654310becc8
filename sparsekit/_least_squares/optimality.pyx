"""The optimality conditions of bounded least squares."""

import numpy as np

from libc.math cimport INFINITY


def violations(const double[:, :] pull, const double[:] norms, const double[:, :] lower, const double[:, :] upper,
               const double[:, :] x):
    """The largest pull, on a unit column, in a direction that the bounds allow. It is negative if they hold x back."""
    cdef Py_ssize_t j, k
    cdef double up, down
    result = np.empty((x.shape[0], x.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        for k in range(x.shape[1]):
            for j in range(x.shape[0]):
                up = pull[j, k] if x[j, k] < upper[j, k] else -INFINITY
                down = -pull[j, k] if x[j, k] > lower[j, k] else -INFINITY
                out[j, k] = max(up, down) / norms[j] if norms[j] > 0 else -INFINITY
                if pull[j, k] != pull[j, k]:
                    out[j, k] = INFINITY
    return result
