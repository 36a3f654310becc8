# The group lasso with some terms confined to polyhedra, as the solver sees it.
# Uses: _regularizer.pxi, _group_lasso.pxi, _constrained/polyhedral_block.pxi
#
# The multipliers of the binding rows absorb what they can of a term's gradient, and the group lasso's conditions apply
# to the rest. A term's face is that of the rows whose multipliers are not zero, which its region remembers.

import numpy as np

cimport cython
from libc.math cimport INFINITY, isnan
from libc.stdint cimport uint64_t

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.vector cimport short_dot
from sparsekit.constraints._regions cimport Region, Regions, hold_blocker, keep_on_face, reuse_polar

# These were all chosen by hand.
# A fit should be feasible whatever the tolerance, so a breach that is more than rounding counts many times over.
cdef double ROUNDED_BREACH = 1e-10
cdef double BREACH_WEIGHT = 1e6
cdef double SAFE_SHARE = 0.95  # a norm below this share of its threshold only ranks its term, so may be a little high
cdef double TOP_SHARE = 0.75   # a score below this share of the largest is not worth finding exactly
# A row is the first kink only if it comes within this share of the way to zero, where all of a cone's rows meet.
cdef double BEFORE_ZERO = 1 - 1e-6


cdef inline double violation_with_breach(double violation, double breach) noexcept nogil:
    """Return the scaled violation of a term that lies outside its constraints by the share `breach` of its norm."""
    return max(breach, BREACH_WEIGHT * (breach - ROUNDED_BREACH), violation)


cdef inline double projection_cost(const Region* region) noexcept nogil:
    """Return a generous estimate of one projection's work, by which to time the looks for Ctrl-C."""
    return 1e4 + 10.0 * region.size * (region.m + region.size * region.size)


@cython.final
cdef class MultiplierLists:
    """The places and the values of the multipliers that are not zero, for each of some solutions."""

    cdef Py_ssize_t[:, ::1] places
    cdef double[:, ::1] values
    cdef Py_ssize_t[::1] counts

    def __init__(self, Py_ssize_t n_solutions, Py_ssize_t capacity):
        self.places = np.empty((n_solutions, capacity), np.intp)
        self.values = np.empty((n_solutions, capacity))
        self.counts = np.zeros(n_solutions, np.intp)

    cdef void add(self, Py_ssize_t solution, const Region* region, Py_ssize_t start) noexcept nogil:
        """Add a region's multipliers in the order of their rows. The place of its first row is `start`."""
        cdef Py_ssize_t* places = &self.places[solution, 0]
        cdef double* values = &self.values[solution, 0]
        cdef Py_ssize_t first = self.counts[solution]
        cdef Py_ssize_t count = first
        cdef Py_ssize_t j, slot, place
        for j in range(region.n_held):
            if region.mu[j] == 0 or count == self.places.shape[1]:
                continue
            place = start + region.held[j]
            slot = count
            while slot > first and places[slot - 1] > place:
                places[slot] = places[slot - 1]
                values[slot] = values[slot - 1]
                slot -= 1
            places[slot] = place
            values[slot] = region.mu[j]
            if region.scales:
                values[slot] *= region.scales[region.held[j] % region.m]
            count += 1
        self.counts[solution] = count

    cdef list as_arrays(self):
        """Return a pair of new arrays for each solution."""
        places = self.places.base
        values = self.values.base
        counts = self.counts.base.tolist()
        return [(places[row, :count].copy(), values[row, :count].copy()) for row, count in enumerate(counts)]


cdef class ConstrainedGroupNorm(GroupNorm):
    """The group lasso over polyhedra. A term's `own` is its region, or NULL if it is not constrained."""

    cdef Regions regions
    cdef PolyhedralBlock block

    def __init__(self, double l1_ratio, Regions regions):
        super().__init__(l1_ratio)
        self.has_faces = True
        self.regions = regions
        self.block = PolyhedralBlock(regions)

    cdef int adopt(self, Term* term) except -1:
        if term.index >= 0 and self.regions.of_term[term.index].m:
            term.own = self.regions.of_term + term.index
            term.has_faces = True
        return 0

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        cdef Region* region = <Region*>term.own
        cdef double unconstrained = norm_violation(term, term.threshold, x, gradient, scale)
        if not region:
            return unconstrained
        cdef bint at_zero = short_dot(term.size, x, x) == 0
        if at_zero and unconstrained == 0:
            return 0
        cdef double miss = self.block.violation(region, x, gradient, term.threshold, term.ridge, term.threshold)
        if isnan(miss):
            return INFINITY
        if at_zero:
            return max(miss - term.threshold, 0) / scale
        return violation_with_breach(miss / scale, self.regions.scan.infeasibility(region, x))

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        if norm_stays_zero(term, gradient, margin):
            return True
        cdef double radius = (1 - margin) * term.threshold
        if not term.own or not radius > 0:
            return False
        return self.block.descent_at_zero(<Region*>term.own, gradient, radius) < radius

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        if not term.own:
            return GroupNorm.update(self, term, spectrum, x, gradient, dx, work)
        return self.block.step(<Region*>term.own, term, spectrum, x, gradient, dx)

    cdef bint estimates_violation(self, const Term* term, double norm) noexcept nogil:
        """Return True for a constrained term, except where rounding decides: at zero, or without a threshold."""
        return term.own != NULL and term.threshold > 0 and norm > 0

    cdef double removed_violation(self, const Term* term, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil:
        return self.block.removed_violation(<Region*>term.own, spectrum, x, dx)

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef Kink at_zero = GroupNorm.first_kink(self, term, x, norm, dx)
        if not term.own or short_dot(term.size, dx, dx) == 0:
            return at_zero
        cdef Kink at_row
        at_row.length = self.regions.scan.longest_step(<Region*>term.own, x, dx, &at_row.place)
        return at_row if at_row.length < BEFORE_ZERO * at_zero.length else at_zero

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        self.regions.find_face(<Region*>term.own)
        face[0] = (<Region*>term.own).face.name
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        return term.size - (<Region*>term.own).face.rank

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        return keep_on_face(<Region*>term.own, dx)

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        return hold_blocker(<Region*>term.own, kink.place)

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        return self.regions.project(<Region*>term.own, x, work)

    def find_multipliers(self, const Py_ssize_t[::1] starts, const Py_ssize_t[:, ::1] table,
                         const double[:, ::1] descents, const double[:, ::1] solutions, const double[::1] weights,
                         const double[::1] lambdas, double share, double[:, ::1] norms):
        """Do as the base class says. Each term goes through all the solutions, so its multipliers stay warm."""
        cdef Py_ssize_t i, j, row, term, first, place
        cdef Py_ssize_t L = lambdas.shape[0]
        cdef Py_ssize_t K = descents.shape[1] // L
        cdef Py_ssize_t widest = 1
        cdef Py_ssize_t capacity = 1
        cdef Region* region
        for i in range(table.shape[0]):
            region = self.regions.of_term + table[i, TERM_INDEX]
            widest = max(widest, region.size)
            capacity += region.size
        cdef MultiplierLists multipliers = MultiplierLists(L, capacity)
        cdef double[::1] origin = np.zeros(widest)
        cdef double[::1] gradient = np.empty(widest)
        cdef double[::1] descent = np.empty(widest)
        cdef Py_ssize_t[::1] offsets = np.empty(widest, np.intp)  # where the term's coefficients lie in `descents`
        cdef double[::1] top_scores = np.zeros(L)  # the largest norm over its weight, so far
        cdef const double* x
        cdef bint at_zero
        cdef double t, ridge, left, bound
        cdef double inexact_share = SAFE_SHARE if share else 0
        cdef double unpolled = 0
        with nogil:
            for i in range(table.shape[0]):
                term = table[i, TERM_INDEX]
                first = table[i, SOLUTION_PLACE]
                region = self.regions.of_term + term
                for j in range(region.size):
                    place = table[i, DESCENT_PLACE] + j * table[i, DESCENT_STRIDE]
                    offsets[j] = place * L if K == 1 else place // K * K * L + place % K
                for row in range(L):
                    t = lambdas[row] * self.l1_ratio * weights[term]
                    x = &solutions[row, first] if first else &origin[0]
                    at_zero = not first or short_dot(region.size, x, x) == 0
                    if share == 0 and lambdas[row] == 0:
                        bound = TOP_SHARE * top_scores[row] * weights[term]
                    else:
                        bound = share * t
                    if at_zero and norms[row, term] <= bound:
                        continue
                    for j in range(region.size):
                        descent[j] = (&descents[0, row * K])[offsets[j]]
                    left = reuse_polar(region, &descent[0], bound, inexact_share * t) if at_zero else -1
                    if left < 0:
                        for j in range(region.size):
                            gradient[j] = -descent[j]
                        ridge = lambdas[row] * weights[term] - t
                        left = self.block.violation(region, x, &gradient[0], t, ridge, bound)
                        poll_interrupt(&unpolled, projection_cost(region))
                    if at_zero:
                        norms[row, term] = left
                        if left > top_scores[row] * weights[term] and weights[term] > 0:
                            top_scores[row] = left / weights[term]
                    # A network's cones are so many that the multipliers of the idle ones would outweigh the fit.
                    if not (region.flips and at_zero):
                        multipliers.add(row, region, starts[term])
        return multipliers.as_arrays()
