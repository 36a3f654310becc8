# The constrained group lasso, where some terms are wide factors in a box or a chain.

cdef double LEVEL_COST = 15  # of one level in one pass of a factor's update, in float64 entries read from cache


@cython.final
cdef class ConstrainedFactorNorm(ConstrainedGroupNorm):
    """The factors have no region, and their faces are read from x itself. Other terms are left to the base class."""

    cdef Levels* factors  # for each term; the width is 0 if it is not one
    cdef FactorBlock factor_block
    cdef list owners

    def __init__(self, double l1_ratio, Regions regions, list factors):
        """`factors` has a `FactorSet` for each."""
        super().__init__(l1_ratio, regions)
        cdef const double[:, ::1] table
        cdef Py_ssize_t term, widest = 1
        self.owners = factors
        self.reserve(&self.factors, regions.count, sizeof(Levels))
        for factor in factors:
            table = factor.table
            for term in factor.terms:
                self.factors[term] = Levels(table.shape[1], factor.copies, factor.is_chain, &table[0, 0],
                                            &table[1, 0], &table[2, 0], &table[3, 0])
                widest = max(widest, table.shape[1] * self.factors[term].copies)
        self.factor_block = FactorBlock(widest)

    cdef inline const Levels* levels_of(self, const Term* term) noexcept nogil:
        """Return NULL if the term is not one of the factors."""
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
        cdef double miss = self.factor_block.unresisted(levels, x, gradient, self.curvature(term, norm).across)
        if norm == 0:
            return max(miss - term.threshold, 0) / scale
        cdef double breach = breach_of(levels, x) / norm
        return max(breach, BREACH_WEIGHT * (breach - ROUNDED_BREACH), miss / scale)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.stays_zero(self, term, gradient, margin)
        cdef double* origin = self.factor_block.curvatures
        zero(term.size, origin)
        return self.factor_block.unresisted(levels, origin, gradient, 0) < (1 - margin) * term.threshold

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.update(self, term, spectrum, x, gradient, dx, work)
        cdef int passes = self.factor_block.step(levels, spectrum, x, gradient, term.threshold, term.ridge, dx)
        return LEVEL_COST * term.size * passes

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        cdef Kink kink = ConstrainedGroupNorm.first_kink(self, term, x, norm, dx)
        if not levels:
            return kink
        cdef double length = reach_of(levels, x, dx)
        return Kink(length, 0) if length < (1 - 1e-6) * kink.length else kink

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """A factor's step is projected, since among so many levels the first kink is very near."""
        cdef const Levels* levels = self.levels_of(term)
        cdef Py_ssize_t i
        if not levels or kink.place < 0:
            ConstrainedGroupNorm.stop_at(self, term, kink, x, length, dx)
            return
        for i in range(term.size):
            self.factor_block.pull[i] = x[i] + dx[i]
        self.factor_block.project(levels)
        for i in range(term.size):
            dx[i] = self.factor_block.point[i] - x[i]

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.find_face(self, term, x, face)
        cdef Py_ssize_t j, k
        cdef double slop = rounding_in(levels, x)
        cdef uint64_t name = 0
        for k in range(levels.copies):
            for j in range(levels.width):
                name = name * 6364136223846793005ULL + is_held(levels, x, j, k, slop)
        face[0] = name
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.face_dimension(self, term, x)
        cdef Py_ssize_t j, k, held = 0
        cdef double slop = rounding_in(levels, x)
        for k in range(levels.copies):
            for j in range(levels.width):
                held += is_held(levels, x, j, k, slop)
        return term.size - held

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.keep_on_face(self, term, x, dx)
        cdef Py_ssize_t j, k
        cdef double slop = rounding_in(levels, x)
        for k in range(levels.copies):
            if levels.is_chain:
                flatten_ties(levels, x, k, slop, dx)
                continue
            for j in range(levels.width):
                if is_held(levels, x, j, k, slop):
                    dx[j * levels.copies + k] = 0
        return True

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        return 0 if self.levels_of(term) else ConstrainedGroupNorm.join_face(self, term, kink)

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        cdef const Levels* levels = self.levels_of(term)
        if not levels:
            return ConstrainedGroupNorm.make_feasible(self, term, x, work)
        copy(term.size, x, self.factor_block.pull)
        self.factor_block.project(levels)
        copy(term.size, self.factor_block.point, x)
        return 0

    def correct(self, starts, table, pulls, solutions, weights, lambdas, double share, norms):
        """As in the base class."""
        is_factor = np.array([self.factors[term].width > 0 for term in table[:, 0]], bool)
        found = super().correct(starts, table[~is_factor], pulls, solutions, weights, lambdas, share, norms)
        by_solution = pulls.reshape(len(pulls), len(lambdas), -1)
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
                gradient = -by_solution[place // K : place // K + width, row, place % K :: stride].ravel()
                left, multipliers = self.balance(term, x, gradient, lam * weights[term], starts[term])
                parts.append(multipliers)
                if at_zero:
                    norms[row, term] = left
            places, values = map(np.concatenate, zip(*parts))
            order = np.argsort(places, kind="stable")
            found[row] = places[order], values[order]
        return found

    cdef tuple balance(self, Py_ssize_t term, const double[::1] x, const double[::1] gradient, double strength,
                       Py_ssize_t start):
        """Return what a factor's best multipliers leave of its gradient, and then their places and values."""
        cdef const Levels* levels = self.factors + term
        cdef double norm = sqrt(short_dot(x.shape[0], &x[0], &x[0]))
        cdef double stiffness = strength * (1 - self.l1_ratio + self.l1_ratio / norm) if norm > 0 else 0
        cdef double left = self.factor_block.unresisted(levels, &x[0], &gradient[0], stiffness)
        cdef Py_ssize_t[::1] places = np.empty(x.shape[0], np.intp)
        cdef double[::1] values = np.empty(x.shape[0])
        cdef Py_ssize_t count = self.factor_block.list_multipliers(levels, start, &places[0], &values[0])
        return left, (places.base[:count], values.base[:count])
