# Safe screening of the rows of a narrow cone.
#
# Take a metric W and an anchor g with ||W g|| = 1, and write z = alpha g + e, where W e is orthogonal to W g. A row a
# has a . z >= alpha (a . g) - ||inv(W') a|| ||W e||. So z satisfies, with room to spare, each row whose margin
# (a . g) / ||inv(W') a|| exceeds ||W e|| / alpha, and only the others need be read.

cdef extern from "constraints/_near_rows.h" nogil:
    enum: SK_SHELLS
    Py_ssize_t sk_shell(double margin)
    Py_ssize_t sk_sort_shells(Py_ssize_t m, const double* heights, const double* weights, double scale,
                              uint8_t* shells, Py_ssize_t capacity, Py_ssize_t* ends, Py_ssize_t* rows)
    void sk_some_heights(Py_ssize_t count, const Py_ssize_t* rows, Py_ssize_t d, const double* A, const double* x,
                         const uint8_t* flips, double* out)

cdef double SPARE_MARGIN = 1e-5  # far above both the rounding in a margin and the slack at which a row binds


cdef inline Py_ssize_t most_near(const Region* region) noexcept nogil:
    return min(region.m // 3, 32 * region.size)


cdef inline Py_ssize_t count_near(const Region* region) noexcept nogil:
    return region.near.ends[region.near.shells - 1] if region.near.shells else 0


cdef Py_ssize_t count_needed(const Region* region, const double* z, double* work) noexcept nogil:
    """How many of the near rows z could touch or break; all m rows if it could reach beyond them."""
    if not region.near.shells:
        return region.m
    sk_some_heights(region.size, NULL, region.size, region.near.metric, z, NULL, work)
    cdef double along = short_dot(region.size, work, region.near.anchor), square = short_dot(region.size, work, work)
    if square == 0:
        return 0
    if not (along > 0 and 1e-200 < square < 1e200):
        return region.m
    cdef Py_ssize_t shell = sk_shell(sqrt(max(square / (along * along) - 1, 0)) + SPARE_MARGIN)
    return region.near.ends[shell] if shell < region.near.shells else region.m


cdef int make_room_near(Region* region) except -1:
    resize(&region.near.anchor, region.size * sizeof(double))
    resize(&region.near.ends, (SK_SHELLS + most_near(region)) * sizeof(Py_ssize_t))
    region.near.rows = region.near.ends + SK_SHELLS
    return 0


cdef void anchor_at(Region* region, const double* z, const double* heights, uint8_t* work) noexcept nogil:
    """Sort the rows anew, given the heights of all of them at z."""
    cdef Near* near = &region.near
    cdef Py_ssize_t i, d = region.size, capacity = most_near(region)
    sk_some_heights(d, NULL, d, near.metric, z, NULL, near.anchor)
    cdef double scale = 1 / sqrt(short_dot(d, near.anchor, near.anchor))
    near.shells, near.is_sorted = 0, True
    if 1e-100 < scale < 1e100:
        for i in range(d):
            near.anchor[i] *= scale
        near.shells = sk_sort_shells(region.m, heights, near.weights, scale, work, capacity, near.ends, near.rows)
    near.credit = region.m * (1 if near.shells else 8)  # too many rows may bind for any list to hold them
