# The constrained group lasso where some terms are wide factors in a box or a chain, as the solver sees it.
# Uses: _regularizer.pxi, _constrained/group_norm.pxi, _constrained/factor_levels.pxi, _constrained/factor_block.pxi
#
# The factors have no region, and so keep no multipliers: their faces are read from x itself. Each method leaves the
# other terms to `ConstrainedGroupNorm`.

import numpy as np

cimport cython
from libc.math cimport INFINITY, isnan, sqrt
from libc.stdint cimport uint64_t

from sparsekit._core.vector cimport short_dot
from sparsekit.constraints._regions cimport Regions

cdef double LEVEL_COST = 15  # the work for one level in one pass of a factor's update, in float64 read from cache


@cython.final
cdef class ConstrainedFactorNorm(ConstrainedGroupNorm):
    """The group lasso over polyhedra and factors. The list `factors` that builds it has a `FactorSet` for each."""

    cdef Levels* factors  # for each term; the width is 0 if it is not one
    cdef FactorBlock factor_block
    cdef list factor_sets  # they own the arrays that `factors` points into

    def __init__(self, double l1_ratio, Regions regions, list factors):
        super().__init__(l1_ratio, regions)
        cdef const double[:, ::1] table
        cdef Py_ssize_t term
        cdef Py_ssize_t widest = 1
        self.factor_sets = factors
        self.reserve(&self.factors, regions.count, sizeof(Levels))
        for factor in factors:
            table = factor.table
            for term in factor.terms:
                self.factors[term] = Levels(width=table.shape[1], copies=factor.copies, is_chain=factor.is_chain,
                                            units=&table[0, 0], lower=&table[1, 0], upper=&table[2, 0],
                                            has_rows=&table[3, 0])
                widest = max(widest, table.shape[1] * self.factors[term].copies)
        self.factor_block = FactorBlock(widest)

    cdef inline const Levels* levels_of(self, const Term* term) noexcept nogil:
        """Return the term's box or chain, or NULL if it is not one of the factors."""
        return self.factors + term.index if term.index >= 0 and self.factors[term.index].width else NULL

    cdef int adopt(self, Term* term) except -1:
        term.has_faces = self.levels_of(term) != NULL
        return ConstrainedGroupNorm.adopt(self, term)

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.violation(self, term, x, gradient, scale)
        cdef double norm = sqrt(short_dot(term.size, x, x))
        if isnan(norm + short_dot(term.size, gradient, gradient)):
            return INFINITY
        cdef double miss = self.factor_block.steepest_descent(levels, x, gradient, self.curvature(term, norm).across)
        if norm == 0:
            return max(miss - term.threshold, 0) / scale
        return violation_with_breach(miss / scale, breach_of(levels, x) / norm)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.stays_zero(self, term, gradient, margin)
        return self.factor_block.steepest_descent(levels, NULL, gradient, 0) < (1 - margin) * term.threshold

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.update(self, term, spectrum, x, gradient, dx, work)
        cdef int passes = self.factor_block.step(levels, term, spectrum, x, gradient, dx)
        return LEVEL_COST * term.size * passes

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        cdef Kink kink = ConstrainedGroupNorm.first_kink(self, term, x, norm, dx)
        if not levels:
            return kink
        cdef double length = longest_factor_step(levels, x, dx)
        return Kink(length, 0) if length < BEFORE_ZERO * kink.length else kink

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """Project a factor's step and do not cut it short, since among so many levels the first kink is very near."""
        cdef const Levels* levels = self.levels_of(term)
        cdef Py_ssize_t i
        if not levels or kink.place == ZERO_KINK:
            ConstrainedGroupNorm.stop_at(self, term, kink, x, length, dx)
            return
        for i in range(term.size):
            dx[i] += x[i]
        self.factor_block.project(levels, dx)
        for i in range(term.size):
            dx[i] -= x[i]

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.find_face(self, term, x, face)
        cdef Py_ssize_t j, k
        cdef double rounding = rounding_in(levels, x)
        cdef uint64_t name = 0
        for k in range(levels.copies):
            for j in range(levels.width):
                name = extend_face_name(name, is_held(levels, x, j, k, rounding))
        face[0] = name
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.face_dimension(self, term, x)
        cdef Py_ssize_t j, k
        cdef Py_ssize_t held = 0
        cdef double rounding = rounding_in(levels, x)
        for k in range(levels.copies):
            for j in range(levels.width):
                if is_held(levels, x, j, k, rounding):
                    held += 1
        return term.size - held

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.keep_on_face(self, term, x, dx)
        cdef Py_ssize_t j, k
        cdef double rounding = rounding_in(levels, x)
        for k in range(levels.copies):
            if levels.is_chain:
                flatten_ties(levels, x, k, rounding, dx)
                continue
            for j in range(levels.width):
                if is_held(levels, x, j, k, rounding):
                    dx[j * levels.copies + k] = 0
        return True

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        return 0 if self.levels_of(term) else ConstrainedGroupNorm.join_face(self, term, kink)

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.make_feasible(self, term, x, work)
        self.factor_block.project(levels, x)
        return 0

    def find_multipliers(self, starts, table, descents, solutions, weights, lambdas, double share, norms):
        """Do as the base class says, and merge the factors' multipliers with those of the other terms."""
        is_factor = np.array([self.factors[term].width > 0 for term in table[:, TERM_INDEX]], bool)
        found = super().find_multipliers(starts, table[~is_factor], descents, solutions, weights, lambdas, share, norms)
        by_solution = descents.reshape(len(descents), len(lambdas), -1)
        K = by_solution.shape[2]
        for row, lam in enumerate(lambdas):
            parts = [found[row]]
            for term, place, stride, first in table[is_factor].tolist():
                width = self.factors[term].width
                size = width * self.factors[term].copies
                x = solutions[row, first : first + size] if first else np.zeros(size)
                at_zero = not x.any()
                if at_zero and norms[row, term] <= share * lam * self.l1_ratio * weights[term]:
                    continue
                column, response = divmod(place, K)
                gradient = -by_solution[column : column + width, row, response::stride].ravel()
                left, multipliers = self.multipliers(term, x, gradient, lam * weights[term], starts[term])
                parts.append(multipliers)
                if at_zero:
                    norms[row, term] = left
            places, values = map(np.concatenate, zip(*parts))
            order = np.argsort(places, kind="stable")
            found[row] = places[order], values[order]
        return found

    cdef tuple multipliers(self, Py_ssize_t term, const double[::1] x, const double[::1] gradient, double strength,
                           Py_ssize_t start):
        """Return the norm of what a factor's best multipliers leave of its gradient, and their places and values.

        `strength` is lambda times the term's weight, and `start` is the place of its first multiplier.
        """
        cdef const Levels* levels = self.factors + term
        cdef double norm = sqrt(short_dot(x.shape[0], &x[0], &x[0]))
        cdef double stiffness = strength * (1 - self.l1_ratio + self.l1_ratio / norm) if norm > 0 else 0
        cdef double left = self.factor_block.steepest_descent(levels, &x[0], &gradient[0], stiffness)
        cdef Py_ssize_t[::1] places = np.empty(x.shape[0], np.intp)
        cdef double[::1] values = np.empty(x.shape[0])
        cdef Py_ssize_t count = self.factor_block.list_multipliers(levels, start, &places[0], &values[0])
        return left, (places.base[:count], values.base[:count])
