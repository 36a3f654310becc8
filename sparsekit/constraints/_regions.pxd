from libc.stdint cimport uint8_t, uint64_t

from .._core.buffers cimport Arena
from .._polyhedral.pinball cimport Pinball


# The rows of a narrow cone that lie near an anchor. _near_rows.pxi has the method, and `Guide` the first four.
cdef struct Near:
    const double* by_rows  # NULL if the region is not screened
    const double* metric
    const double* weights
    const double* centre
    bint is_sorted
    double* anchor         # times the metric
    Py_ssize_t shells      # of margins that `rows` holds, and
    Py_ssize_t* ends       # where each one ends
    Py_ssize_t* rows
    Py_ssize_t credit      # rows that may be read before the anchor moves


# The face on which some rows hold a point. _face.pxi has the methods.
cdef struct Face:
    uint64_t name
    Py_ssize_t count, rank  # of its rows, up to the region's size
    bint is_regular         # they are clearly independent
    bint has_tangents
    double* basis           # orthonormal: `rank` normals, then any tangents
    double* levels          # of the normals
    double* mixes           # each normal as a combination of the rows
    Py_ssize_t* sides       # twice each row, plus one for its upper bound
    double* parts           # scratch, for each normal


# One term's polyhedron: lower <= A (units * x) <= upper, for each of `copies` interleaved vectors x.
cdef struct Region:
    Py_ssize_t width, copies, size, m
    const double* dense        # A by columns, or NULL for the compressed rows below
    const Py_ssize_t* starts
    const Py_ssize_t* column
    const double* values
    const uint8_t* flips       # a bit for each row to negate, or NULL
    const double* lower
    const double* upper
    const double* units
    bint is_plain              # there is one copy, and the units are 1
    double norm                # of the longest possible row in the solver's units
    double* scales             # where units differ widely: what brings each row to that norm, then the bounds to match

    # The few rows in play (copy * m + row), and their multipliers: positive at an upper bound.
    Py_ssize_t n_held, capacity
    Py_ssize_t* held
    double* mu
    double* polar              # A' mu, if the multipliers are the origin's; then a unit vector that is feasible, or 0
    bint knows_polar
    Near near
    Face face


cdef class Regions(Arena):
    cdef Region* at
    cdef Py_ssize_t count
    cdef list owners
    cdef Pinball pinball
    cdef double unpolled       # work since Ctrl-C was last looked for
    cdef double slop           # rounding allowed in `heights`
    cdef const Region* located
    cdef double* point         # the x that `heights` belongs to
    cdef const Py_ssize_t* view  # the rows in view, or NULL for all, and
    cdef Py_ssize_t m            # how many they are
    cdef Py_ssize_t n_heights    # that are up to date
    cdef Py_ssize_t n_touched    # near rows that `point` may touch
    cdef double* heights       # A x, on those rows
    cdef double* changes       # A delta
    cdef uint8_t* marks        # scratch, for each row
    cdef double* target
    cdef double* row
    cdef double* residual
    cdef double* columns
    cdef double* fall
    cdef double* rise

    cdef int balance(self, Region* region) except -1
    cdef double multiply(self, const Region* region, const double* x, double* out) noexcept nogil
    cdef void locate(self, Region* region, const double* x) noexcept nogil
    cdef void look_at(self, const Region* region, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t count_on_way(self, Region* region, const double* dx, double length) noexcept nogil
    cdef void read_row(self, const Region* region, Py_ssize_t j) noexcept nogil
    cdef void room(self, const Region* region, Py_ssize_t j, bint tangent, double* fall, double* rise) noexcept nogil
    cdef int hold(self, Region* region, Py_ssize_t j, double mu) except -1 nogil
    cdef int hold_violated(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil
    cdef int hold_in_view(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil
    cdef double reuse_polar(self, Region* region, const double* v, double bound, double ceiling) noexcept nogil
    cdef double nearest(self, Region* region, const double* x, const double* v, const double* root, bint tangent,
                        double bound, double* delta) except -1 nogil
    cdef int stays_on_face(self, Region* region, const double* v, double* delta) except -1 nogil
    cdef int solves(self, Region* region, const double* x, const double* delta, const double* pull) except -1 nogil
    cdef double infeasibility(self, Region* region, const double* x) noexcept nogil
    cdef double slackness(self, Region* region, const double* x) noexcept nogil
    cdef double reach(self, Region* region, const double* x, const double* dx, Py_ssize_t* blocker) noexcept nogil
    cdef double reach_in_view(self, const Region* region, const double* dx, Py_ssize_t* blocker) noexcept nogil
    cdef int block(self, Region* region, Py_ssize_t blocker) except -1 nogil
    cdef int find_face(self, Region* region) except -1 nogil
    cdef int settle(self, Region* region, double* x) except -1 nogil
    cdef int project(self, Region* region, double* x, double* work) except -1 nogil


cdef const double* find_tangents(Region* region, double* work) except? NULL nogil
cdef double gap_to_face(const Region* region, const double* x, double* out) noexcept nogil
cdef bint keep_on_face(const Region* region, double* dx) noexcept nogil
