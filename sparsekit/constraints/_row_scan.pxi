# Everything that reads a region's rows: which of them a step violates, and how long a step may be.
# Uses: _held_rows.pxi, _near_rows.pxi
#
# Questions come in runs about one point, so the point is *located* once and its heights are kept. For a narrow cone,
# only the near rows are *in view* unless they cannot settle the question. For any other region, all rows always are.

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint8_t
from libc.string cimport memcmp

from .._core.buffers cimport Arena, copy, zero
from .._core.vector cimport axpy, short_dot


cdef extern from "constraints/_row_kernels.h" nogil:
    void sk_heights(Py_ssize_t m, Py_ssize_t d, const double* A, const double* x, const uint8_t* flips, double* out)
    void sk_excess(Py_ssize_t m, const double* heights, const double* lower, const double* upper, double binding,
                   double* changes)
    double sk_breach(Py_ssize_t m, const double* heights, const double* lower, const double* upper)
    Py_ssize_t sk_first_above(Py_ssize_t start, Py_ssize_t stop, const double* values, double level)

# These were chosen by hand. Each is a share of a row's norm times that of the vector that it multiplies.
cdef double BINDING = 1e-10   # a row binds when its slack is below this
cdef double ROUNDING = 1e-14  # a violation below this is only rounding
cdef double PARALLEL = 1e-11  # a step that changes a row's height by less than this is never blocked by it


cdef inline double sign_of(const Region* region, Py_ssize_t i) noexcept nogil:
    """Return -1 if the region negates row i, and otherwise 1."""
    return 1 - 2 * ((region.flips[i >> 3] >> (i & 7)) & 1) if region.flips else 1


cdef inline void sparse_heights(const Region* region, const double* x, double* out) noexcept nogil:
    """Do as `sk_heights` does, for compressed rows."""
    cdef const Py_ssize_t* starts = region.starts
    cdef Py_ssize_t i
    cdef Py_ssize_t m = region.m
    cdef Py_ssize_t j = starts[0]
    cdef double height
    for i in range(m):
        height = 0
        while j < starts[i + 1]:
            height += region.values[j] * x[region.column[j]]
            j += 1
        out[i] = height
    if region.flips:
        for i in range(m):
            out[i] *= sign_of(region, i)


cdef inline void all_heights(const Region* region, const double* x, double* out, double* work) noexcept nogil:
    """Set `out` to the heights of all the rows at x, copy by copy."""
    cdef Py_ssize_t i, j, k
    cdef Py_ssize_t copies = region.copies
    cdef const double* in_callers_units = x if region.is_plain else work
    for k in range(copies):
        if not region.is_plain:
            for j in range(region.width):
                work[j] = region.units[j] * x[j * copies + k]
        if region.dense:
            sk_heights(region.m, region.width, region.dense, in_callers_units, region.flips, out)
        else:
            sparse_heights(region, in_callers_units, out)
        if region.scales:
            for i in range(region.m):
                out[i] *= region.scales[i]
        out += region.m


@cython.final
cdef class RowScan(Arena):
    """The heights of one region's rows at one point. All the regions of a fit take turns with it."""

    cdef int make_room(self, Py_ssize_t size, Py_ssize_t m) except -1:
        """Make room for a region of that size, with m rows in all its copies."""
        self.doubles(&self.point, size)
        self.doubles(&self.row, size)
        self.doubles(&self.destination, size)
        self.doubles(&self.heights, m)
        self.doubles(&self.changes, m)
        self.reserve(&self.marks, m, sizeof(uint8_t))
        return 0

    cdef const double* read_row(self, const Region* region, Py_ssize_t j) noexcept nogil:
        """Return row j in the solver's units, over all the term's coefficients. Any other call may overwrite it."""
        cdef Py_ssize_t c
        cdef Py_ssize_t i = j % region.m
        cdef Py_ssize_t copies = region.copies
        cdef double* row = self.row + j // region.m  # the first coefficient of the row's copy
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
        return self.row

    cdef double multiply(self, const Region* region, const double* x, double* out) noexcept nogil:
        """Set `out` to the heights at x of the rows in view, and return a bound on their absolute values."""
        if self.view:
            sk_some_heights(self.m, self.view, region.size, region.near.by_rows, x, region.flips, out)
        else:
            all_heights(region, x, out, self.row)
        return region.norm * sqrt(short_dot(region.size, x, x))

    cdef void locate(self, Region* region, const double* x) noexcept nogil:
        """Make x the located point, and bring into view the rows that it may touch. NULL is the origin."""
        cdef double square = short_dot(region.size, x, x) if x else 0
        self.binding_slack = BINDING * region.norm * sqrt(square)
        if square == 0:
            self.located = NULL
            self.view = NULL
            self.m = region.m
            return
        if self.located == region and memcmp(self.point, x, region.size * sizeof(double)) == 0:
            return
        copy(region.size, x, self.point)
        self.located = region
        self.n_heights = 0
        self.n_touched = count_needed(region, x, self.row)
        region.near.credit -= self.n_touched
        if region.near.by_rows and region.near.credit <= 0:
            self.look_at(region, region.m)
            anchor_at(region, x, self.heights, self.marks)
            self.n_touched = count_needed(region, x, self.row)
        self.look_at(region, self.n_touched)

    cdef void look_at(self, const Region* region, Py_ssize_t count) noexcept nogil:
        """Bring into view that many of the near rows, or all m, with their heights at the located point."""
        cdef const Py_ssize_t* view = region.near.rows if count < region.m else NULL
        if view != self.view:
            self.n_heights = 0
        self.view = view
        self.m = count
        if not self.located or count <= self.n_heights:
            return
        if view:
            sk_some_heights(count - self.n_heights, view + self.n_heights, region.size, region.near.by_rows,
                            self.point, region.flips, self.heights + self.n_heights)
        else:
            self.multiply(region, self.point, self.heights)
        self.n_heights = count

    cdef Py_ssize_t count_on_way(self, Region* region, const double* dx, double length) noexcept nogil:
        """Return the most that `count_needed` gives for any point from the located one to length * dx further."""
        if not self.located:
            if not region.near.is_sorted:
                self.look_at(region, region.m)
                self.multiply(region, region.near.centre, self.changes)
                anchor_at(region, region.near.centre, self.changes, self.marks)
            return count_needed(region, dx, self.row)
        if length == 0:
            return self.n_touched
        copy(region.size, self.point, self.destination)
        axpy(region.size, length, dx, self.destination)
        return max(self.n_touched, count_needed(region, self.destination, self.row))

    cdef void room(self, const Region* region, Py_ssize_t j, bint tangent, double* fall, double* rise) noexcept nogil:
        """Find how far row j may fall and rise from the located point. In its `tangent` cone, each is 0 or infinite."""
        cdef double height = 0
        if self.located and region.near.by_rows:
            height = sign_of(region, j) * short_dot(region.size, region.near.by_rows + j * region.size, self.point)
        elif self.located:
            height = self.heights[j]
        if j >= region.m:
            j %= region.m
        fall[0] = max(height - region.lower[j], 0)
        rise[0] = max(region.upper[j] - height, 0)
        if tangent:
            fall[0] = 0 if fall[0] <= self.binding_slack else INFINITY
            rise[0] = 0 if rise[0] <= self.binding_slack else INFINITY

    cdef int hold_violated(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil:
        """Hold some of the rows that the step delta from the located point violates, and return how many.

        With `tangent`, delta need only point into the region. A violation must exceed `noise` and its own rounding.
        """
        cdef Py_ssize_t needed
        cdef int found
        if region.near.by_rows:
            needed = self.count_on_way(region, delta, 0 if tangent else 1)
            self.look_at(region, min(needed, count_near(region)))
            found = self.hold_in_view(region, delta, tangent, noise)
            if found or needed < region.m:
                return found
            self.look_at(region, region.m)
        return self.hold_in_view(region, delta, tangent, noise)

    cdef int hold_in_view(self, Region* region, const double* delta, bint tangent, double noise) except -1 nogil:
        """Do as `hold_violated` does, for the rows in view.

        They are cut into about as many stretches as the region has columns, and the worst row of each is held.
        """
        cdef Py_ssize_t j, k, worst
        cdef Py_ssize_t held_before = region.n_held
        cdef Py_ssize_t m = self.m * region.copies
        cdef Py_ssize_t stretch = m // region.size if m > 2 * region.size else 1
        cdef double tolerance = ROUNDING * self.multiply(region, delta, self.changes) + noise
        if region.near.shells and not (self.view or self.located):  # the near rows allow delta, so it is a fair anchor
            anchor_at(region, delta, self.changes, self.marks)
        cdef double* excess = self.changes
        cdef double binding_slack = self.binding_slack if tangent else -1
        cdef const double* heights
        for k in range(region.copies):
            heights = self.heights + k * self.m if self.located else NULL
            sk_excess(self.m, heights, region.lower, region.upper, binding_slack, excess + k * self.m)
        self.excuse_held(region, excess)
        cdef Py_ssize_t stop = 0
        while True:
            worst = sk_first_above(stop, m, excess, tolerance)
            if worst == m:
                return <int>(region.n_held - held_before)
            stop = min(worst + stretch, m)
            for j in range(worst + 1, stop):
                if excess[j] > excess[worst]:
                    worst = j
            hold(region, self.view[worst] if self.view else worst, 0)

    cdef void excuse_held(self, const Region* region, double* excess) noexcept nogil:
        """Clear the excess of each row in view that is held already."""
        cdef Py_ssize_t j
        if not self.view:
            for j in range(region.n_held):
                excess[region.held[j]] = 0
            return
        for j in range(self.m):
            self.marks[self.view[j]] = False
        for j in range(region.n_held):
            self.marks[region.held[j]] = True
        for j in range(self.m):
            excess[j] *= not self.marks[self.view[j]]  # a branch here would be unpredictable

    cdef double infeasibility(self, Region* region, const double* x) noexcept nogil:
        """Return the most by which x breaks a row, as a share of the row's norm times that of x."""
        cdef Py_ssize_t k
        cdef double worst = 0
        self.locate(region, x)
        if not self.located:
            return 0
        for k in range(region.copies):
            worst = max(worst, sk_breach(self.m, self.heights + k * self.m, region.lower, region.upper))
        return worst * BINDING / self.binding_slack if worst > 0 else 0

    cdef double longest_step(self, Region* region, const double* x, const double* dx,
                             Py_ssize_t* blocker) noexcept nogil:
        """Return the greatest length for which x + length * dx is feasible, and set `blocker` to the side in the way.

        NULL is the origin. Away from the origin, a result above 1 may be too high.
        """
        cdef Py_ssize_t needed
        cdef double length
        self.locate(region, x)
        if region.near.by_rows:
            needed = self.count_on_way(region, dx, 1)
            self.look_at(region, min(needed, count_near(region)))
            length = self.longest_in_view(region, dx, blocker)
            if needed < region.m or (length < 1 and self.count_on_way(region, dx, length) < region.m):
                return length
            self.look_at(region, region.m)
        return self.longest_in_view(region, dx, blocker)

    cdef double longest_in_view(self, const Region* region, const double* dx, Py_ssize_t* blocker) noexcept nogil:
        """Do as `longest_step` does, from the located point and for the rows in view."""
        cdef Py_ssize_t i, j, k
        cdef double height, change, room
        cdef double length = INFINITY
        cdef double least_change = PARALLEL * self.multiply(region, dx, self.changes)
        for k in range(region.copies):
            for i in range(self.m):
                j = k * self.m + i
                height = self.heights[j] if self.located else 0
                change = self.changes[j]
                # Few rows come before the nearest so far, so this test is predictable where the sign is not.
                if not region.lower[i] <= height + length * change <= region.upper[i] and fabs(change) > least_change:
                    room = max(region.upper[i] - height if change > 0 else height - region.lower[i], 0)
                    if room < length * fabs(change):
                        length = room / fabs(change)
                        blocker[0] = side_of(self.view[j] if self.view else j, change > 0)
        return length
