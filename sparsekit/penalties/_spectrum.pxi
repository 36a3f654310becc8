# The eigenbasis of a block's Hessian.

# Eigenvalues are raised to this share of the largest: below it they are rounding, and may be negative.
cdef double EIGENVALUE_FLOOR = 1e-15


cdef void jacobi(Py_ssize_t d, double* a, double coarseness, double* values, double* vectors) noexcept nogil:
    """Cyclic Jacobi rotations, several times quicker than a LAPACK call on small matrices."""
    cdef Py_ssize_t i, j, k
    cdef double gap, tangent, c, s, first, off
    cdef bint rotated = True
    cdef int sweeps = 0
    zero(d * d, vectors)
    for i in range(d):
        vectors[i * d + i] = 1
    while rotated and sweeps < 30:
        rotated, sweeps = False, sweeps + 1
        for i in range(d):
            for j in range(i + 1, d):
                off = a[i * d + j]
                if not fabs(off) > coarseness * sqrt(fabs(a[i * d + i])) * sqrt(fabs(a[j * d + j])):
                    continue
                rotated, gap = True, (a[j * d + j] - a[i * d + i]) / (2 * off)
                tangent = copysign(1, gap) / (fabs(gap) + sqrt(1 + gap * gap))
                c = 1 / sqrt(1 + tangent * tangent)
                s = tangent * c
                a[i * d + i] -= tangent * off
                a[j * d + j] += tangent * off
                a[i * d + j] = a[j * d + i] = 0
                for k in range(d):
                    first = vectors[i * d + k]
                    vectors[i * d + k] = c * first - s * vectors[j * d + k]
                    vectors[j * d + k] = s * first + c * vectors[j * d + k]
                    if k != i and k != j:
                        first = a[i * d + k]
                        a[k * d + i] = a[i * d + k] = c * first - s * a[j * d + k]
                        a[k * d + j] = a[j * d + k] = s * first + c * a[j * d + k]
    for i in range(d):
        values[i] = a[i * d + i]


def lapack_eigen(double[::1] vectors, double[::1] values, int[::1] info):
    with nogil:
        info[0] = eigenvectors(values.shape[0], &vectors[0], &values[0])


cdef int large_eigen(Py_ssize_t d, const double* matrix, double* values, double* vectors) except -1:
    cdef double[::1] own_vectors = np.empty(d * d), own_values = np.empty(d)
    info = np.ones(1, np.intc)
    copy(d * d, matrix, &own_vectors[0])
    if d < 1000:
        lapack_eigen(own_vectors, own_values, info)
    else:  # this takes seconds
        interruptibly(lapack_eigen, own_vectors, own_values, info)
    if info[0]:
        raise FloatingPointError("a group's Hessian could not be decomposed: rescale X or y")
    copy(d * d, &own_vectors[0], vectors)
    copy(d, &own_values[0], values)
    return 0


cdef int decompose(Py_ssize_t d, double* matrix, double coarseness, double* values, double* vectors) except -1 nogil:
    """Eigenvalues and eigenvectors (in rows) of a positive semidefinite matrix, which is overwritten.

    In their basis, the matrix may be left with correlations up to `coarseness`.
    """
    cdef Py_ssize_t i, filled = 0
    for i in range(d * d):
        filled += matrix[i] != 0
    if d <= JACOBI_ORDER or filled <= d:
        jacobi(d, matrix, coarseness, values, vectors)
    else:
        with gil:
            large_eigen(d, matrix, values, vectors)
    raise_to_floor(d, values)
    return 0


cdef void raise_to_floor(Py_ssize_t d, double* values) noexcept nogil:
    cdef Py_ssize_t i
    cdef double largest = 0
    for i in range(d):
        largest = max(largest, values[i])
    for i in range(d):
        values[i] = max(values[i], EIGENVALUE_FLOOR * largest)


cdef void to_eigenbasis(const Spectrum* spectrum, const double* x, double* out) noexcept nogil:
    cdef Py_ssize_t i, j, k, d = spectrum.order, copies = spectrum.copies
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
    cdef Py_ssize_t i, j, k, d = spectrum.order, copies = spectrum.copies
    cdef double entry
    if spectrum.vectors == NULL:
        copy(d * copies, x, out)
        return
    if copies == 1 and d > 8:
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
