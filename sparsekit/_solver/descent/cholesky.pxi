# A Cholesky factor that gains and loses rows.
#
# Uses: costs/descent.pxi, models/gram_matrix.pxi

cimport cython
from libc.math cimport hypot, sqrt

from sparsekit._core.blas cimport add_gram, cholesky, solve_rows
from sparsekit._core.buffers cimport Arena, copy, restride, zero
from sparsekit._core.vector cimport dot, rotate, solve_lower, solve_upper

cdef double DAMPING_GROWTH = 30  # after each failure to factor; chosen by hand


@cython.final
cdef class GrowingCholesky(Arena):
    """The lower factor of a semidefinite matrix, stored by columns. New rows are written below it, then factored."""

    cdef Py_ssize_t order, stride
    cdef double* lower
    cdef double* scratch
    cdef int threads

    def __init__(self, int threads):
        self.threads = threads

    cdef inline void clear(self) noexcept nogil:
        self.order = 0

    cdef int make_room(self, Py_ssize_t order) except -1 nogil:
        """Let `lower` hold a matrix of that order."""
        cdef Py_ssize_t old_stride = self.stride
        if order > old_stride:
            self.stride = stride_with_room(order)
            self.enlarge(&self.lower, self.stride * self.stride, sizeof(double))
            restride(self.lower, self.order, old_stride, self.stride)
        return 0

    cdef int extend(self, Py_ssize_t order, double damping) except -1 nogil:
        """Factor the rows of the matrix that the caller has written into `lower`, below the present ones.

        The matrix may be singular, so its diagonal is raised by a share `damping`, or more until this succeeds.
        """
        cdef Py_ssize_t i
        cdef Py_ssize_t old = self.order
        cdef Py_ssize_t width = order - old
        cdef double* side = self.lower + old
        cdef double* corner = side + old * self.stride
        cdef double entry
        # The scratch holds a copy of the corner, its diagonal, and for a few rows a copy of the side.
        self.enlarge(&self.scratch, width * (width + 1 + (old if width < FEW_ROWS else 0)), sizeof(double))
        cdef double* diagonal = self.scratch + width * width
        for i in range(width):
            entry = corner[i * (self.stride + 1)]
            diagonal[i] = entry if entry > 0 else 1
        if width < FEW_ROWS:
            self.eliminate_few(width, diagonal + width)
        elif old:
            solve_rows(width, old, self.lower, side, self.stride, self.threads)
            add_gram(False, width, old, -1, side, self.stride, corner, self.stride, self.threads)
        self.factor_corner(width, diagonal, damping)
        self.order = order
        return 0

    cdef void eliminate_few(self, Py_ssize_t width, double* rows) noexcept nogil:
        """Solve a few new rows against the present factor, and leave their Schur complement in the corner."""
        cdef Py_ssize_t i, j, old = self.order
        cdef double* side = self.lower + old
        cdef double* corner = side + old * self.stride
        for j in range(old):
            for i in range(width):
                rows[i * old + j] = side[i + j * self.stride]
        solve_lower(old, self.lower, self.stride, width, rows)
        for j in range(old):
            for i in range(width):
                side[i + j * self.stride] = rows[i * old + j]
        for j in range(width):
            for i in range(j, width):
                corner[i + j * self.stride] -= dot(old, rows + i * old, rows + j * old)

    cdef int factor_corner(self, Py_ssize_t width, const double* diagonal, double damping) except -1 nogil:
        """Factor the corner plus a multiple of the diagonal. If none below 1 will do, take the diagonal alone."""
        cdef Py_ssize_t i, step = self.stride + 1
        cdef double* corner = self.lower + self.order * step
        for i in range(width):
            copy(width - i, corner + i * step, self.scratch + i * width)
        while damping < 1:
            for i in range(width):
                corner[i * step] += damping * diagonal[i]
            if cholesky(width, corner, self.stride, self.threads) == 0:
                return 0
            for i in range(width):
                copy(width - i, self.scratch + i * width, corner + i * step)
            damping *= DAMPING_GROWTH
        for i in range(width):
            zero(width - i, corner + i * step)
            corner[i * step] = sqrt(diagonal[i])
        return 0

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        """Reduce the matrix to the rows and columns in `kept`, which is increasing."""
        cdef Py_ssize_t i, j, gone
        cdef Py_ssize_t ahead = 0
        cdef Py_ssize_t first = 0
        cdef Py_ssize_t stride = self.stride
        cdef double* column
        cdef double* spare
        cdef double length
        while first < count and kept[first] == first:
            first += 1
        # Close up the rows. Column j then starts at row `ahead`, the number of kept rows before j.
        for j in range(self.order):
            column = self.lower + j * stride
            for i in range(max(ahead, first), count):
                column[i] = column[kept[i]]
            if ahead < count and kept[ahead] == j:
                ahead += 1
        # Rotate each dropped column into the kept columns after it.
        ahead = first
        for gone in range(first, self.order):
            spare = self.lower + gone * stride
            if ahead < count and kept[ahead] == gone:
                ahead += 1
                continue
            for i in range(ahead, count):
                column = self.lower + kept[i] * stride
                length = hypot(column[i], spare[i])
                rotate(count - i, column[i] / length, spare[i] / length, column + i, spare + i)
        # Close up the columns.
        for i in range(first, count):
            copy(count - i, self.lower + kept[i] * stride + i, self.lower + i * (stride + 1))
        self.order = count

    cdef void solve(self, double* x) noexcept nogil:
        """Multiply x in place by the inverse of the matrix."""
        solve_lower(self.order, self.lower, self.stride, 1, x)
        solve_upper(self.order, self.lower, self.stride, x)
