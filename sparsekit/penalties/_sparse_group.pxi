# The sparse group lasso, with bounds on each coefficient.

cdef enum:
    NEWTON_STEPS = 50  # for a score; about four are taken


cdef void find_entries(Py_ssize_t size, Py_ssize_t count, const double* pulls, const double* weights, double t,
                       double* lam, double* work) noexcept nogil:
    """The least lam at which a term's pulls, each shrunk by lam * weight, have a norm of at most lam * t.

    `pulls` has a row of `count` absolute values for each coefficient: they are solved side by side, in vectors.
    A pull that nothing resists is left out, since its coefficient is never held at zero.
    """
    cdef double* squares = work
    cdef double* slopes = work + count
    cdef const double* row
    cdef double left, step, factor, unsettled
    cdef Py_ssize_t c, k, _
    zero(count, lam)
    zero(count, squares)
    for k in range(size):
        row, factor = pulls + k * count, 1 / (weights[k] + t) if weights[k] + t > 0 else 0
        for c in range(count):
            lam[c], squares[c] = max(lam[c], factor * row[c]), squares[c] + row[c] * row[c]
    factor = 1 / (t + sqrt(short_dot(size, weights, weights))) if t > 0 else 0
    for c in range(count):
        lam[c] = max(factor * sqrt(squares[c]), lam[c])  # in this order, NaN comes through
    # Both of those are lower bounds. The norm's excess is convex and falling, so Newton's iterates rise to its root.
    for _ in range(NEWTON_STEPS if t > 0 and size > 1 else 0):
        zero(2 * count, work)
        for k in range(size):
            row, factor = pulls + k * count, weights[k]
            for c in range(count):
                left = row[c] - lam[c] * factor
                left = (left + fabs(left)) / 2
                squares[c], slopes[c] = squares[c] + left * left, slopes[c] + left * factor
        for c in range(count):
            left = sqrt(squares[c])
            step = left * (left - lam[c] * t) / (slopes[c] + t * left + 1e-300)
            lam[c], slopes[c] = lam[c] + step, step - 1e-8 * lam[c]
        unsettled = 0
        for c in range(count):
            unsettled = max(unsettled, slopes[c])
        if unsettled == 0:
            break


def entry_lambdas(const double[:, ::1] product, const Py_ssize_t[::1] sizes, const double[::1] centres,
                  const double[::1] factors, const double[::1] rounding, Py_ssize_t K, Py_ssize_t split,
                  const double[::1] group_strengths, const double[:, ::1] table):
    """The lambda below which each term leaves zero, with shape (L, terms). The first arguments are `term_norms`'s.

    `table` has a column for each row of the product: the strength of its absolute value, and its two bounds.
    """
    cdef Py_ssize_t g, j, k, c, size, first = 0, together = K // split, count = product.shape[1] // together
    cdef Py_ssize_t widest = np.max(sizes, initial=1) * together
    result = np.empty((count // split, sizes.shape[0] * split))
    cdef double[:, ::1] out = result, pulls = np.empty((widest, count)), work = np.empty((3, count))
    cdef double[::1] weights = np.empty(widest)
    cdef double pull, falls, rises, centre
    cdef double* row
    with nogil:
        for g in range(sizes.shape[0]):
            size = 0
            for j in range(first, first + sizes[g]):
                falls, rises, centre = factors[j] * (table[1, j] < 0), factors[j] * (table[2, j] > 0), centres[j]
                for k in range(together):
                    row, weights[size], size = &pulls[size, 0], table[0, j], size + 1
                    for c in range(count):
                        pull = product[j, c * together + k] - centre * rounding[c * together + k]
                        row[c] = (rises * (fabs(pull) + pull) + falls * (fabs(pull) - pull)) / 2
            find_entries(size, count, &pulls[0, 0], &weights[0], group_strengths[g], &work[0, 0], &work[1, 0])
            for c in range(count // split):
                for k in range(split):
                    out[c, g * split + k] = work[0, c * split + k]
            first += sizes[g]
    return result


@cython.final
cdef class SparseGroupNorm(GroupNorm):
    """A term with faces has in `own` the number of coordinates before its own. The others are plain group norms.

    `table` has a column for each column of X, group by group: its strength, its two bounds, and its units.
    """

    cdef double mix, lam
    cdef const double[:, ::1] table
    cdef const Py_ssize_t[::1] starts
    cdef Py_ssize_t split, n_coordinates
    cdef Coordinate* coordinates  # of every adopted term, in order
    cdef SparseBlock block

    def __init__(self, double l1_ratio, double mix, table, starts, Py_ssize_t split):
        self.l1_ratio, self.mix, self.table, self.starts, self.split = l1_ratio, mix, table, starts, split
        self.block, self.is_convex = SparseBlock(), True

    cdef int adopt(self, Term* term) except -1:
        cdef Py_ssize_t k, j, together, group = term.index // self.split, first = self.n_coordinates
        cdef Coordinate* at
        self.n_coordinates += term.size
        self.reserve(&self.coordinates, self.n_coordinates, sizeof(Coordinate))
        term.own = <void*>first
        if term.index < 0:
            return 0
        together = term.size // (self.starts[group + 1] - self.starts[group])
        for k in range(term.size):
            at, j = self.coordinates + first + k, self.starts[group] + k // together
            at.weight = self.table[0, j]
            at.floor = at.lower = self.table[1, j] / self.table[3, j]
            at.ceiling = at.upper = self.table[2, j] / self.table[3, j]
            term.has_faces |= (at.weight > 0 and (term.size > 1 or term.weight == 0)
                               or at.lower > -INFINITY or at.upper < INFINITY)
        self.has_faces |= term.has_faces
        return 0

    def hold_zeros(self, const double[::1] x):
        cdef Py_ssize_t k
        cdef Coordinate* at
        for k in range(self.n_coordinates):
            at = self.coordinates + k
            held = x is not None and x[k] == 0 and at.weight > 0
            at.lower, at.upper = 0 if held else at.floor, 0 if held else at.ceiling

    cdef inline Mixture mixture(self, const Term* term) noexcept nogil:
        cdef double t = self.lam * self.l1_ratio * (1 - self.mix) * term.weight
        return Mixture(term.size, t, self.lam, term.ridge, self.coordinates + <Py_ssize_t>term.own)

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        """A term of weight 0 has no threshold: its faces alone hold it at zero."""
        self.lam, term.ridge = lam, lam * term.weight * (1 - self.l1_ratio)
        cdef Mixture mixture = self.mixture(term)
        cdef double least = mixture.at[0].weight
        cdef Py_ssize_t k
        for k in range(1, term.size):
            least = min(least, mixture.at[k].weight)
        term.threshold = mixture.t + mixture.l1 * least if term.weight > 0 else 0

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef double square = short_dot(term.size, x, x)
        return mixture.t * sqrt(square) + term.ridge * square / 2 + weighted_length(&mixture, x) if square != 0 else 0

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        return mixture_change(&mixture, x, norm, dx)

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        if not term.has_faces:
            return GroupNorm.violation(self, term, x, gradient, scale)
        cdef Mixture mixture = self.mixture(term)
        cdef double miss = mixture_violation(&mixture, x, gradient)
        return INFINITY if isnan(miss) else max(miss, 0) / scale

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        if not term.has_faces:
            return GroupNorm.stays_zero(self, term, gradient, margin)
        cdef Mixture mixture = self.mixture(term)
        cdef double square = 0, miss, near = (1 - margin) * mixture.t
        cdef Py_ssize_t k
        for k in range(term.size):
            miss = unbalanced(mixture.at + k, (1 - margin) * mixture.l1, 0, -gradient[k])
            square += miss * miss
        return term.threshold > 0 and square <= near * near

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        if not term.has_faces:
            return GroupNorm.update(self, term, spectrum, x, gradient, dx, work)
        return self.block.step(self.mixture(term), spectrum, x, gradient, dx)

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        if not term.has_faces:
            return GroupNorm.curvature(self, term, norm)
        return Curvature(term.ridge, term.ridge + (self.mixture(term).t / norm if norm > 0 else 0))

    cdef void add_slope(self, const Term* term, const double* x, double norm, double* out) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef double stiffness = term.ridge + mixture.t / norm
        cdef Py_ssize_t k
        for k in range(term.size):
            out[k] += stiffness * x[k] + (copysign(mixture.l1 * mixture.at[k].weight, x[k]) if x[k] != 0 else 0)

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        cdef Kink kink = GroupNorm.first_kink(self, term, x, norm, dx)
        if not term.has_faces:
            return kink
        cdef Mixture mixture = self.mixture(term)
        cdef Kink own = coordinate_kink(&mixture, x, dx)
        return own if own.length < kink.length else kink

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """Each coefficient stops at its own kink, and the others go on."""
        cdef Mixture mixture = self.mixture(term)
        cdef Py_ssize_t k
        cdef double target
        for k in range(term.size):
            target = x[k] + dx[k] * (1 + 1e-12 * (k == kink.place)) if kink.place >= 0 else 0
            dx[k] = short_of_kinks(mixture.at + k, mixture.l1, x[k], target) - x[k]

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef Py_ssize_t k
        face[0] = 0
        for k in range(term.size):
            face[0] = face[0] * 6364136223846793005ULL + moves_freely(mixture.at + k, mixture.l1, x[k])
        return 0

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef Py_ssize_t k, count = 0
        for k in range(term.size):
            count += moves_freely(mixture.at + k, mixture.l1, x[k])
        return count

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef Py_ssize_t k
        cdef bint leaves = False
        for k in range(term.size):
            if dx[k] != 0 and not moves_freely(mixture.at + k, mixture.l1, x[k]):
                dx[k], leaves = 0, True
        return leaves

    cdef void limit_guess(self, const Term* term, const double* last, double* x) noexcept nogil:
        cdef Mixture mixture = self.mixture(term)
        cdef Py_ssize_t k
        for k in range(term.size):
            x[k] = short_of_kinks(mixture.at + k, mixture.l1, last[k], x[k])

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        cdef const Coordinate* at = self.mixture(term).at
        cdef Py_ssize_t k
        for k in range(term.size):
            x[k] = min(max(x[k], at[k].lower), at[k].upper)
        return 0

    def correct(self, starts, table, pulls, solutions, weights, lambdas, double share, norms):
        """As for the constrained group lasso. `norms` allow for the bounds already, so this only finds multipliers."""
        return [self.multipliers(starts, table, own.ravel(), solution, weights, lam)
                for own, solution, lam in zip(np.hsplit(pulls, len(lambdas)), solutions, lambdas)]

    cdef tuple multipliers(self, const Py_ssize_t[::1] starts, const Py_ssize_t[:, ::1] table, const double[::1] pulls,
                           const double[::1] solution, const double[::1] weights, double lam):
        cdef Py_ssize_t i, j, k, term, first, width, together, count = 0
        cdef Py_ssize_t[::1] places = np.empty(starts[starts.shape[0] - 1], np.intp)
        cdef double[::1] values = np.empty(places.shape[0])
        cdef double square, stiffness, x, pull
        cdef Coordinate bounded, unbounded = Coordinate(0, 0, 0, -INFINITY, INFINITY, 0, 0)
        for i in range(table.shape[0]):
            term, first = table[i, 0], self.starts[table[i, 0] // self.split]
            width = self.starts[term // self.split + 1] - first
            together = (starts[term + 1] - starts[term]) // width
            square = short_dot(width * together, &solution[table[i, 3]], &solution[table[i, 3]]) if table[i, 3] else 0
            stiffness = lam * weights[term] * (
                1 - self.l1_ratio + self.l1_ratio * (1 - self.mix) / sqrt(square)) if square > 0 else 0
            for k in range(together):
                for j in range(width):
                    x = solution[table[i, 3] + j * together + k] if square > 0 else 0
                    pull = pulls[table[i, 1] + (j * together + k) * table[i, 2]] - stiffness * x
                    bounded.weight = unbounded.weight = self.table[0, first + j]
                    bounded.lower = self.table[1, first + j] / self.table[3, first + j]
                    bounded.upper = self.table[2, first + j] / self.table[3, first + j]
                    pull = unbalanced(&unbounded, lam, x, pull) - unbalanced(&bounded, lam, x, pull)
                    if pull != 0:
                        places[count], values[count] = starts[term] + k * width + j, pull / self.table[3, first + j]
                        count += 1
        return np.array(places[:count]), np.array(values[:count])
