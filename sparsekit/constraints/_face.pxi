# The face on which a region's multipliers hold its point, as an orthonormal basis of its normals and tangents.
# Uses: _held_rows.pxi
#
# It changes in few of the calls, and while it stands the multipliers and the step need only that basis. So callers try
# it first, check the signs and the other rows, and turn to the active-set method if that fails. The basis is built by
# Gram-Schmidt, which is repeated for a vector that loses most of its length.

from libc.math cimport sqrt
from libc.stdint cimport uint64_t

from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport short_dot
from .._polyhedral.span cimport span_dots, span_subtract

# These were chosen by hand. Each is a share of a vector's squared length.
cdef double WELL_APART = 1e-6        # in a regular face, each row keeps this much after those before it are removed
cdef double STABLE_REMAINDER = 0.1   # a row that keeps less is orthogonalised a second time
cdef double MOSTLY_SPANNED = 0.9     # and so is a coordinate of which the basis spans this much
cdef double ROUNDING_SQUARE = 1e-24  # a part this small is only rounding
cdef double CANCELLED_SQUARE = 1e-20  # a direction that keeps less on the face becomes zero

cdef enum:
    COLUMNS_PER_NORMAL = 3  # with more columns than this for each normal, the tangents are too many to be worth finding


cdef inline uint64_t face_name(const Region* region, Py_ssize_t* count) noexcept nogil:
    """Return a hash of the sides whose multipliers are not zero, in any order, and set `count` to their number."""
    cdef Py_ssize_t j
    cdef uint64_t name = 1
    cdef uint64_t mixed
    count[0] = 0
    for j in range(region.n_held):
        if region.mu[j] != 0:
            # Two odd multipliers with a shift between them spread the side over all 64 bits.
            mixed = <uint64_t>(side_of(region.held[j], region.mu[j] > 0) + 1) * 11400714819323198485ULL
            name += (mixed ^ (mixed >> 29)) * 13787848793156543929ULL
            count[0] += 1
    return name


cdef int empty_face(FaceBasis* face, Py_ssize_t count, Py_ssize_t d) except -1 nogil:
    """Start a face in d dimensions, with room for `count` rows, and for the tangents too if they would be few."""
    cdef Py_ssize_t most = min(count, d) + 1  # one more is tried before it is found to be dependent
    cdef Py_ssize_t n_vectors = d + 1 if COLUMNS_PER_NORMAL * count >= d else most
    resize(&face.basis, (n_vectors * d + most * (most + 3)) * sizeof(double))
    face.levels = face.basis + n_vectors * d
    face.parts = face.levels + most
    face.mixes = face.parts + most
    face.sides = <Py_ssize_t*>(face.mixes + most * most)
    face.count = min(count, d)
    face.rank = 0
    face.is_regular = count <= d
    face.has_tangents = False
    return 0


cdef void add_normal(FaceBasis* face, Py_ssize_t d, const double* row, double level, Py_ssize_t side) noexcept nogil:
    """Add to the face the equation row . x = level, unless the row depends on those before it."""
    cdef Py_ssize_t i, _
    cdef Py_ssize_t rank = face.rank
    cdef double* normal = face.basis + rank * d
    cdef double* mix = face.mixes + rank * face.count
    cdef double before = short_dot(d, row, row)
    cdef double after = before
    copy(d, row, normal)
    zero(face.count, mix)
    mix[rank] = 1
    for _ in range(2):
        span_dots(rank, d, face.basis, normal, face.parts)
        span_subtract(rank, d, face.basis, face.parts, normal)
        span_subtract(rank, face.count, face.mixes, face.parts, mix)
        level -= short_dot(rank, face.parts, face.levels)
        after = short_dot(d, normal, normal)
        if after > STABLE_REMAINDER * before:
            break
    if not after > WELL_APART * before:
        face.is_regular = False
    if not after > ROUNDING_SQUARE * before:
        return
    cdef double scale = 1 / sqrt(after)
    for i in range(d):
        normal[i] *= scale
    for i in range(rank + 1):
        mix[i] *= scale
    face.levels[rank] = level * scale
    face.sides[rank] = side
    face.rank += 1


cdef inline void add_tangent(FaceBasis* face, Py_ssize_t d, Py_ssize_t i, const double* spanned,
                             double* work) noexcept nogil:
    """Make vector i of the basis from the coordinate of which those before it span the least, as `spanned` tells."""
    cdef double* tangent = face.basis + i * d
    cdef Py_ssize_t j, _
    cdef Py_ssize_t least = 0
    for j in range(d):
        if spanned[j] < spanned[least]:
            least = j
    zero(d, tangent)
    tangent[least] = 1
    cdef Py_ssize_t rounds = 1 if spanned[least] < MOSTLY_SPANNED else 2
    for _ in range(rounds):
        span_dots(i, d, face.basis, tangent, work)
        span_subtract(i, d, face.basis, work, tangent)
    cdef double scale = 1 / sqrt(short_dot(d, tangent, tangent))
    for j in range(d):
        tangent[j] *= scale


cdef const double* find_tangents(Region* region, double* work) except? NULL nogil:
    """Return the tangents of the face last found, as rows, or NULL if it is not regular or they are too many."""
    cdef FaceBasis* face = &region.face
    cdef Py_ssize_t i, j
    cdef Py_ssize_t d = region.size
    if not (face.is_regular and COLUMNS_PER_NORMAL * face.rank >= d):
        return NULL
    if face.has_tangents:
        return face.basis + face.rank * d
    cdef double* spanned = face.basis + d * d  # the share of each coordinate that the basis spans so far
    cdef const double* vector
    cdef double unpolled = 0
    zero(d, spanned)
    for i in range(d):
        if i >= face.rank:
            add_tangent(face, d, i, spanned, work)
            poll_interrupt(&unpolled, 8.0 * i * d)
        vector = face.basis + i * d
        for j in range(d):
            spanned[j] += vector[j] * vector[j]
    face.has_tangents = True
    return face.basis + face.rank * d


cdef double gap_to_face(const Region* region, const double* x, double* out) noexcept nogil:
    """Add to `out` the shortest way from x to the face last found, and return its squared length."""
    cdef const FaceBasis* face = &region.face
    cdef Py_ssize_t i
    span_dots(face.rank, region.size, face.basis, x, face.parts)
    for i in range(face.rank):
        face.parts[i] -= face.levels[i]
    span_subtract(face.rank, region.size, face.basis, face.parts, out)
    return short_dot(face.rank, face.parts, face.parts)


cdef bint keep_on_face(const Region* region, double* dx) noexcept nogil:
    """Remove from a direction what would leave the face last found. Return whether that was more than rounding."""
    cdef const FaceBasis* face = &region.face
    cdef Py_ssize_t d = region.size
    cdef double square = short_dot(d, dx, dx)
    span_dots(face.rank, d, face.basis, dx, face.parts)
    if not short_dot(face.rank, face.parts, face.parts) > ROUNDING_SQUARE * square:
        return False
    span_subtract(face.rank, d, face.basis, face.parts, dx)
    if short_dot(d, dx, dx) < CANCELLED_SQUARE * square:
        zero(d, dx)
    return True


cdef bint take_multipliers(Region* region, const double* descent, double* work) noexcept nogil:
    """Hold just a regular face's rows, with the multipliers that absorb the most of `descent`.

    If one of them has the wrong sign, hold what was held and return False. Either way, the face's `parts` are left as
    those of `descent` along the normals.
    """
    cdef const FaceBasis* face = &region.face
    cdef Py_ssize_t i
    cdef Py_ssize_t rank = face.rank
    cdef double* negated_mu = work
    span_dots(rank, region.size, face.basis, descent, face.parts)
    zero(rank, negated_mu)
    span_subtract(rank, rank, face.mixes, face.parts, negated_mu)
    for i in range(rank):
        if not (-negated_mu[i] if is_upper_side(face.sides[i]) else negated_mu[i]) > 0:
            return False
    for i in range(rank):
        region.held[i] = row_of_side(face.sides[i])
        region.mu[i] = -negated_mu[i]
    region.n_held = rank
    region.knows_polar = False
    return True
