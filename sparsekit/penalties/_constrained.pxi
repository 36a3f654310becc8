# The group lasso, with some terms confined to polyhedra.

# A fit should be feasible whatever the tolerance, so a breach that is more than rounding counts many times over.
cdef double ROUNDED_BREACH = 1e-10, BREACH_WEIGHT = 1e6
cdef double SAFE_SHARE = 0.95  # of its threshold: a score below this only ranks its term, so it may be a little high
cdef double TOP_SHARE = 0.75  # of the largest score: those below it are not worth finding exactly


cpdef double polyhedral_cost(double size, double rows) noexcept nogil:
    """Of one block update over that many constraints, in float64 entries read from cache."""
    return 3000 + size * (12 * rows + min(rows, 4 * size) * (40 + 4 * size))


@cython.final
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
        return polyhedral_cost(term.size, (<Region*>term.own).m)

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
        face[0] = (<Region*>term.own).face
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        return term.size - (<Region*>term.own).rank

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        return keep_on_face(<Region*>term.own, dx)

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        return self.regions.block(<Region*>term.own, kink.place)

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        return self.regions.project(<Region*>term.own, x, work)

    def correct(self, Py_ssize_t[::1] starts, const Py_ssize_t[:, ::1] table, const double[::1] pulls,
                const double[::1] solution, const double[::1] weights, double lam, double share,
                double[::1] norms):
        """At one solution, reduce the gradient norms of terms that are zero by their best multipliers.

        Each line of `table` is a constrained term, the place of minus its gradient in `pulls` with its stride there,
        and its place in `solution` (0 if it has none). A norm may stay inexact below `share` of its threshold;
        if that and `lam` are both 0, as at the top of a path, it may if it is well below the largest.
        Returns the multipliers that are not zero, and their places given each term's `starts`.
        """
        cdef Py_ssize_t i, j, term, count = 0, widest = 1, capacity = 1
        cdef Region* region
        cdef const double* x
        cdef bint at_zero
        cdef double t, left, bound, top = 0, ceiling = SAFE_SHARE if share else 0, work = 0
        for i in range(table.shape[0]):
            region = self.regions.at + table[i, 0]
            widest, capacity = max(widest, region.size), capacity + region.size
        cdef double[::1] origin = np.zeros(widest), gradient = np.empty(widest), pull = np.empty(widest)
        cdef double[::1] values = np.empty(capacity)
        cdef Py_ssize_t[::1] places = np.empty(capacity, np.intp)
        with nogil:
            for i in range(table.shape[0]):
                term = table[i, 0]
                region, t = self.regions.at + term, lam * self.l1_ratio * weights[term]
                x = &solution[table[i, 3]] if table[i, 3] else &origin[0]
                at_zero = not table[i, 3] or short_dot(region.size, x, x) == 0
                bound = share * t if share or lam else TOP_SHARE * top * weights[term]
                if at_zero and norms[term] <= bound:
                    continue
                for j in range(region.size):
                    pull[j] = pulls[table[i, 1] + j * table[i, 2]]
                left = self.regions.reuse_polar(region, &pull[0], bound, ceiling * t) if at_zero else -1
                if left < 0:
                    for j in range(region.size):
                        gradient[j] = -pull[j]
                    left = self.block.violation(region, x, &gradient[0], t, lam * weights[term] - t, bound)
                if at_zero:
                    norms[term] = left
                    top = max(top, left / weights[term] if weights[term] > 0 else 0)
                # A network's cones are so many that the multipliers of the idle ones would outweigh the fit.
                for j in range(0 if region.flips and at_zero else region.n_held):
                    if region.mu[j] != 0 and count < capacity:
                        places[count], values[count] = starts[term] + region.held[j], region.mu[j]
                        if region.scales:
                            values[count] *= region.scales[region.held[j] % region.m]
                        count += 1
                poll_interrupt(&work, 1e4 + 10.0 * region.size * (region.m + region.size * region.size))
        return np.array(places[:count]), np.array(values[:count])
