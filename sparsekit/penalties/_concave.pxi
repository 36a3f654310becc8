# MCP and SCAD, as functions of a term's norm h.
# Uses: _regularizer.pxi, _block/spectrum.pxi, _block/update.pxi, _group_lasso.pxi
#
# The slope is the threshold t up to the *knee* at (gamma - span) t, falls linearly to 0 at gamma t, and stays 0.
# MCP has span = gamma, and SCAD has span = gamma - 1. On each of the three pieces the slope is intercept + rate * h, so
# the block update's equation for the new norm (see _block/update.pxi) becomes
#
#     psi(h) = sum_i v_i^2 / ((s_i + rate) h + intercept)^2 = 1.
#
# The update finds the piece and the norm at which it will end, and then is the group lasso's with the slope there.
# A term only ever moves downhill, to the nearest minimum. Leaping to a lower one would make the path depend on the
# order of the updates, and would let a term leave zero above its own lambda.

cimport cython
from libc.math cimport INFINITY, sqrt

from .._core.vector cimport short_dot

cdef double LAST_PIECE_STEP = 1e-9  # a relative step in the norm this small is the last; chosen by hand


# One linear piece of the slope, in units where the threshold is 1.
cdef struct SlopePiece:
    double intercept
    double rate


cdef double first_root(Py_ssize_t d, const double* s, const double* squares, SlopePiece piece, double start,
                       double end) noexcept nogil:
    """Return the first root of psi(h) = 1 from `start`, or `end` if none comes sooner. If psi(start) <= 1, it is that.

    As in `solve_norm`, 1 / sqrt(psi) is concave, so Newton's method never passes a root.
    """
    cdef double h = start
    cdef double psi, inverse, summand, step
    cdef double fall  # minus half of psi's derivative
    cdef Py_ssize_t i, _
    for _ in range(MOST_NORM_STEPS):
        psi = 0
        fall = 0
        for i in range(d):
            if squares[i] > 0:
                inverse = 1 / max((s[i] + piece.rate) * h + piece.intercept, s[i] * h)  # no slope is negative
                summand = squares[i] * inverse * inverse
                psi += summand
                fall += summand * (s[i] + piece.rate) * inverse
        if psi <= 1:
            break
        step = psi * (sqrt(psi) - 1) / fall
        if not (fall > 0 and h + step < end):
            return end
        h += step
        if d == 1 or step <= LAST_PIECE_STEP * h:  # with one eigenvalue the step is exact
            break
    return h


cdef inline bint is_majorised(const Term* term) noexcept nogil:
    """Return whether the term stands for the group lasso that touches its penalty, as it does after `majorise`."""
    return term.own != NULL


@cython.final
cdef class ConcaveNorm(Regularizer):
    """MCP or SCAD. A term's `own` is only a flag: see `is_majorised`."""

    cdef double gamma
    cdef double span

    def __init__(self, double l1_ratio, double gamma, double span):
        self.l1_ratio = l1_ratio
        self.is_convex = False
        self.gamma = gamma
        self.span = span

    cdef inline double slope(self, const Term* term, double norm) noexcept nogil:
        """Return the penalty's derivative in the norm, without the ridge."""
        return min(max((self.gamma * term.threshold - norm) / self.span, 0), term.threshold)

    cdef double rise(self, const Term* term, double norm, double growth) noexcept nogil:
        """Return the integral of the slope from `norm` to `norm + growth`."""
        # Places are measured from `norm`, so that a small growth is not lost in rounding.
        cdef double knee = (self.gamma - self.span) * term.threshold - norm
        cdef double flat = self.gamma * term.threshold - norm
        cdef double before_knee = min(growth, knee) - min(0, knee)
        cdef double start = min(max(0, knee), flat)
        cdef double stop = min(max(growth, knee), flat)
        return term.threshold * before_knee + (stop - start) * self.slope(term, norm + (start + stop) / 2)

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        Regularizer.set_lambda(self, term, lam)
        term.own = NULL

    cdef void majorise(self, Term* term, double norm) noexcept nogil:
        term.threshold = self.slope(term, norm)
        term.own = <void*>self

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        cdef double square = short_dot(term.size, x, x)
        if square == 0:
            return 0
        return self.rise(term, 0, sqrt(square)) + term.ridge * square / 2

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        if is_majorised(term):
            return norm_change(term.size, x, norm, dx, term.threshold, term.ridge)
        cdef double growth = square_growth(term.size, x, dx)
        if growth == 0:
            return 0
        cdef double new_norm = sqrt(max(norm * norm + growth, 0))
        return term.ridge * growth / 2 + self.rise(term, norm, growth / (norm + new_norm))

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        """Return the violation of the group lasso that has the same slope at x."""
        cdef double t = term.threshold
        cdef double square = short_dot(term.size, x, x)
        if square > 0 and not is_majorised(term):
            t = self.slope(term, sqrt(square))
        return norm_violation(term, t, x, gradient, scale)

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        return norm_stays_zero(term, gradient, margin)

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        """Make the group lasso's update, with the slope that the penalty has where the update will end."""
        cdef double t = term.threshold
        if t > 0 and not is_majorised(term):
            t = self.final_slope(term, spectrum, x, gradient, work)
        block_step(spectrum, x, gradient, t, term.ridge, dx, work)
        return 0

    cdef double final_slope(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                            double* work) noexcept nogil:
        """Return the slope at the nearest minimum of the block's model that lies downhill from x."""
        cdef Py_ssize_t i, k
        cdef Py_ssize_t d = spectrum.order
        cdef double* rotated_x = work
        cdef double* rotated_gradient = work + term.size
        cdef double* s = work + 2 * term.size
        cdef double* squares = work + 3 * term.size
        cdef double t = term.threshold
        cdef double v
        to_eigenbasis(spectrum, x, rotated_x)
        to_eigenbasis(spectrum, gradient, rotated_gradient)
        # From here on, v and the norms are in units of t.
        for i in range(d):
            s[i] = spectrum.values[i] + term.ridge
            squares[i] = 0
            for k in range(i * spectrum.copies, (i + 1) * spectrum.copies):
                v = (spectrum.values[i] * rotated_x[k] - rotated_gradient[k]) / t
                squares[i] += v * v
        cdef double h = sqrt(short_dot(term.size, x, x)) / t
        cdef double knee = self.gamma - self.span
        cdef SlopePiece constant = SlopePiece(intercept=1, rate=0)
        cdef SlopePiece falling = SlopePiece(intercept=self.gamma / self.span, rate=-1 / self.span)
        cdef SlopePiece flat = SlopePiece(intercept=0, rate=0)
        if h >= self.gamma and first_root(d, s, squares, flat, self.gamma, INFINITY) > self.gamma:
            return 0
        if h < knee and first_root(d, s, squares, constant, knee, INFINITY) == knee:
            return t
        h = min(max(h, knee), self.gamma)
        cdef double root = first_root(d, s, squares, falling, h, self.gamma)
        if root == h:  # the term shrinks, and there is at most one root below h
            root = first_root(d, s, squares, falling, knee, h)
        return self.slope(term, root * t)

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        if is_majorised(term) or norm == 0:
            return norm_curvature(term.threshold, term.ridge, norm)
        cdef double slope = self.slope(term, norm)
        cdef double along = term.ridge
        if norm > (self.gamma - self.span) * term.threshold and slope > 0:  # the slope is falling
            along -= 1 / self.span
        return Curvature(along=along, across=term.ridge + slope / norm)
