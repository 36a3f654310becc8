# The eigenbasis of a block's Hessian, and the rotations into it and out of it.
# Uses: nothing
#
# Small and diagonal matrices are decomposed by cyclic Jacobi rotations, which need no GIL and may stop at a coarse
# answer. The others go to LAPACK.

import numpy as np

from libc.math cimport copysign, fabs, sqrt

from sparsekit._core.blas cimport eigenvectors
from sparsekit._core.buffers cimport copy, zero
from sparsekit._core.vector cimport axpy, short_dot

from sparsekit._core.threads import interruptibly

# Eigenvalues are raised to this share of the largest: below it they are rounding, and may be negative.
cdef double EIGENVALUE_FLOOR = 1e-15

# These were chosen by hand.
cdef enum:
    MOST_JACOBI_SWEEPS = 30
    LONG_DECOMPOSITION = 1000  # from this order LAPACK takes seconds, so it is run where Ctrl-C can be answered
    SHORT_VECTOR = 8           # up to this length, a plain loop is quicker than a call to a vector kernel


cdef inline void jacobi_rotation(Py_ssize_t d, double* a, double* vectors, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    """Rotate the symmetric matrix a so that its entry (i, j) is zero, and rotate the rows of `vectors` with it."""
    cdef double off_diagonal = a[i * d + j]
    cdef double gap = (a[j * d + j] - a[i * d + i]) / (2 * off_diagonal)
    cdef double tangent = copysign(1, gap) / (fabs(gap) + sqrt(1 + gap * gap))
    cdef double cosine = 1 / sqrt(1 + tangent * tangent)
    cdef double sine = tangent * cosine
    cdef double first
    cdef Py_ssize_t k
    a[i * d + i] -= tangent * off_diagonal
    a[j * d + j] += tangent * off_diagonal
    a[i * d + j] = a[j * d + i] = 0
    for k in range(d):
        first = vectors[i * d + k]
        vectors[i * d + k] = cosine * first - sine * vectors[j * d + k]
        vectors[j * d + k] = sine * first + cosine * vectors[j * d + k]
        if k != i and k != j:
            first = a[i * d + k]
            a[k * d + i] = a[i * d + k] = cosine * first - sine * a[j * d + k]
            a[k * d + j] = a[j * d + k] = sine * first + cosine * a[j * d + k]


cdef void decompose_by_jacobi(Py_ssize_t d, double* a, double coarseness, double* values,
                              double* vectors) noexcept nogil:
    """Rotate a until no correlation in it exceeds `coarseness`. On small matrices this is quicker than LAPACK."""
    cdef Py_ssize_t i, j, _
    cdef bint rotated
    zero(d * d, vectors)
    for i in range(d):
        vectors[i * d + i] = 1
    for _ in range(MOST_JACOBI_SWEEPS):
        rotated = False
        for i in range(d):
            for j in range(i + 1, d):
                if fabs(a[i * d + j]) > coarseness * sqrt(fabs(a[i * d + i])) * sqrt(fabs(a[j * d + j])):
                    jacobi_rotation(d, a, vectors, i, j)
                    rotated = True
        if not rotated:
            break
    for i in range(d):
        values[i] = a[i * d + i]


def call_lapack(double[::1] vectors, double[::1] values, int[::1] info):
    """Replace a flattened symmetric matrix by its eigenvectors, and put LAPACK's status in `info`."""
    with nogil:
        info[0] = eigenvectors(values.shape[0], &vectors[0], &values[0])


cdef int decompose_by_lapack(Py_ssize_t d, const double* matrix, double* values, double* vectors) except -1:
    # LAPACK works on copies, because after Ctrl-C it runs on while the caller's memory is freed.
    cdef double[::1] own_vectors = np.empty(d * d)
    cdef double[::1] own_values = np.empty(d)
    info = np.ones(1, np.intc)
    copy(d * d, matrix, &own_vectors[0])
    if d < LONG_DECOMPOSITION:
        call_lapack(own_vectors, own_values, info)
    else:
        interruptibly(call_lapack, own_vectors, own_values, info)
    if info[0]:
        raise FloatingPointError("a group's Hessian could not be decomposed: rescale X or y")
    copy(d * d, &own_vectors[0], vectors)
    copy(d, &own_values[0], values)
    return 0


cdef int decompose(Py_ssize_t d, double* matrix, double coarseness, double* values, double* vectors) except -1 nogil:
    """Find the eigenvalues and the eigenvectors (in rows) of a positive semidefinite matrix, which is overwritten.

    In their basis, the matrix may be left with correlations up to `coarseness`.
    """
    cdef Py_ssize_t i
    cdef Py_ssize_t n_nonzero = 0
    for i in range(d * d):
        if matrix[i] != 0:
            n_nonzero += 1
    if d <= JACOBI_ORDER or n_nonzero <= d:
        decompose_by_jacobi(d, matrix, coarseness, values, vectors)
    else:
        with gil:
            decompose_by_lapack(d, matrix, values, vectors)
    raise_to_floor(d, values)
    return 0


cdef void raise_to_floor(Py_ssize_t d, double* values) noexcept nogil:
    """Raise the eigenvalues that are only rounding to a small positive share of the largest."""
    cdef Py_ssize_t i
    cdef double largest = 0
    for i in range(d):
        largest = max(largest, values[i])
    for i in range(d):
        values[i] = max(values[i], EIGENVALUE_FLOOR * largest)


cdef inline double eigenvalue_of(const Spectrum* spectrum, Py_ssize_t k) noexcept nogil:
    """Return the eigenvalue of the block's coordinate k in the eigenbasis. One response needs no slow division."""
    return spectrum.values[k // spectrum.copies if spectrum.copies > 1 else k]


cdef void to_eigenbasis(const Spectrum* spectrum, const double* x, double* out) noexcept nogil:
    """Set out = Q x, for x of shape (order, copies)."""
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t d = spectrum.order
    cdef Py_ssize_t copies = spectrum.copies
    if spectrum.vectors == NULL:
        copy(d * copies, x, out)
        return
    if copies == 1:
        for i in range(d):
            out[i] = short_dot(d, spectrum.vectors + i * d, x)
        return
    zero(d * copies, out)
    for i in range(d):
        for j in range(d):
            for k in range(copies):
                out[i * copies + k] += spectrum.vectors[i * d + j] * x[j * copies + k]


cdef void from_eigenbasis(const Spectrum* spectrum, const double* x, double* out) noexcept nogil:
    """Set out = Q'x, for x of shape (order, copies)."""
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t d = spectrum.order
    cdef Py_ssize_t copies = spectrum.copies
    cdef double entry
    if spectrum.vectors == NULL:
        copy(d * copies, x, out)
        return
    if copies == 1 and d > SHORT_VECTOR:
        zero(d, out)
        for i in range(d):
            axpy(d, x[i], spectrum.vectors + i * d, out)
        return
    for j in range(d):
        for k in range(copies):
            entry = 0
            for i in range(d):
                entry += spectrum.vectors[i * d + j] * x[i * copies + k]
            out[j * copies + k] = entry
