# The questions that the solver asks. It knows no formula of its own.

cdef class Regularizer(Arena):
    """A penalty on each term, with its constraints. `x` is a term's coefficients, and `norm` their Euclidean norm.

    A *face* is a set of coefficients on which a term is smooth. The defaults suit a term whose only kink is at zero.
    """

    cdef int adopt(self, Term* term) except -1:
        """Meet a term that joins the working set."""
        return 0

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        term.threshold, term.ridge = lam * term.weight * self.l1_ratio, lam * term.weight * (1 - self.l1_ratio)

    cdef void majorise(self, Term* term, double norm) noexcept nogil:
        """Until the next `set_lambda`, stand for a convex bound above the penalty that touches it at this norm."""

    def hold_zeros(self, x):
        """Keep at zero each coefficient that is zero in x and has a kink of its own there, or for None, none.

        x has an entry for each coefficient of the terms adopted so far. Whole terms are held by leaving them out.
        """

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        """The penalty."""

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        """In the value, from x to x + dx, in a form that does not cancel."""

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        """How far minus the loss's gradient is from the subdifferential at x, over `scale`; infinite if it is NaN."""

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        """Whether zero would be optimal even if the penalty were weaker by that share."""

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        """The block update: a dx at or near a minimum of gradient'dx + dx'H dx / 2 + value(x + dx).

        `work` holds four vectors of the term's size. Returns any work beyond a plain update's, in entries read.
        """

    cdef bint estimates_violation(self, const Term* term, double norm) noexcept nogil:
        """Whether `violation` costs as much as `update`, and `removed_violation` may stand in for it in a sweep."""
        return False

    cdef double removed_violation(self, const Term* term, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil:
        """About the violation that the last `update` removed."""

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        """On the term's face. At zero, that of the ridge."""

    cdef void add_slope(self, const Term* term, const double* x, double norm, double* out) noexcept nogil:
        """Add the gradient on the term's face."""
        cdef double stiffness = self.curvature(term, norm).across
        cdef Py_ssize_t k
        for k in range(term.size):
            out[k] += stiffness * x[k]

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        """Along x + length * dx. A term meets zero where it is at right angles to x."""
        cdef double approach = -short_dot(term.size, x, dx)
        return Kink(norm * norm / approach if approach > 0 and term.threshold > 0 else INFINITY, -1)

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """Cut short a step of that length, which would pass the kink."""
        cdef Py_ssize_t k
        for k in range(term.size):
            dx[k] = -x[k] if kink.place < 0 else dx[k] * (kink.length / length)
            if fabs(x[k] + dx[k]) < 1e-14 * fabs(x[k]):
                dx[k] = -x[k]

    # The rest are asked only of terms that have faces.

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        """Get ready for `keep_on_face`, and write a number that tells the face of x from the others."""

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        """An estimate will do."""

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        """Remove from dx what would leave the face. Returns whether there was any."""

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        """Note that the term has moved to a kink other than zero."""

    cdef void limit_guess(self, const Term* term, const double* last, double* x) noexcept nogil:
        """Pull back a guess x that was extrapolated through a kink, from the solution `last`."""

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        """Move x to where the penalty is finite."""
