# The polyhedra of the constrained terms. A row's *height* at a point x is its entry of A x.

from libc.stdint cimport uint8_t, uint64_t

from .._core.buffers cimport Arena
from .._polyhedral.pinball cimport Pinball


# The rows of a narrow cone that lie near an anchor. _near_rows.pxi has the method.
cdef struct NearRows:
    # These four come from a `ConeScreen`.
    const double* by_rows  # NULL if the region's rows are not screened
    const double* metric
    const double* weights
    const double* centre
    bint is_sorted         # an anchor has been chosen
    double* anchor         # the metric times the anchor, with norm 1
    Py_ssize_t* rows       # the near rows, in shells of rising margin
    Py_ssize_t shells      # the number of shells that are listed
    Py_ssize_t* ends       # where each one ends
    Py_ssize_t credit      # the number of rows that may still be read before the anchor moves


# An orthonormal basis for the face on which some rows hold a point. _face.pxi has the methods.
cdef struct FaceBasis:
    uint64_t name       # a hash of the rows and their sides
    Py_ssize_t count    # the number of rows, up to the region's size
    Py_ssize_t rank     # the number of them that are independent
    bint is_regular     # all of them are clearly so
    bint has_tangents
    double* basis       # `rank` normals and then any tangents, as rows
    double* levels      # the height of the face along each normal
    double* mixes       # each normal as a combination of the rows
    Py_ssize_t* sides   # the side of the row that brought each normal: see `side_of`
    double* parts       # scratch, for each normal


# One term's polyhedron: lower <= A (units * x) <= upper, for each of `copies` interleaved vectors x.
cdef struct Region:
    Py_ssize_t m, width        # the shape of A; m is 0 for a term that has no region
    Py_ssize_t copies
    Py_ssize_t size            # width * copies
    const double* dense        # A by columns, or NULL for the compressed rows below
    const Py_ssize_t* starts
    const Py_ssize_t* column
    const double* values
    const uint8_t* flips       # a bit for each row to negate, or NULL
    const double* lower
    const double* upper
    const double* units
    bint is_plain              # there is one copy, and the units are 1
    double norm                # the most that a row's norm can be in the solver's units
    double* scales             # where units differ widely: what brings each row to that norm, then the bounds to match

    # The few rows that are *held* for the active-set method. _held_rows.pxi has the methods.
    Py_ssize_t n_held, capacity
    Py_ssize_t* held           # each is copy * m + row
    double* mu                 # their multipliers, which are positive at an upper bound
    bint knows_polar           # the multipliers are those of a projection at the origin, and `polar` is set
    double* polar              # A' mu; then a unit vector that is feasible, or zeros
    NearRows near
    FaceBasis face


cdef class RowScan(Arena):
    cdef const Region* located   # the region whose point is located, or NULL at the origin
    cdef double* point           # the located point
    cdef double binding_slack    # a row binds there if it is this near its bound
    cdef const Py_ssize_t* view  # the rows in view, or NULL for all
    cdef Py_ssize_t m            # the number of rows in view
    cdef double* heights         # their heights at the point
    cdef Py_ssize_t n_heights    # the number of those that are up to date
    cdef Py_ssize_t n_touched    # the number of near rows that the point may touch
    # The rest are scratch.
    cdef double* changes         # the heights of a step
    cdef uint8_t* marks          # one for each row
    cdef double* row
    cdef double* destination

    cdef int make_room(self, Py_ssize_t size, Py_ssize_t m) except -1
    cdef const double* read_row(self, const Region* region, Py_ssize_t j) noexcept nogil
    cdef double multiply(self, const Region* region, const double* x, double* out) noexcept nogil
    cdef void locate(self, Region* region, const double* x) noexcept nogil
    cdef void look_at(self, const Region* region, Py_ssize_t count) noexcept nogil
    cdef Py_ssize_t count_on_way(self, Region* region, const double* dx, double length) noexcept nogil
    cdef void room(self, const Region* region, Py_ssize_t j, bint tangent, double* fall, double* rise) noexcept nogil
    cdef int hold_violated(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil
    cdef int hold_in_view(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil
    cdef void excuse_held(self, const Region* region, double* excess) noexcept nogil
    cdef double infeasibility(self, Region* region, const double* x) noexcept nogil
    cdef double longest_step(self, Region* region, const double* x, const double* dx,
                             Py_ssize_t* blocker) noexcept nogil
    cdef double longest_in_view(self, const Region* region, const double* dx, Py_ssize_t* blocker) noexcept nogil


cdef class Regions(Arena):
    cdef Region* of_term
    cdef Py_ssize_t count  # the number of terms
    cdef list owners       # the arrays that the regions point into
    cdef RowScan scan
    cdef Pinball pinball
    cdef double unpolled   # the work since Ctrl-C was last looked for
    # These hold the pinball least squares of one projection.
    cdef double* columns   # one for each held row
    cdef double* fall      # how far each held row may fall
    cdef double* rise      # and rise
    cdef double* residual

    cdef int balance(self, Region* region) except -1
    cdef double project_on_tangent_cone(self, Region* region, const double* x, const double* v, double bound,
                                        double* delta) except -1 nogil
    cdef double nearest_step(self, Region* region, const double* x, const double* v, const double* root,
                             double* delta) except -1 nogil
    cdef double solve_dual(self, Region* region, const double* v, const double* root, bint tangent, double bound,
                           double* delta) except -1 nogil
    cdef int add_columns(self, const Region* region, Py_ssize_t first, const double* root,
                         bint tangent) except -1 nogil
    cdef int stays_on_face(self, Region* region, const double* v, double* delta) except -1 nogil
    cdef int is_face_optimal(self, Region* region, const double* x, const double* delta,
                             const double* descent) except -1 nogil
    cdef double slackness(self, Region* region, const double* x) noexcept nogil
    cdef int find_face(self, Region* region) except -1 nogil
    cdef int snap_to_face(self, Region* region, double* x) except -1 nogil
    cdef int project(self, Region* region, double* x, double* work) except -1 nogil


cdef int hold_blocker(Region* region, Py_ssize_t blocker) except -1 nogil
cdef double reuse_polar(Region* region, const double* v, double bound, double ceiling) noexcept nogil
cdef const double* find_tangents(Region* region, double* work) except? NULL nogil
cdef double gap_to_face(const Region* region, const double* x, double* out) noexcept nogil
cdef bint keep_on_face(const Region* region, double* dx) noexcept nogil
