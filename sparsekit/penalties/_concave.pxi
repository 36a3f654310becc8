# MCP and SCAD. In a term's norm h, the slope is the threshold t up to (gamma - span) t, and falls to 0 at gamma t.
#
# A term only ever moves downhill, to the nearest minimum. Leaping to a lower one would make the path depend on the
# order of the updates, and would let a term leave zero above its own lambda.

cdef double level_root(Py_ssize_t d, const double* s, const double* squares, double rate, double t, double h,
                       double end) noexcept nogil:
    """The first root, from h up to `end`, of sum squares / ((s + rate) h + t)^2 = 1. It is h if the sum is at most 1.

    As in `solve_norm`, the sum's inverse root is concave, so Newton's method never passes a root.
    """
    cdef double level, slope, inverse, term, change
    cdef Py_ssize_t i, _
    for _ in range(100):
        level = slope = 0
        for i in range(d):
            if squares[i] > 0:
                inverse = 1 / max((s[i] + rate) * h + t, s[i] * h)
                term = squares[i] * inverse * inverse
                level, slope = level + term, slope + term * (s[i] + rate) * inverse
        if level <= 1:
            break
        change = level * (sqrt(level) - 1) / slope
        if not (slope > 0 and h + change < end):
            return end
        h += change
        if d == 1 or change <= 1e-9 * h:
            break
    return h


@cython.final
cdef class ConcaveNorm(GroupNorm):
    """While a term's `own` is set, it is the group lasso that touches the penalty where it was `majorised`."""

    cdef double gamma, span

    def __init__(self, double l1_ratio, double gamma, double span):
        self.l1_ratio, self.gamma, self.span = l1_ratio, gamma, span

    cdef inline double slope(self, const Term* term, double norm) noexcept nogil:
        return min(max((self.gamma * term.threshold - norm) / self.span, 0), term.threshold)

    cdef double rise(self, const Term* term, double norm, double growth) noexcept nogil:
        """The integral of the slope, from the norm over that growth."""
        cdef double knee = (self.gamma - self.span) * term.threshold - norm, flat = self.gamma * term.threshold - norm
        cdef double start = min(max(0, knee), flat), stop = min(max(growth, knee), flat)
        return (term.threshold * (min(growth, knee) - min(0, knee))
                + (stop - start) * self.slope(term, norm + (start + stop) / 2))

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        GroupNorm.set_lambda(self, term, lam)
        term.own = NULL

    cdef void majorise(self, Term* term, double norm) noexcept nogil:
        term.threshold, term.own = self.slope(term, norm), <void*>self

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef double square = short_dot(term.size, x, x)
        return self.rise(term, 0, sqrt(square)) + term.ridge * square / 2 if square != 0 else 0

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        if term.own:
            return GroupNorm.change(self, term, x, norm, dx)
        cdef double growth = square_growth(term.size, x, dx)
        if growth == 0:
            return 0
        return term.ridge * growth / 2 + self.rise(term, norm, growth / (norm + sqrt(max(norm * norm + growth, 0))))

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        cdef Term tangent = term[0]
        cdef double square = short_dot(term.size, x, x)
        if square > 0 and not term.own:
            tangent.threshold = self.slope(term, sqrt(square))
        return GroupNorm.violation(self, &tangent, x, gradient, scale)

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        """The group lasso's update, at the slope where it will end."""
        cdef double t = term.threshold
        if t > 0 and not term.own:
            t = self.final_slope(term, spectrum, x, gradient, work)
        block_step(spectrum, x, gradient, t, term.ridge, dx, work)
        return 0

    cdef double final_slope(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                            double* work) noexcept nogil:
        cdef Py_ssize_t i, k, d = spectrum.order, size = term.size
        cdef double* s = work + 2 * size
        cdef double* squares = work + 3 * size
        cdef double t = term.threshold, h = sqrt(short_dot(size, x, x)) / t, knee = self.gamma - self.span
        cdef double v, root
        to_eigenbasis(spectrum, x, work)
        to_eigenbasis(spectrum, gradient, work + size)
        for i in range(d):  # in units of t
            s[i], squares[i] = spectrum.values[i] + term.ridge, 0
            for k in range(i * spectrum.copies, (i + 1) * spectrum.copies):
                v = (spectrum.values[i] * work[k] - work[size + k]) / t
                squares[i] += v * v
        if h >= self.gamma and level_root(d, s, squares, 0, 0, self.gamma, INFINITY) > self.gamma:
            return 0
        if h < knee and level_root(d, s, squares, 0, 1, knee, INFINITY) == knee:
            return t
        h = min(max(h, knee), self.gamma)
        root = level_root(d, s, squares, -1 / self.span, self.gamma / self.span, h, self.gamma)
        if root == h:  # the term shrinks, and there is at most one root below h
            root = level_root(d, s, squares, -1 / self.span, self.gamma / self.span, knee, h)
        return self.slope(term, root * t)

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        if term.own or norm == 0:
            return GroupNorm.curvature(self, term, norm)
        cdef double slope = self.slope(term, norm)
        cdef bint falls = (self.gamma - self.span) * term.threshold < norm and slope > 0
        return Curvature(term.ridge - (1 / self.span if falls else 0), term.ridge + slope / norm)
