# The face on which a region's multipliers hold its point.
#
# It changes in few of the calls, and while it stands the multipliers and the step need only its orthonormal basis.
# So callers try it first, check the signs and the other rows, and turn to the active-set method if that fails.

cdef double WELL_APART = 1e-6  # the least squared sine between a row and those before it, in a regular face


cdef int empty_face(Face* face, Py_ssize_t count, Py_ssize_t d) except -1 nogil:
    """With room for that many rows, and for the tangents too if they would be few."""
    cdef Py_ssize_t most = min(count, d) + 1, lines = d + 1 if 3 * count >= d else most
    resize(&face.basis, (lines * d + most * (most + 3)) * sizeof(double))
    face.levels = face.basis + lines * d
    face.parts, face.mixes = face.levels + most, face.levels + 2 * most
    face.sides = <Py_ssize_t*>(face.mixes + most * most)
    face.rank, face.count, face.is_regular, face.has_tangents = 0, most - 1, count <= d, False
    return 0


cdef void add_normal(Face* face, Py_ssize_t d, const double* row, double level, Py_ssize_t side) noexcept nogil:
    """One step of Gram-Schmidt."""
    cdef Py_ssize_t i, _, rank = face.rank, count = face.count
    cdef double* normal = face.basis + rank * d
    cdef double* mix = face.mixes + rank * count
    cdef double before = short_dot(d, row, row), after = before
    copy(d, row, normal)
    zero(count, mix)
    mix[rank] = 1
    for _ in range(2):
        span_dots(rank, d, face.basis, normal, face.parts)
        span_subtract(rank, d, face.basis, face.parts, normal)
        span_subtract(rank, count, face.mixes, face.parts, mix)
        level, after = level - short_dot(rank, face.parts, face.levels), short_dot(d, normal, normal)
        if after > 0.1 * before:
            break
    face.is_regular &= after > WELL_APART * before
    if after > 1e-24 * before:
        after = 1 / sqrt(after)
        for i in range(d):
            normal[i] *= after
        for i in range(rank + 1):
            mix[i] *= after
        face.levels[rank], face.sides[rank], face.rank = level * after, side, rank + 1


cdef const double* find_tangents(Region* region, double* work) except? NULL nogil:
    """Complete the basis of a regular face, from the coordinates that it spans least. NULL if they are too many."""
    cdef Face* face = &region.face
    cdef Py_ssize_t i, j, _, least, d = region.size
    cdef double* tangent
    cdef double scale, unpolled = 0
    if not (face.is_regular and 3 * face.rank >= d):
        return NULL
    if face.has_tangents:
        return face.basis + face.rank * d
    cdef double* spanned = face.basis + d * d
    zero(d, spanned)
    for i in range(d):
        tangent = face.basis + i * d
        if i >= face.rank:
            least = 0
            for j in range(d):
                least = j if spanned[j] < spanned[least] else least
            zero(d, tangent)
            tangent[least] = 1
            for _ in range(1 if spanned[least] < 0.9 else 2):
                span_dots(i, d, face.basis, tangent, work)
                span_subtract(i, d, face.basis, work, tangent)
            scale = 1 / sqrt(short_dot(d, tangent, tangent))
            for j in range(d):
                tangent[j] *= scale
            poll_interrupt(&unpolled, 8.0 * i * d)
        for j in range(d):
            spanned[j] += tangent[j] * tangent[j]
    face.has_tangents = True
    return face.basis + face.rank * d


cdef double gap_to_face(const Region* region, const double* x, double* out) noexcept nogil:
    """Add to `out` the shortest way from x to the face last found, and return its squared length."""
    cdef const Face* face = &region.face
    cdef Py_ssize_t i
    span_dots(face.rank, region.size, face.basis, x, face.parts)
    for i in range(face.rank):
        face.parts[i] -= face.levels[i]
    span_subtract(face.rank, region.size, face.basis, face.parts, out)
    return short_dot(face.rank, face.parts, face.parts)


cdef bint keep_on_face(const Region* region, double* dx) noexcept nogil:
    """Remove from a direction what would leave the face last found. Returns whether that was more than rounding."""
    cdef const Face* face = &region.face
    cdef Py_ssize_t d = region.size
    cdef double square = short_dot(d, dx, dx)
    span_dots(face.rank, d, face.basis, dx, face.parts)
    if not short_dot(face.rank, face.parts, face.parts) > 1e-24 * square:
        return False
    span_subtract(face.rank, d, face.basis, face.parts, dx)
    if short_dot(d, dx, dx) < 1e-20 * square:
        zero(d, dx)
    return True


cdef bint take_multipliers(Region* region, const double* pull, double* work) noexcept nogil:
    """Hold just a regular face's rows, with the multipliers that absorb most of a pull, if all have the right sign."""
    cdef const Face* face = &region.face
    cdef Py_ssize_t i, rank = face.rank
    span_dots(rank, region.size, face.basis, pull, face.parts)
    zero(rank, work)
    span_subtract(rank, rank, face.mixes, face.parts, work)
    for i in range(rank):
        if not work[i] * (1 - 2 * (face.sides[i] & 1)) > 0:
            return False
    for i in range(rank):
        region.held[i], region.mu[i] = face.sides[i] >> 1, -work[i]
    region.n_held, region.knows_polar = rank, False
    return True
