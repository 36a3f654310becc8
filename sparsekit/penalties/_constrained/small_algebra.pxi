# Linear algebra for the update over a polyhedron, whose matrices are mostly too small to repay a call to LAPACK.
# Uses: _block/spectrum.pxi

from libc.math cimport sqrt

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport short_axpy, short_dot
from sparsekit._polyhedral.span cimport span_dots

# These were chosen by hand.
cdef double SINGULAR_PIVOT = 1e-8  # a matrix is nearly singular if a pivot is below this share of its diagonal entry
cdef enum:
    LEAST_SPAN_ORDER = 4  # from this order, the vector kernel rotates more quickly than a plain loop


cdef inline void rotate(const Spectrum* spectrum, const double* x, double* out) noexcept nogil:
    """Do as `to_eigenbasis` does, for a term with constraints, which always has eigenvectors."""
    if spectrum.copies == 1 and spectrum.order >= LEAST_SPAN_ORDER:
        span_dots(spectrum.order, spectrum.order, spectrum.vectors, x, out)
    else:
        to_eigenbasis(spectrum, x, out)


cdef int solve_definite(Py_ssize_t order, double* lower, double* x) except -1 nogil:
    """Solve a positive definite system in place, given its lower triangle by rows. Return False if it is near singular.

    The triangle is replaced by its Cholesky factor, with the reciprocals of the diagonal entries.
    """
    cdef Py_ssize_t i, j
    cdef double* row
    cdef double pivot
    cdef double unpolled = 0
    for i in range(order):
        poll_interrupt(&unpolled, <double>i * i)
        row = lower + i * order
        for j in range(i):
            row[j] = (row[j] - short_dot(j, row, lower + j * order)) * lower[j * order + j]
        pivot = row[i] - short_dot(i, row, row)
        if not pivot > SINGULAR_PIVOT * row[i] > 0:
            return False
        row[i] = 1 / sqrt(pivot)
        x[i] = (x[i] - short_dot(i, row, x)) * row[i]
    for i in range(order - 1, -1, -1):
        x[i] *= lower[i * order + i]
        short_axpy(i, -x[i], lower + i * order, x)
    return True
