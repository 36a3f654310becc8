# A QR factorisation, or its Cholesky factor R alone, that gains and loses one column at a time.
#
# A new column comes already orthogonalised, so it only borders R. Removing a column leaves one entry under the diagonal
# in each later column, and Givens rotations of adjacent rows clear those. Q and y take the same rotations.
#
# Uses: nothing

import numpy as np

cimport cython
from libc.math cimport hypot, sqrt
from libc.string cimport memmove

from .._core.vector cimport rotate, solve_lower, solve_upper


@cython.final
cdef class UpdatedQR:
    """The factorisation of the free columns of an `ActiveSet`."""

    cdef int reset(self, Py_ssize_t max_size, Py_ssize_t height) except -1 nogil:
        """Become empty, with room for `max_size` columns. A height of 0 keeps no Q."""
        cdef Py_ssize_t stride = (max_size + 4) // 8 * 8 + 4  # never a large power of two, which would thrash the cache
        cdef Py_ssize_t needed = stride * (stride + height + 1)
        if needed > self.capacity:
            with gil:
                self.storage = np.empty(needed)
            self.capacity = needed
        self.size = 0
        self.stride = stride
        self.height = height
        self.y = &self.storage[0]
        self.R = self.y + stride
        self.Q = self.R + stride * stride
        return 0

    cdef void forward(self, double* v) noexcept nogil:
        """Replace v with inv(R') v."""
        solve_lower(self.size, self.R, self.stride, 1, v)

    cdef void backward(self, double* v) noexcept nogil:
        """Replace v with inv(R) v."""
        solve_upper(self.size, self.R, self.stride, v)

    cdef void append(self, const double* above, double diagonal) noexcept nogil:
        """Add a column to R. The spare column of Q must hold its part orthogonal to the others, not normalised."""
        cdef Py_ssize_t i
        cdef Py_ssize_t k = self.size
        cdef double inverse = 1 / diagonal
        cdef double* q = self.Q + k * self.height
        for i in range(k):
            self.R[i * self.stride + k] = above[i]
        self.R[k * self.stride + k] = diagonal
        for i in range(self.height):
            q[i] *= inverse
        self.y[k] = 0
        self.size += 1

    cdef void remove(self, Py_ssize_t position) noexcept nogil:
        """Delete the column at that position, and make R triangular again."""
        cdef Py_ssize_t i, start
        cdef Py_ssize_t k = self.size - 1
        cdef double cosine, sine, length
        cdef double* row
        cdef double* y = self.y
        for i in range(k + 1):
            row = self.R + i * self.stride
            start = max(position, i - 1)
            memmove(row + start, row + start + 1, (k - start) * sizeof(double))
        for i in range(position, k):
            row = self.R + i * self.stride + i
            length = quick_hypot(row[0], row[self.stride])
            cosine = row[0] / length
            sine = row[self.stride] / length
            rotate(k - i, cosine, sine, row, row + self.stride)
            rotate(self.height, cosine, sine, self.Q + i * self.height, self.Q + (i + 1) * self.height)
            y[i], y[i + 1] = cosine * y[i] + sine * y[i + 1], cosine * y[i + 1] - sine * y[i]
        self.size = k


cdef inline double quick_hypot(double a, double b) noexcept nogil:
    """Return hypot(a, b). That slow function is called only where the squares may overflow or underflow."""
    cdef double length = sqrt(a * a + b * b)
    return length if 1e-140 < length < 1e140 else hypot(a, b)
