# Safe screening of the rows of a narrow cone.
# Uses: _held_rows.pxi
#
# Take a metric W and an anchor g with ||W g|| = 1, and write z = alpha g + e, where W e is orthogonal to W g. A row a
# has a . z >= alpha (a . g) - ||inv(W') a|| ||W e||. So z satisfies, with room to spare, each row whose margin
# (a . g) / ||inv(W') a|| exceeds ||W e|| / alpha, and only the others need be read. The rows with the smallest margins
# are the *near* ones, and are listed in shells of rising margin.

from libc.math cimport sqrt
from libc.stdint cimport uint8_t

from .._core.vector cimport short_dot


cdef extern from "constraints/_near_rows.h" nogil:
    enum: SK_SHELLS
    Py_ssize_t sk_shell(double margin)
    Py_ssize_t sk_sort_shells(Py_ssize_t m, const double* heights, const double* weights, double scale,
                              uint8_t* shells, Py_ssize_t capacity, Py_ssize_t* ends, Py_ssize_t* rows)
    void sk_some_heights(Py_ssize_t count, const Py_ssize_t* rows, Py_ssize_t d, const double* A, const double* x,
                         const uint8_t* flips, double* out)

cdef double SPARE_MARGIN = 1e-5  # far above both the rounding in a margin and the slack at which a row binds

# Outside these ranges, a norm or its square is too near to underflow or overflow for a margin to be trusted.
cdef double LEAST_SCALE = 1e-100
cdef double MOST_SCALE = 1e100
cdef double LEAST_SQUARE = 1e-200
cdef double MOST_SQUARE = 1e200

# These were chosen by hand.
cdef enum:
    ROWS_PER_NEAR_ROW = 3      # at most one row in so many is listed as near
    NEAR_ROWS_PER_COLUMN = 32  # and at most so many for each column
    READINGS_AFTER_FAILURE = 8  # if no shell fitted, all rows are read so many times before they are sorted again


cdef inline Py_ssize_t most_near(const Region* region) noexcept nogil:
    """Return the most rows that may be listed as near."""
    return min(region.m // ROWS_PER_NEAR_ROW, NEAR_ROWS_PER_COLUMN * region.size)


cdef inline Py_ssize_t count_near(const Region* region) noexcept nogil:
    """Return the number of rows that are listed as near."""
    return region.near.ends[region.near.shells - 1] if region.near.shells else 0


cdef Py_ssize_t count_needed(const Region* region, const double* z, double* work) noexcept nogil:
    """Return how many of the near rows z could touch or break, or m if it could touch any other."""
    if not region.near.shells:
        return region.m
    sk_some_heights(region.size, NULL, region.size, region.near.metric, z, NULL, work)
    cdef double alpha = short_dot(region.size, work, region.near.anchor)
    cdef double square = short_dot(region.size, work, work)
    if square == 0:
        return 0
    if not (alpha > 0 and LEAST_SQUARE < square < MOST_SQUARE):
        return region.m
    cdef Py_ssize_t shell = sk_shell(sqrt(max(square / (alpha * alpha) - 1, 0)) + SPARE_MARGIN)
    return region.near.ends[shell] if shell < region.near.shells else region.m


cdef int allocate_near_rows(Region* region) except -1:
    resize(&region.near.anchor, region.size * sizeof(double))
    resize(&region.near.ends, (SK_SHELLS + most_near(region)) * sizeof(Py_ssize_t))
    region.near.rows = region.near.ends + SK_SHELLS
    return 0


cdef void anchor_at(Region* region, const double* z, const double* heights, uint8_t* work) noexcept nogil:
    """Make z the anchor and sort the rows anew, given the heights of all of them at z."""
    cdef NearRows* near = &region.near
    cdef Py_ssize_t i
    cdef Py_ssize_t d = region.size
    cdef Py_ssize_t capacity = most_near(region)
    sk_some_heights(d, NULL, d, near.metric, z, NULL, near.anchor)
    cdef double scale = 1 / sqrt(short_dot(d, near.anchor, near.anchor))
    near.is_sorted = True
    near.shells = 0
    if LEAST_SCALE < scale < MOST_SCALE:
        for i in range(d):
            near.anchor[i] *= scale
        near.shells = sk_sort_shells(region.m, heights, near.weights, scale, work, capacity, near.ends, near.rows)
    near.credit = region.m
    if not near.shells:  # too many rows may bind for any list to hold them
        near.credit *= READINGS_AFTER_FAILURE
