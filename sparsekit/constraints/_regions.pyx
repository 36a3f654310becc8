"""The polyhedra of all terms, and projections on them that hold only the few rows that matter."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdlib cimport free, realloc
from libc.string cimport memcmp

from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, short_dot
from .._polyhedral.span cimport span_dots, span_subtract


cdef extern from "constraints/_row_kernels.h" nogil:
    void sk_heights(Py_ssize_t m, Py_ssize_t d, const double* A, const double* x, const uint8_t* flips, double* out)
    void sk_excess(Py_ssize_t m, const double* heights, const double* lower, const double* upper, double binding,
                   double* changes)
    double sk_breach(Py_ssize_t m, const double* heights, const double* lower, const double* upper)
    Py_ssize_t sk_first_above(Py_ssize_t start, Py_ssize_t stop, const double* values, double level)

cdef double BINDING = 1e-10  # a row binds when its slack is this share of its norm times x's
cdef double ROUNDING = 1e-14
cdef double NEAR_LEAST = 0.96


cdef int resize(void* pointer, size_t size) except -1 nogil:
    """For a region's own arrays, which are too many for an `Arena`."""
    cdef void* memory = realloc((<void**>pointer)[0], size)
    if memory == NULL:
        with gil:
            raise MemoryError
    (<void**>pointer)[0] = memory
    return 0


include "_near_rows.pxi"
include "_face.pxi"


cdef inline double sign_of(const Region* region, Py_ssize_t i) noexcept nogil:
    return 1 - 2 * ((region.flips[i >> 3] >> (i & 7)) & 1) if region.flips else 1


@cython.final
cdef class Regions(Arena):
    def __init__(self, Py_ssize_t count):
        """Terms start with no rows, which means unconstrained."""
        self.reserve(&self.at, count, sizeof(Region))
        self.count, self.owners, self.pinball = count, [], Pinball()

    def __dealloc__(self):
        cdef Py_ssize_t i
        for i in range(self.count):
            free(self.at[i].held)
            free(self.at[i].mu)
            free(self.at[i].face.basis)
            free(self.at[i].scales)
            free(self.at[i].polar)
            free(self.at[i].near.anchor)
            free(self.at[i].near.ends)

    def assign(self, rows, const Py_ssize_t[:, ::1] table, const double[::1] units):
        """Give terms their share of some `Rows`.

        Each line of `table` is: term, width, copies, first row, rows, place in `units`, line of `rows.flips`.
        """
        cdef const double[::1] lower = rows.lower, upper = rows.upper, values = rows.values
        cdef const Py_ssize_t[::1] starts = rows.starts, index = rows.column
        cdef const uint8_t[:, ::1] flips = rows.flips
        cdef const double[:, ::1] by_rows, metric, centres
        cdef const double[::1] weights
        cdef bint guided = rows.guide is not None and (units.base == 1).all()
        if guided:
            by_rows, metric, weights, centres = rows.guide
        cdef Py_ssize_t i, first, size = 1, m = 1
        cdef Region* region
        self.owners.append((rows, units))
        for i in range(table.shape[0]):
            region, first = self.at + table[i, 0], table[i, 3]
            region.width, region.copies, region.m = table[i, 1], table[i, 2], table[i, 4]
            region.size, region.units = region.width * region.copies, &units[table[i, 5]]
            region.lower, region.upper = &lower[first], &upper[first]
            if rows.starts is None:
                region.dense = &values[0]
            else:
                region.starts, region.column, region.values = &starts[first], &index[0], &values[0]
            if rows.flips is not None:
                region.flips = &flips[table[i, 6], 0]
            if guided and region.copies == 1:
                region.near.by_rows, region.near.metric = &by_rows[0, 0], &metric[0, 0]
                region.near.weights, region.near.centre = &weights[0], &centres[table[i, 6], 0]
                make_room_near(region)
            size, m = max(size, region.size), max(m, region.m * region.copies)
        self.doubles(&self.point, size)
        self.doubles(&self.row, size)
        self.doubles(&self.residual, size)
        self.doubles(&self.target, size)
        self.reserve(&self.marks, m, sizeof(uint8_t))
        self.doubles(&self.heights, m)
        self.doubles(&self.changes, m)
        for i in range(table.shape[0]):
            self.balance(self.at + table[i, 0])

    cdef int balance(self, Region* region) except -1:
        """Give the rows similar norms in the solver's units, so that one tolerance suits them all."""
        cdef Py_ssize_t i, m = region.m
        cdef double least = INFINITY, length
        for i in range(region.width):
            least, region.norm = min(least, region.units[i]), max(region.norm, region.units[i])
        region.is_plain = region.copies == 1 and least == region.norm == 1
        if region.norm < 100 * least:
            return 0
        for i in range(m):
            self.read_row(region, i)
            length = sqrt(short_dot(region.size, self.row, self.row))
            self.changes[i] = region.norm / length if length > 0 else 1
        resize(&region.scales, 3 * m * sizeof(double))
        for i in range(m):
            region.scales[i] = length = self.changes[i]
            region.scales[m + i], region.scales[2 * m + i] = length * region.lower[i], length * region.upper[i]
        region.lower, region.upper = region.scales + m, region.scales + 2 * m
        return 0

    cdef double multiply(self, const Region* region, const double* x, double* out) noexcept nogil:
        """out = A x, on the rows in view. Returns a bound on its entries."""
        cdef Py_ssize_t i, j, k, m = region.m, copies = region.copies
        cdef const double* scaled = x if region.is_plain else self.row
        cdef const Py_ssize_t* starts = region.starts
        cdef double entry
        if self.view:
            sk_some_heights(self.m, self.view, region.size, region.near.by_rows, x, region.flips, out)
        for k in range(0 if self.view else copies):
            for j in range(0 if region.is_plain else region.width):
                self.row[j] = region.units[j] * x[j * copies + k]
            if region.dense:
                sk_heights(m, region.width, region.dense, scaled, region.flips, out)
            else:
                j = starts[0]
                for i in range(m):
                    entry = 0
                    while j < starts[i + 1]:
                        entry, j = entry + region.values[j] * scaled[region.column[j]], j + 1
                    out[i] = entry
                for i in range(m if region.flips else 0):
                    out[i] *= sign_of(region, i)
            for i in range(m if region.scales else 0):
                out[i] *= region.scales[i]
            out += m
        return region.norm * sqrt(short_dot(region.size, x, x))

    cdef void locate(self, Region* region, const double* x) noexcept nogil:
        """Set `heights` for x, on the rows that it may touch. NULL is the origin."""
        cdef Py_ssize_t count
        cdef double square = short_dot(region.size, x, x) if x else 0
        self.slop = BINDING * region.norm * sqrt(square)
        if square == 0:
            self.located, self.view, self.m = NULL, NULL, region.m
        elif self.located != region or memcmp(self.point, x, region.size * sizeof(double)):
            copy(region.size, x, self.point)
            self.located, self.n_heights, count = region, 0, count_needed(region, x, self.row)
            region.near.credit -= count
            if region.near.by_rows and region.near.credit <= 0:
                self.look_at(region, region.m)
                anchor_at(region, x, self.heights, self.marks)
                count = count_needed(region, x, self.row)
            self.n_touched = count
            self.look_at(region, count)

    cdef void look_at(self, const Region* region, Py_ssize_t count) noexcept nogil:
        """Bring into view that many of the near rows, or all m, with their heights at the located point."""
        cdef const Py_ssize_t* view = region.near.rows if count < region.m else NULL
        if view != self.view:
            self.n_heights = 0
        self.view, self.m = view, count
        if not self.located or count <= self.n_heights:
            return
        if view:
            sk_some_heights(count - self.n_heights, view + self.n_heights, region.size, region.near.by_rows,
                            self.point, region.flips, self.heights + self.n_heights)
        else:
            self.multiply(region, self.point, self.heights)
        self.n_heights = count

    cdef Py_ssize_t count_on_way(self, Region* region, const double* dx, double length) noexcept nogil:
        """As `count_needed`, for all points from the located one to that much of dx further."""
        if not self.located:
            if not region.near.is_sorted:
                self.look_at(region, region.m)
                self.multiply(region, region.near.centre, self.changes)
                anchor_at(region, region.near.centre, self.changes, self.marks)
            return count_needed(region, dx, self.row)
        if length == 0:
            return self.n_touched
        copy(region.size, self.point, self.target)
        axpy(region.size, length, dx, self.target)
        return max(self.n_touched, count_needed(region, self.target, self.row))

    cdef void read_row(self, const Region* region, Py_ssize_t j) noexcept nogil:
        """Set `row` to row j in the solver's units."""
        cdef Py_ssize_t c, i = j % region.m, copies = region.copies
        cdef double* row = self.row + j // region.m
        cdef double scale = sign_of(region, i) * (region.scales[i] if region.scales else 1)
        zero(region.size, self.row)
        if region.near.by_rows:
            for c in range(region.width):
                row[c] = scale * region.near.by_rows[i * region.width + c]
        elif region.dense:
            for c in range(region.width):
                row[c * copies] = scale * region.units[c] * region.dense[c * region.m + i]
        else:
            for c in range(region.starts[i], region.starts[i + 1]):
                row[region.column[c] * copies] = scale * region.units[region.column[c]] * region.values[c]

    cdef void room(self, const Region* region, Py_ssize_t j, bint tangent, double* fall, double* rise) noexcept nogil:
        """How far row j may fall and rise from the located point; in its tangent cone, that is 0 or infinite."""
        cdef double height = 0
        if self.located and region.near.by_rows:
            height = sign_of(region, j) * short_dot(region.size, region.near.by_rows + j * region.size, self.point)
        elif self.located:
            height = self.heights[j]
        if j >= region.m:
            j %= region.m
        fall[0], rise[0] = max(height - region.lower[j], 0), max(region.upper[j] - height, 0)
        if tangent:
            fall[0], rise[0] = 0 if fall[0] <= self.slop else INFINITY, 0 if rise[0] <= self.slop else INFINITY

    cdef int hold(self, Region* region, Py_ssize_t j, double mu) except -1 nogil:
        if region.n_held == region.capacity:
            resize(&region.held, (2 * region.capacity + 2) * sizeof(Py_ssize_t))
            resize(&region.mu, (2 * region.capacity + 2) * sizeof(double))
            region.capacity = 2 * region.capacity + 2
        region.held[region.n_held], region.mu[region.n_held] = j, mu
        region.n_held += 1
        return 0

    cdef int hold_violated(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil:
        """Hold some of the rows that delta violates, if there are any. Returns how many."""
        cdef Py_ssize_t count
        cdef int found
        if region.near.by_rows:
            count = self.count_on_way(region, delta, 0 if tangent else 1)
            self.look_at(region, min(count, count_near(region)))
            found = self.hold_in_view(region, delta, tangent, noise)
            if found or count < region.m:
                return found
            self.look_at(region, region.m)
        return self.hold_in_view(region, delta, tangent, noise)

    cdef int hold_in_view(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil:
        """Hold the row that delta violates most in each of a few stretches of those in view."""
        cdef Py_ssize_t j, k, worst_at, start = 0, before = region.n_held, m = self.m * region.copies
        cdef Py_ssize_t stretch = max(m // region.size, 1) if m > 2 * region.size else 1
        cdef double slop = ROUNDING * self.multiply(region, delta, self.changes) + noise
        cdef double* excess = self.changes
        if region.near.shells and not (self.view or self.located):  # the near rows allow delta, so it is a fair anchor
            anchor_at(region, delta, self.changes, self.marks)
        for k in range(region.copies):
            sk_excess(self.m, self.heights + k * self.m if self.located else NULL, region.lower, region.upper,
                      self.slop if tangent else -1, excess + k * self.m)
        if self.view:
            for j in range(m):
                self.marks[self.view[j]] = False
            for j in range(before):
                self.marks[region.held[j]] = True
            for j in range(m):
                excess[j] *= not self.marks[self.view[j]]
        else:
            for j in range(before):
                excess[region.held[j]] = 0
        while True:
            worst_at = sk_first_above(start, m, excess, slop)
            if worst_at == m:
                return <int>(region.n_held - before)
            start = min(worst_at + stretch, m)
            for j in range(worst_at + 1, start):
                if excess[j] > excess[worst_at]:
                    worst_at = j
            self.hold(region, self.view[worst_at] if self.view else worst_at, 0)

    cdef double reuse_polar(self, Region* region, const double* v, double bound, double ceiling) noexcept nogil:
        """At the origin: the norm that the best multiple of the last multipliers leaves of v, or -1 if it will not do.

        It will if it is under `bound`, or is under `ceiling` and provably near the least. The multipliers then take it.
        """
        if not region.knows_polar:
            return -1
        cdef Py_ssize_t i, d = region.size
        cdef double* polar = region.polar
        cdef double square = 0, along = 0, length = 0, across = 0
        for i in range(d):
            square, along = square + v[i] * v[i], along + v[i] * polar[i]
            length, across = length + polar[i] * polar[i], across + v[i] * polar[d + i]
        cdef double share = along / length
        if not 1e-3 < share < 1e3:
            return -1
        cdef double left = sqrt(max(square - share * along, 0) + 4 * (d + 2) * DBL_EPSILON * square)  # never too low
        if not (left < bound or (left < ceiling and across > NEAR_LEAST * left)):
            return -1
        for i in range(d):
            polar[i] *= share
        for i in range(region.n_held):
            region.mu[i] *= share
        return left

    cdef double nearest(self, Region* region, const double* x, const double* v, const double* root, bint tangent,
                        double bound, double* delta) except -1 nogil:
        """Find the r nearest v for which x + delta is feasible, where delta = root @ r, and return ||r||.

        `root` is square, by rows; NULL is the identity. With `tangent`, delta need only point into the polyhedron.
        The dual is a pinball least squares on the held rows, which starts from their multipliers and may stop once
        ||r|| is under `bound`, leaving delta unset.
        """
        cdef Py_ssize_t i, j, built = 0, d = region.size
        cdef double* column
        cdef double left, noise = 0
        self.locate(region, x)
        cdef bint at_origin = tangent and root == NULL and not self.located
        if at_origin and (left := self.reuse_polar(region, v, bound, 0)) >= 0:
            return left
        if tangent and root == NULL and self.located and self.stays_on_face(region, v, delta):
            return sqrt(short_dot(d, delta, delta))
        region.knows_polar = False
        for j in range(region.n_held):
            if region.mu[j] != 0:
                region.held[built], region.mu[built] = region.held[j], region.mu[j]
                built += 1
        region.n_held, built = built, 0
        if root == NULL:
            noise = 0.1 * ROUNDING * region.norm * sqrt(short_dot(d, v, v))
        while True:
            self.doubles(&self.columns, region.n_held * d)
            self.doubles(&self.fall, region.n_held)
            self.doubles(&self.rise, region.n_held)
            for j in range(built, region.n_held):
                self.read_row(region, region.held[j])
                self.room(region, region.held[j], tangent, self.fall + j, self.rise + j)
                column = self.columns + j * d
                if root == NULL:
                    copy(d, self.row, column)
                    continue
                zero(d, column)
                for i in range(d):
                    if self.row[i] != 0:
                        axpy(d, self.row[i], root + i * d, column)
                poll_interrupt(&self.unpolled, <double>d * d)
            built = region.n_held
            if built == 0:
                copy(d, v, self.residual)
            else:
                # Going well below the bound makes multipliers that serve the next few calls too.
                self.pinball.solve(d, built, self.columns, v, self.fall, self.rise, region.mu, self.residual, bound / 4)
            for i in range(d):
                delta[i] = short_dot(d, root + i * d, self.residual) if root else self.residual[i]
            left = sqrt(short_dot(d, self.residual, self.residual))
            if left <= bound or not self.hold_violated(region, delta, tangent, noise):
                break
        if at_origin and built:
            if region.polar == NULL:
                resize(&region.polar, 2 * d * sizeof(double))
            for i in range(d):
                region.polar[i] = v[i] - self.residual[i]
                region.polar[d + i] = self.residual[i] / left if left > bound else 0
            region.knows_polar = True
        return left

    cdef int stays_on_face(self, Region* region, const double* v, double* delta) except -1 nogil:
        """Whether the located point's face still gives the feasible direction nearest v. If so, that is `delta`."""
        cdef const Face* face = &region.face
        cdef Py_ssize_t i, d = region.size
        cdef double fall, rise
        self.find_face(region)
        if not face.is_regular:
            return False
        for i in range(face.rank):
            self.room(region, face.sides[i] >> 1, True, &fall, &rise)
            if (rise if face.sides[i] & 1 else fall) > 0:
                return False
        if not take_multipliers(region, v, self.residual):
            return False
        copy(d, v, delta)
        span_subtract(face.rank, d, face.basis, face.parts, delta)
        return not self.hold_violated(region, delta, True, 0.1 * ROUNDING * region.norm * sqrt(short_dot(d, v, v)))

    cdef int solves(self, Region* region, const double* x, const double* delta, const double* pull) except -1 nogil:
        """Whether x + delta, a minimum on the regular face with minus the gradient `pull`, is one on the region."""
        if not take_multipliers(region, pull, self.residual):
            return False
        self.locate(region, x)
        return not self.hold_violated(region, delta, False, 0)

    cdef double infeasibility(self, Region* region, const double* x) noexcept nogil:
        """The most by which x breaks a row, over its norm times x's."""
        cdef Py_ssize_t k
        cdef double worst = 0
        self.locate(region, x)
        for k in range(region.copies if self.located else 0):
            worst = max(worst, sk_breach(self.m, self.heights + k * self.m, region.lower, region.upper))
        return worst * BINDING / self.slop if worst > 0 else 0

    cdef double slackness(self, Region* region, const double* x) noexcept nogil:
        """The sum of multiplier times slack, over ||x||."""
        cdef Py_ssize_t j
        cdef double total = 0, fall, rise
        self.locate(region, x)
        for j in range(region.n_held if self.located else 0):
            if region.mu[j] != 0:
                self.room(region, region.held[j], False, &fall, &rise)
                total += fabs(region.mu[j]) * (rise if region.mu[j] > 0 else fall)
        return total / sqrt(short_dot(region.size, x, x)) if total > 0 else 0

    cdef double reach(self, Region* region, const double* x, const double* dx, Py_ssize_t* blocker) noexcept nogil:
        """How many times dx fits from x. `blocker` is twice the row in the way, plus one for its upper bound.

        Away from the origin, a result above 1 may be too high.
        """
        cdef Py_ssize_t count
        cdef double result
        self.locate(region, x)
        if region.near.by_rows:
            count = self.count_on_way(region, dx, 1)
            self.look_at(region, min(count, count_near(region)))
            result = self.reach_in_view(region, dx, blocker)
            if count < region.m or (result < 1 and self.count_on_way(region, dx, result) < region.m):
                return result
            self.look_at(region, region.m)
        return self.reach_in_view(region, dx, blocker)

    cdef double reach_in_view(self, const Region* region, const double* dx, Py_ssize_t* blocker) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double height, change, result = INFINITY, slop = 1e-11 * self.multiply(region, dx, self.changes)
        for k in range(region.copies):
            for i in range(self.m):
                j = k * self.m + i
                height, change = self.heights[j] if self.located else 0, self.changes[j]
                # Few rows come before the nearest so far, so this test is predictable where the sign is not.
                if not region.lower[i] <= height + result * change <= region.upper[i] and fabs(change) > slop:
                    height = max(region.upper[i] - height if change > 0 else height - region.lower[i], 0)
                    if height < result * fabs(change):
                        result = height / fabs(change)
                        blocker[0] = 2 * (self.view[j] if self.view else j) + (change > 0)
        return result

    cdef int block(self, Region* region, Py_ssize_t blocker) except -1 nogil:
        """Add to the face a row that `reach` found."""
        cdef Py_ssize_t j
        cdef double mu = 1e-200 if blocker & 1 else -1e-200
        region.knows_polar = False
        for j in range(region.n_held):
            if region.held[j] == blocker // 2:
                region.mu[j] = region.mu[j] or mu
                return 0
        return self.hold(region, blocker // 2, mu)

    cdef int find_face(self, Region* region) except -1 nogil:
        """Bring `face` up to date with the rows whose multipliers are not zero."""
        cdef Py_ssize_t j, row, count = 0
        cdef uint64_t name = 1, mixed
        for j in range(region.n_held):
            if region.mu[j] != 0:
                mixed = <uint64_t>(2 * region.held[j] + 1 + (region.mu[j] > 0)) * 11400714819323198485ULL
                name, count = name + (mixed ^ (mixed >> 29)) * 13787848793156543929ULL, count + 1
        if name == region.face.name:
            return 0
        empty_face(&region.face, count, region.size)
        region.face.name = name
        for j in range(region.n_held):
            if region.mu[j] != 0 and region.face.rank < region.size:
                row = region.held[j]
                self.read_row(region, row)
                add_normal(&region.face, region.size, self.row,
                           (region.upper if region.mu[j] > 0 else region.lower)[row % region.m],
                           2 * row + (region.mu[j] > 0))
                poll_interrupt(&self.unpolled, 8.0 * region.face.rank * region.size)
        return 0

    cdef int settle(self, Region* region, double* x) except -1 nogil:
        """Remove the rounding error that keeps x off the face of the last `nearest`."""
        cdef double before = short_dot(region.size, x, x)
        self.find_face(region)
        gap_to_face(region, x, x)
        if short_dot(region.size, x, x) < 1e-24 * before:
            zero(region.size, x)
        return 0

    cdef int project(self, Region* region, double* x, double* work) except -1 nogil:
        """Move x to the nearest feasible point."""
        if self.infeasibility(region, x) > ROUNDING:
            copy(region.size, x, work)
            if self.nearest(region, NULL, work, NULL, False, 0, x) <= 1e-10 * sqrt(short_dot(region.size, work, work)):
                zero(region.size, x)
            else:
                self.settle(region, x)
        return 0
