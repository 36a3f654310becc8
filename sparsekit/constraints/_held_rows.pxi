# The few rows of a region that the active-set method holds, and their multipliers.
# Uses: nothing
#
# They are kept from one projection to the next, as its warm start. At the origin, a projection splits v into a feasible
# direction and A' mu, which lies in the polar cone. Any positive multiple of that lies there too, so the distance from
# a new v to that ray is an upper bound on the norm of its projection, and costs no reading of the rows.

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.stdlib cimport realloc

# These were chosen by hand.
cdef double TOKEN_MULTIPLIER = 1e-200  # it puts a row on the face, and is too small to change any sum
cdef double LEAST_RESCALING = 1e-3     # old multipliers are reused only if multiplied by a factor in this range
cdef double MOST_RESCALING = 1e3
cdef double NEAR_LEAST = 0.96          # an upper bound is near the truth if a lower bound is this share of it


cdef int resize(void* pointer, size_t size) except -1 nogil:
    """Give one of a region's own arrays that many bytes. Such arrays are too many for an `Arena`."""
    cdef void* memory = realloc((<void**>pointer)[0], size)
    if memory == NULL:
        with gil:
            raise MemoryError
    (<void**>pointer)[0] = memory
    return 0


cdef inline Py_ssize_t side_of(Py_ssize_t row, bint is_upper) noexcept nogil:
    """Return the *side* of a row: one number that names the row and one of its two bounds."""
    return 2 * row + is_upper


cdef inline Py_ssize_t row_of_side(Py_ssize_t side) noexcept nogil:
    return side >> 1


cdef inline bint is_upper_side(Py_ssize_t side) noexcept nogil:
    return side & 1


cdef int hold(Region* region, Py_ssize_t row, double mu) except -1 nogil:
    """Add a row to those that are held, with this multiplier."""
    cdef Py_ssize_t capacity = 2 * region.capacity + 2
    if region.n_held == region.capacity:
        resize(&region.held, capacity * sizeof(Py_ssize_t))
        resize(&region.mu, capacity * sizeof(double))
        region.capacity = capacity
    region.held[region.n_held] = row
    region.mu[region.n_held] = mu
    region.n_held += 1
    return 0


cdef int hold_blocker(Region* region, Py_ssize_t blocker) except -1 nogil:
    """Add to the face the side of a row that `RowScan.longest_step` found in the way."""
    cdef Py_ssize_t j
    cdef double mu = TOKEN_MULTIPLIER if is_upper_side(blocker) else -TOKEN_MULTIPLIER
    region.knows_polar = False
    for j in range(region.n_held):
        if region.held[j] == row_of_side(blocker):
            if region.mu[j] == 0:
                region.mu[j] = mu
            return 0
    return hold(region, row_of_side(blocker), mu)


cdef inline void release_idle_rows(Region* region) noexcept nogil:
    """Stop holding the rows whose multipliers are zero."""
    cdef Py_ssize_t j
    cdef Py_ssize_t kept = 0
    for j in range(region.n_held):
        if region.mu[j] != 0:
            region.held[kept] = region.held[j]
            region.mu[kept] = region.mu[j]
            kept += 1
    region.n_held = kept


cdef int remember_polar(Region* region, const double* v, const double* projection, double norm,
                        bint is_feasible) except -1 nogil:
    """Keep both parts of v after its projection at the origin, which has that norm and may have stopped early."""
    cdef Py_ssize_t i
    cdef Py_ssize_t d = region.size
    if region.polar == NULL:
        resize(&region.polar, 2 * d * sizeof(double))
    for i in range(d):
        region.polar[i] = v[i] - projection[i]
        region.polar[d + i] = projection[i] / norm if is_feasible else 0
    region.knows_polar = True
    return 0


cdef double reuse_polar(Region* region, const double* v, double bound, double ceiling) noexcept nogil:
    """Return the norm that the best multiple of the origin's last multipliers leaves of v, or -1 if it will not do.

    It will if it is under `bound`, or is under `ceiling` and provably near the least. The multipliers are then scaled.
    """
    if not region.knows_polar:
        return -1
    cdef Py_ssize_t i
    cdef Py_ssize_t d = region.size
    cdef double* polar = region.polar
    cdef const double* feasible = region.polar + d
    cdef double square = 0
    cdef double overlap = 0
    cdef double polar_square = 0
    cdef double lower_bound = 0
    for i in range(d):
        square += v[i] * v[i]
        overlap += v[i] * polar[i]
        polar_square += polar[i] * polar[i]
        lower_bound += v[i] * feasible[i]
    cdef double multiple = overlap / polar_square
    if not LEAST_RESCALING < multiple < MOST_RESCALING:
        return -1
    cdef double rounding = 4 * (d + 2) * DBL_EPSILON * square  # with this added, the result is never too low
    cdef double left = sqrt(max(square - multiple * overlap, 0) + rounding)
    if not (left < bound or (left < ceiling and lower_bound > NEAR_LEAST * left)):
        return -1
    for i in range(d):
        polar[i] *= multiple
    for i in range(region.n_held):
        region.mu[i] *= multiple
    return left
