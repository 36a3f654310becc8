# The group lasso, with some terms confined to polyhedra.

# A fit should be feasible whatever the tolerance, so a breach that is more than rounding counts many times over.
cdef double ROUNDED_BREACH = 1e-10, BREACH_WEIGHT = 1e6
cdef double SAFE_SHARE = 0.95  # of its threshold: a score below this only ranks its term, so it may be a little high
cdef double TOP_SHARE = 0.75  # of the largest score: those below it are not worth finding exactly


cdef class ConstrainedGroupNorm(GroupNorm):
    """A constrained term's `own` is its region."""

    cdef Regions regions
    cdef PolyhedralBlock block

    def __init__(self, double l1_ratio, Regions regions):
        super().__init__(l1_ratio)
        self.regions, self.block, self.has_faces = regions, PolyhedralBlock(regions), True

    cdef int adopt(self, Term* term) except -1:
        if term.index >= 0 and self.regions.at[term.index].m:
            term.own, term.has_faces = self.regions.at + term.index, True
        return 0

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        cdef double miss = GroupNorm.violation(self, term, x, gradient, scale), breach
        cdef bint at_zero = short_dot(term.size, x, x) == 0
        if not term.own or (at_zero and miss == 0):
            return miss
        miss = self.block.violation(<Region*>term.own, x, gradient, term.threshold, term.ridge, term.threshold)
        if isnan(miss):
            return INFINITY
        if at_zero:
            return max(miss - term.threshold, 0) / scale
        breach = self.regions.infeasibility(<Region*>term.own, x)
        return max(breach, BREACH_WEIGHT * (breach - ROUNDED_BREACH), miss / scale, 0)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        cdef double near = (1 - margin) * term.threshold
        if GroupNorm.stays_zero(self, term, gradient, margin):
            return True
        return term.own != NULL and near > 0 and self.block.pull_at_zero(<Region*>term.own, gradient, near) < near

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        if not term.own:
            return GroupNorm.update(self, term, spectrum, x, gradient, dx, work)
        self.block.step(<Region*>term.own, spectrum, x, gradient, term.threshold, term.ridge, dx)
        return self.block.work

    cdef bint estimates_violation(self, const Term* term, double norm) noexcept nogil:
        """Not where rounding decides: at zero, or without a threshold."""
        return term.own != NULL and term.threshold > 0 and norm > 0

    cdef double removed_violation(self, const Term* term, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil:
        return self.block.removed(<Region*>term.own, spectrum, x, dx)

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef Kink kink = GroupNorm.first_kink(self, term, x, norm, dx), bound
        if not term.own or short_dot(term.size, dx, dx) == 0:
            return kink
        bound.length = self.regions.reach(<Region*>term.own, x, dx, &bound.place)
        return bound if bound.length < (1 - 1e-6) * kink.length else kink

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        self.regions.find_face(<Region*>term.own)
        face[0] = (<Region*>term.own).face.name
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        return term.size - (<Region*>term.own).face.rank

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        return keep_on_face(<Region*>term.own, dx)

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        return self.regions.block(<Region*>term.own, kink.place)

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        return self.regions.project(<Region*>term.own, x, work)

    def correct(self, const Py_ssize_t[::1] starts, const Py_ssize_t[:, ::1] table, const double[:, ::1] pulls,
                const double[:, ::1] solutions, const double[::1] weights, const double[::1] lambdas, double share,
                double[:, ::1] norms):
        """At each solution, reduce the gradient norms of terms that are zero by their best multipliers.

        `pulls` is minus the gradient, with a row for each column of X and an entry in it for each solution and
        response. Each line of `table` is a constrained term, the place of its first coefficient in one solution's
        pulls with its stride there, and its place in a solution (0 if it has none). A norm may stay inexact below
        `share` of its threshold; if that and lambda are both 0, as at the top of a path, it may if it is well below
        the largest. Returns each solution's multipliers that are not zero, after their places given the `starts`.
        """
        cdef Py_ssize_t i, j, row, term, first, L = lambdas.shape[0], K = pulls.shape[1] // L, widest = 1, capacity = 1
        cdef Region* region
        cdef const double* x
        cdef bint at_zero
        cdef double t, left, bound, ceiling = SAFE_SHARE if share else 0, work = 0
        for i in range(table.shape[0]):
            region = self.regions.at + table[i, 0]
            widest, capacity = max(widest, region.size), capacity + region.size
        cdef double[::1] origin = np.zeros(widest), gradient = np.empty(widest), pull = np.empty(widest)
        cdef double[::1] tops = np.zeros(L)
        cdef double[:, ::1] values = np.empty((L, capacity))
        cdef Py_ssize_t[:, ::1] places = np.empty((L, capacity), np.intp)
        cdef Py_ssize_t[::1] counts = np.zeros(L, np.intp), offsets = np.empty(widest, np.intp)
        with nogil:
            for i in range(table.shape[0]):
                term = table[i, 0]
                region, first = self.regions.at + term, table[i, 3]
                for j in range(region.size):
                    offsets[j] = table[i, 1] + j * table[i, 2]
                    offsets[j] = offsets[j] * L if K == 1 else offsets[j] // K * K * L + offsets[j] % K
                for row in range(L):
                    t = lambdas[row] * self.l1_ratio * weights[term]
                    x = &solutions[row, first] if first else &origin[0]
                    at_zero = not first or short_dot(region.size, x, x) == 0
                    bound = share * t if share or lambdas[row] else TOP_SHARE * tops[row] * weights[term]
                    if at_zero and norms[row, term] <= bound:
                        continue
                    for j in range(region.size):
                        pull[j] = (&pulls[0, row * K])[offsets[j]]
                    left = self.regions.reuse_polar(region, &pull[0], bound, ceiling * t) if at_zero else -1
                    if left < 0:
                        for j in range(region.size):
                            gradient[j] = -pull[j]
                        left = self.block.violation(region, x, &gradient[0], t, lambdas[row] * weights[term] - t, bound)
                        poll_interrupt(&work, 1e4 + 10.0 * region.size * (region.m + region.size * region.size))
                    if at_zero:
                        norms[row, term] = left
                        if left > tops[row] * weights[term] and weights[term] > 0:
                            tops[row] = left / weights[term]
                    # A network's cones are so many that the multipliers of the idle ones would outweigh the fit.
                    if not (region.flips and at_zero):
                        counts[row] = list_multipliers(region, starts[term], counts[row], capacity, &places[row, 0],
                                                       &values[row, 0])
        return [(places.base[row, :counts[row]].copy(), values.base[row, :counts[row]].copy()) for row in range(L)]


cdef inline Py_ssize_t list_multipliers(const Region* region, Py_ssize_t start, Py_ssize_t count, Py_ssize_t capacity,
                                        Py_ssize_t* places, double* values) noexcept nogil:
    """Add to the lists those that are not zero, in the order of their rows. Returns the new count."""
    cdef Py_ssize_t j, at, first = count
    for j in range(region.n_held):
        if region.mu[j] != 0 and count < capacity:
            at, count = count, count + 1
            while at > first and places[at - 1] > start + region.held[j]:
                places[at], values[at], at = places[at - 1], values[at - 1], at - 1
            places[at], values[at] = start + region.held[j], region.mu[j]
            if region.scales:
                values[at] *= region.scales[region.held[j] % region.m]
    return count
