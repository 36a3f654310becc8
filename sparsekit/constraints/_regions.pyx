"""The polyhedra of all terms, and projections on them that hold only the few rows that matter.

The dual of a projection is a pinball least squares in the rows' multipliers. Few of these are not zero, so it is solved
on the rows that are *held*, from their last multipliers. Rows that its answer violates are then held too, until there
are none.
"""

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free

from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, short_dot
from .._polyhedral.span cimport span_subtract

include "_held_rows.pxi"
include "_near_rows.pxi"
include "_face.pxi"
include "_row_scan.pxi"

# These were chosen by hand.
cdef double UNBALANCED_UNITS = 100  # a region's rows are rescaled if its units differ by this factor
cdef double PROJECTION_NOISE = 0.1  # a projection's error, as a share of the `ROUNDING` in the heights of its argument
cdef double WELL_BELOW = 4          # stopping this far below a bound makes multipliers that serve the next calls too
cdef double VANISHED = 1e-10        # a point whose projection keeps less than this share of its norm becomes zero

# The columns of the table that `Regions.assign` takes, which has a row for each term.
cdef enum:
    TERM_INDEX = 0
    WIDTH = 1
    COPIES = 2
    FIRST_ROW = 3
    N_ROWS = 4
    FIRST_UNIT = 5  # the place of its first coefficient in `units`
    MEMBER = 6      # its row of `flips` and of `centres`


cdef inline double projection_noise(const Region* region, const double* v) noexcept nogil:
    """Return the error that rounding leaves in the heights of v's projection, however short that is."""
    return PROJECTION_NOISE * ROUNDING * region.norm * sqrt(short_dot(region.size, v, v))


@cython.final
cdef class Regions(Arena):
    """A region for each of `count` terms. Each starts with no rows, which means that the term is not constrained."""

    def __init__(self, Py_ssize_t count):
        self.reserve(&self.of_term, count, sizeof(Region))
        self.count = count
        self.owners = []
        self.scan = RowScan()
        self.pinball = Pinball()

    def __dealloc__(self):
        cdef Py_ssize_t i
        cdef Region* region
        for i in range(self.count):
            region = self.of_term + i
            free(region.held)
            free(region.mu)
            free(region.face.basis)
            free(region.scales)
            free(region.polar)
            free(region.near.anchor)
            free(region.near.ends)

    def assign(self, rows, const Py_ssize_t[:, ::1] table, const double[::1] units):
        """Give some terms their share of some `UnitRows`. The columns of `table` are named at the top of this file."""
        cdef const double[::1] lower = rows.lower
        cdef const double[::1] upper = rows.upper
        cdef const double[::1] values = rows.values
        cdef const Py_ssize_t[::1] starts = rows.starts
        cdef const Py_ssize_t[::1] column = rows.column
        cdef const uint8_t[:, ::1] flips = rows.flips
        cdef const double[:, ::1] by_rows, metric, centres
        cdef const double[::1] weights
        cdef bint is_screened = rows.screen is not None and (units.base == 1).all()
        if is_screened:
            by_rows, metric, weights, centres = rows.screen
        cdef Py_ssize_t i, first
        cdef Py_ssize_t widest = 1
        cdef Py_ssize_t most_rows = 1
        cdef Region* region
        self.owners.append((rows, units))
        for i in range(table.shape[0]):
            region = self.of_term + table[i, TERM_INDEX]
            first = table[i, FIRST_ROW]
            region.m = table[i, N_ROWS]
            region.width = table[i, WIDTH]
            region.copies = table[i, COPIES]
            region.size = region.width * region.copies
            region.units = &units[table[i, FIRST_UNIT]]
            region.lower = &lower[first]
            region.upper = &upper[first]
            if rows.starts is None:
                region.dense = &values[0]
            else:
                region.starts = &starts[first]
                region.column = &column[0]
                region.values = &values[0]
            if rows.flips is not None:
                region.flips = &flips[table[i, MEMBER], 0]
            if is_screened and region.copies == 1:
                region.near.by_rows = &by_rows[0, 0]
                region.near.metric = &metric[0, 0]
                region.near.weights = &weights[0]
                region.near.centre = &centres[table[i, MEMBER], 0]
                allocate_near_rows(region)
            widest = max(widest, region.size)
            most_rows = max(most_rows, region.m * region.copies)
        self.doubles(&self.residual, widest)
        self.scan.make_room(widest, most_rows)
        for i in range(table.shape[0]):
            self.balance(self.of_term + table[i, TERM_INDEX])

    cdef int balance(self, Region* region) except -1:
        """Give the rows similar norms in the solver's units, so that one tolerance suits them all."""
        cdef Py_ssize_t i
        cdef Py_ssize_t m = region.m
        cdef double least = INFINITY
        for i in range(region.width):
            least = min(least, region.units[i])
            region.norm = max(region.norm, region.units[i])
        region.is_plain = region.copies == 1 and least == region.norm == 1
        if region.norm < UNBALANCED_UNITS * least:
            return 0
        cdef double* scales = NULL
        cdef const double* row
        cdef double length
        resize(&scales, 3 * m * sizeof(double))
        for i in range(m):
            row = self.scan.read_row(region, i)
            length = sqrt(short_dot(region.size, row, row))
            scales[i] = region.norm / length if length > 0 else 1
            scales[m + i] = scales[i] * region.lower[i]
            scales[2 * m + i] = scales[i] * region.upper[i]
        region.scales = scales
        region.lower = scales + m
        region.upper = scales + 2 * m
        return 0

    cdef double project_on_tangent_cone(self, Region* region, const double* x, const double* v, double bound,
                                        double* delta) except -1 nogil:
        """Set `delta` to the feasible direction from x that is nearest v, and return its norm. NULL is the origin.

        The search may stop once it has an upper bound on that norm that is under `bound`, and leave `delta` unset.
        """
        cdef double norm
        self.scan.locate(region, x)
        if self.scan.located:
            if self.stays_on_face(region, v, delta):
                return sqrt(short_dot(region.size, delta, delta))
            return self.solve_dual(region, v, NULL, True, bound, delta)
        norm = reuse_polar(region, v, bound, 0)
        if norm >= 0:
            return norm
        norm = self.solve_dual(region, v, NULL, True, bound, delta)
        if region.n_held:
            remember_polar(region, v, self.residual, norm, norm > bound)
        return norm

    cdef double nearest_step(self, Region* region, const double* x, const double* v, const double* root,
                             double* delta) except -1 nogil:
        """Find the r nearest v for which x + delta is feasible, where delta = root @ r, and return ||r||.

        `root` is square and stored by rows, and NULL is the identity. An x that is NULL is the origin.
        """
        self.scan.locate(region, x)
        return self.solve_dual(region, v, root, False, 0, delta)

    cdef double solve_dual(self, Region* region, const double* v, const double* root, bint tangent, double bound,
                           double* delta) except -1 nogil:
        """Do the work of `nearest_step` or, with `tangent`, of `project_on_tangent_cone`, from the located point."""
        cdef Py_ssize_t i
        cdef Py_ssize_t d = region.size
        cdef Py_ssize_t n_columns = 0
        cdef double norm
        cdef double noise = 0 if root else projection_noise(region, v)
        region.knows_polar = False
        release_idle_rows(region)
        while True:
            self.add_columns(region, n_columns, root, tangent)
            n_columns = region.n_held
            if n_columns == 0:
                copy(d, v, self.residual)
            else:
                self.pinball.solve(d, n_columns, self.columns, v, self.fall, self.rise, region.mu, self.residual,
                                   bound / WELL_BELOW)
            for i in range(d):
                delta[i] = short_dot(d, root + i * d, self.residual) if root else self.residual[i]
            norm = sqrt(short_dot(d, self.residual, self.residual))
            if norm <= bound or not self.scan.hold_violated(region, delta, tangent, noise):
                return norm

    cdef int add_columns(self, const Region* region, Py_ssize_t first, const double* root,
                         bint tangent) except -1 nogil:
        """Give the pinball least squares a column, root' times the row, for each held row from `first` on."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t d = region.size
        cdef const double* row
        cdef double* column
        self.doubles(&self.columns, region.n_held * d)
        self.doubles(&self.fall, region.n_held)
        self.doubles(&self.rise, region.n_held)
        for j in range(first, region.n_held):
            self.scan.room(region, region.held[j], tangent, self.fall + j, self.rise + j)
            row = self.scan.read_row(region, region.held[j])
            column = self.columns + j * d
            if root == NULL:
                copy(d, row, column)
                continue
            zero(d, column)
            for i in range(d):
                if row[i] != 0:
                    axpy(d, row[i], root + i * d, column)
            poll_interrupt(&self.unpolled, <double>d * d)
        return 0

    cdef int stays_on_face(self, Region* region, const double* v, double* delta) except -1 nogil:
        """Return whether the last face gives the feasible direction nearest v at the located point, in `delta`."""
        cdef const FaceBasis* face = &region.face
        cdef Py_ssize_t i
        cdef double fall, rise, slack
        self.find_face(region)
        if not face.is_regular:
            return False
        for i in range(face.rank):
            self.scan.room(region, row_of_side(face.sides[i]), True, &fall, &rise)
            slack = rise if is_upper_side(face.sides[i]) else fall
            if slack > 0:
                return False
        if not take_multipliers(region, v, self.residual):
            return False
        copy(region.size, v, delta)
        span_subtract(face.rank, region.size, face.basis, face.parts, delta)
        return not self.scan.hold_violated(region, delta, True, projection_noise(region, v))

    cdef int is_face_optimal(self, Region* region, const double* x, const double* delta,
                             const double* descent) except -1 nogil:
        """Return whether x + delta, a minimum on the regular face, is one on the region too.

        `descent` is minus the gradient there.
        """
        if not take_multipliers(region, descent, self.residual):
            return False
        self.scan.locate(region, x)
        return not self.scan.hold_violated(region, delta, False, 0)

    cdef double slackness(self, Region* region, const double* x) noexcept nogil:
        """Return the sum of each multiplier times its row's slack at x, divided by ||x||."""
        cdef Py_ssize_t j
        cdef double fall, rise
        cdef double total = 0
        self.scan.locate(region, x)
        if not self.scan.located:
            return 0
        for j in range(region.n_held):
            if region.mu[j] != 0:
                self.scan.room(region, region.held[j], False, &fall, &rise)
                total += fabs(region.mu[j]) * (rise if region.mu[j] > 0 else fall)
        return total / sqrt(short_dot(region.size, x, x)) if total > 0 else 0

    cdef int find_face(self, Region* region) except -1 nogil:
        """Bring the region's `face` up to date with the rows whose multipliers are not zero."""
        cdef Py_ssize_t j, row, count
        cdef bint is_upper
        cdef double level
        cdef uint64_t name = face_name(region, &count)
        if name == region.face.name:
            return 0
        empty_face(&region.face, count, region.size)
        region.face.name = name
        for j in range(region.n_held):
            if region.mu[j] != 0 and region.face.rank < region.size:
                row = region.held[j]
                is_upper = region.mu[j] > 0
                level = region.upper[row % region.m] if is_upper else region.lower[row % region.m]
                add_normal(&region.face, region.size, self.scan.read_row(region, row), level, side_of(row, is_upper))
                poll_interrupt(&self.unpolled, 8.0 * region.face.rank * region.size)
        return 0

    cdef int snap_to_face(self, Region* region, double* x) except -1 nogil:
        """Remove the rounding error that keeps x off the face of the last projection."""
        cdef double before = short_dot(region.size, x, x)
        self.find_face(region)
        gap_to_face(region, x, x)
        if short_dot(region.size, x, x) < ROUNDING_SQUARE * before:
            zero(region.size, x)
        return 0

    cdef int project(self, Region* region, double* x, double* work) except -1 nogil:
        """Move x to the nearest feasible point. `work` holds a vector of the region's size."""
        if not self.scan.infeasibility(region, x) > ROUNDING:
            return 0
        copy(region.size, x, work)
        cdef double norm = self.nearest_step(region, NULL, work, NULL, x)
        if norm <= VANISHED * sqrt(short_dot(region.size, work, work)):
            zero(region.size, x)
        else:
            self.snap_to_face(region, x)
        return 0
