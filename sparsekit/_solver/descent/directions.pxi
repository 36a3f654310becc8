# The directions of one block in which sweeps are slow.
#
# Across a group's own direction b / ||b|| a penalty has much curvature, which holds the group nearly independent of the
# others. Along it there is little. So the slow directions are that *radial* one, and those eigenvectors of the group's
# Hessian whose eigenvalue exceeds a *cutoff* times the penalty's curvature across it. With cutoff 0, or in a group of
# one, that is every direction.
#
# Uses: costs/descent.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi

from libc.math cimport sqrt

from sparsekit._core.vector cimport axpy, short_dot
from sparsekit.penalties._compiled cimport Spectrum

cdef double LEAST_INDEPENDENT = 1e-3  # a unit vector with less than this outside the span of others is left out


cdef Py_ssize_t count_directions(WorkingSet ws, const Block* block, const Spectrum* spectrum, double cutoff,
                                 double across) noexcept nogil:
    """Return how many slow directions a block has, which is its size if they would fill it.

    A disjoint block is slow where its levels move together, since the intercept or another factor can undo that.
    """
    cdef Py_ssize_t i, count = 1
    cdef double limit = cutoff * across
    if spectrum.vectors == NULL and (cutoff > 0 or not spans_whole(block.size, block.term.has_faces)):
        return ws.responses_of(block) + 1
    for i in range(spectrum.order):
        if spectrum.values[i] >= limit:
            count += spectrum.copies
    return min(count, block.size)


cdef void write_level_directions(WorkingSet ws, const Block* block, double* out) noexcept nogil:
    """Write for each of a factor's responses the unit vector that raises all of its levels alike. `out` is zero."""
    cdef Py_ssize_t j, k, K = ws.responses_of(block)
    cdef double factor, square = 0
    for j in range(block.size // K):
        factor = ws.columns.at[ws.column[block.start + j * K]].factor
        if factor != 0:
            square += 1 / (factor * factor)
    for j in range(block.size // K):
        factor = ws.columns.at[ws.column[block.start + j * K]].factor
        if factor != 0:
            for k in range(K):
                out[k * block.size + j * K + k] = 1 / (factor * sqrt(square))


cdef void write_eigenvectors(const Spectrum* spectrum, double least, double* out) noexcept nogil:
    """Write the eigenvectors whose eigenvalue is at least that. `out` is zero."""
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t found = 0
    cdef Py_ssize_t order = spectrum.order
    cdef Py_ssize_t copies = spectrum.copies
    for i in range(order):
        if not spectrum.values[i] >= least:
            continue
        for k in range(copies):
            for j in range(order):
                out[(found * order + j) * copies + k] = spectrum.vectors[i * order + j]
            found += 1


cdef Py_ssize_t orthonormalize(double* basis, Py_ssize_t count, Py_ssize_t size, Py_ssize_t found) noexcept nogil:
    """Run Gram-Schmidt on vectors of norm at most 1, of which the first `found` are done. Return how many are left."""
    cdef Py_ssize_t i, j, k
    cdef double* vector
    cdef double length
    for i in range(found, count):
        vector = basis + i * size
        for j in range(found):
            axpy(size, -short_dot(size, basis + j * size, vector), basis + j * size, vector)
        length = block_norm(size, vector)
        if length > LEAST_INDEPENDENT:
            for k in range(size):
                basis[found * size + k] = vector[k] / length
            found += 1
    return found


cdef void trim_zeros(Direction* direction, const double* entries) noexcept nogil:
    """Narrow a direction's range to leave out the zeros at its ends."""
    while direction.first < direction.stop and entries[direction.offset + direction.first] == 0:
        direction.first += 1
    while direction.stop > direction.first and entries[direction.offset + direction.stop - 1] == 0:
        direction.stop -= 1
