# The questions that the solver asks of a penalty. The solver knows no formula of its own.
# Uses: nothing

import numpy as np

from libc.math cimport INFINITY, NAN, fabs
from libc.stdint cimport uint64_t

from .._core.buffers cimport Arena
from .._core.vector cimport short_dot

# A step that leaves less than this share of a coefficient has reached zero, but for rounding. Chosen by hand.
cdef double CANCELLED = 1e-14

cdef enum:
    ZERO_KINK = -1  # the `place` of the kink at which a whole term is zero

# The columns of the table that `Regularizer.find_multipliers` takes, which has a row for each constrained term.
cdef enum:
    TERM_INDEX = 0
    DESCENT_PLACE = 1   # the place of the term's first coefficient in one solution's (p, K) descents, flattened
    DESCENT_STRIDE = 2  # the distance between its coefficients there
    SOLUTION_PLACE = 3  # the place of its first coefficient in a solution, or 0 if it is not in the working set


cdef inline uint64_t extend_face_name(uint64_t name, bint flag) noexcept nogil:
    """Return the hash of a sequence of flags, given the last and the hash of the others. The multiplier is Knuth's."""
    return name * 6364136223846793005ULL + flag


cdef class Regularizer(Arena):
    """A penalty on each term, with its constraints. `x` is a term's coefficients, and `norm` their Euclidean norm.

    A subclass sets `l1_ratio` and `is_convex`, and must implement the six methods that `require_complete` lists. The
    others suit a term whose only kink is at zero. A *face* is a set of coefficients on which a term is smooth.
    """

    def require_complete(self):
        """Raise a TypeError if this object's class lacks a required method. Some of them could raise none later."""
        missing = []
        if <void*>self.value == <void*>Regularizer.value:
            missing.append("value")
        if <void*>self.change == <void*>Regularizer.change:
            missing.append("change")
        if <void*>self.violation == <void*>Regularizer.violation:
            missing.append("violation")
        if <void*>self.stays_zero == <void*>Regularizer.stays_zero:
            missing.append("stays_zero")
        if <void*>self.update == <void*>Regularizer.update:
            missing.append("update")
        if <void*>self.curvature == <void*>Regularizer.curvature:
            missing.append("curvature")
        if missing:
            raise TypeError(f"{type(self).__name__} must implement these cdef methods: {', '.join(missing)}")

    # Every penalty implements these.

    cdef double value(self, const Term* term, const double* x) noexcept nogil:
        """Return the penalty on a term, with its ridge."""
        return NAN

    cdef double change(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        """Return value(x + dx) - value(x), computed in a form that does not cancel."""
        return NAN

    cdef double violation(self, const Term* term, const double* x, const double* gradient,
                          double scale) except -1 nogil:
        """Return the distance from minus the loss's gradient to the subdifferential at x, divided by `scale`.

        This is the certificate, so it must be infinite and not NaN if the gradient is NaN.
        """
        raise NotImplementedError("a Regularizer must implement violation")

    cdef int stays_zero(self, const Term* term, const double* gradient, double margin) except -1 nogil:
        """Return whether zero would be optimal even if the penalty were weaker by the share `margin`."""
        raise NotImplementedError("a Regularizer must implement stays_zero")

    cdef double update(self, const Term* term, const Spectrum* spectrum, const double* x, const double* gradient,
                       double* dx, double* work) except -1 nogil:
        """Make the block update: set dx at or near a minimum of gradient'dx + dx'H dx / 2 + value(x + dx).

        `work` holds four vectors of the term's size. Return any work beyond a plain update's, in entries read.
        """
        raise NotImplementedError("a Regularizer must implement update")

    cdef Curvature curvature(self, const Term* term, double norm) noexcept nogil:
        """Return the penalty's Hessian on the term's face. At zero, return that of the ridge."""
        return Curvature(NAN, NAN)

    # These have defaults.

    cdef int adopt(self, Term* term) except -1:
        """Prepare for a term that joins the working set, and set its `has_faces` and `own` if need be."""
        return 0

    cdef void set_lambda(self, Term* term, double lam) noexcept nogil:
        """Set the term's `threshold` and `ridge` for this lambda."""
        term.threshold = lam * term.weight * self.l1_ratio
        term.ridge = lam * term.weight * (1 - self.l1_ratio)

    cdef void majorise(self, Term* term, double norm) noexcept nogil:
        """Until the next `set_lambda`, stand for a convex bound above the penalty that touches it at this norm."""

    cdef bint estimates_violation(self, const Term* term, double norm) noexcept nogil:
        """Return whether a sweep should use `removed_violation`, because `violation` costs as much as `update`."""
        return False

    cdef double removed_violation(self, const Term* term, const Spectrum* spectrum, const double* x,
                                  const double* dx) except -1 nogil:
        """Return an estimate of the violation that the last `update` removed."""
        raise NotImplementedError("a Regularizer that estimates violations must implement removed_violation")

    cdef void add_slope(self, const Term* term, const double* x, double norm, double* out) noexcept nogil:
        """Add to `out` the penalty's gradient on the term's face. The default suits any function of the norm."""
        cdef double stiffness = self.curvature(term, norm).across
        cdef Py_ssize_t k
        for k in range(term.size):
            out[k] += stiffness * x[k]

    cdef Kink first_kink(self, const Term* term, const double* x, double norm, const double* dx) noexcept nogil:
        """Return the first kink along x + length * dx. A term meets zero where it is at right angles to x."""
        cdef double approach = -short_dot(term.size, x, dx)
        if approach > 0 and term.threshold > 0:
            return Kink(norm * norm / approach, ZERO_KINK)
        return Kink(INFINITY, ZERO_KINK)

    cdef void stop_at(self, const Term* term, Kink kink, const double* x, double length, double* dx) noexcept nogil:
        """Cut short the step dx, which has that length along its line and would pass the kink."""
        cdef Py_ssize_t k
        for k in range(term.size):
            if kink.place == ZERO_KINK:
                dx[k] = -x[k]
            else:
                dx[k] *= kink.length / length
            if fabs(x[k] + dx[k]) < CANCELLED * fabs(x[k]):
                dx[k] = -x[k]

    def hold_zeros(self, x):
        """Keep at zero each coefficient that is zero in x and has a kink of its own there. None frees them all.

        x has an entry for each coefficient of the terms adopted so far. Whole terms are held by leaving them out.
        """

    # These are asked only of terms that have faces.

    cdef int find_face(self, const Term* term, const double* x, uint64_t* face) except -1 nogil:
        """Get ready for `keep_on_face`, and write a number that tells the face of x from the others."""
        raise NotImplementedError("a Regularizer whose terms have faces must implement find_face")

    cdef Py_ssize_t face_dimension(self, const Term* term, const double* x) noexcept nogil:
        """Return the dimension of the face of x. An estimate will do."""
        return term.size

    cdef bint keep_on_face(self, const Term* term, const double* x, double* dx) noexcept nogil:
        """Remove from dx what would leave the face of x, and return whether there may have been any."""
        return False

    cdef int join_face(self, const Term* term, Kink kink) except -1 nogil:
        """Note that the term has moved to a kink other than zero."""
        return 0

    cdef void limit_guess(self, const Term* term, const double* last, double* x) noexcept nogil:
        """Move back a guess x that was extrapolated from the solution `last` through a kink."""

    cdef int make_feasible(self, const Term* term, double* x, double* work) except -1 nogil:
        """Move x to where the penalty is finite. `work` holds a vector of the term's size."""
        raise NotImplementedError("a Regularizer whose terms have faces must implement make_feasible")

    # This is asked only if the fit has constraints.

    def find_multipliers(self, starts, table, descents, solutions, weights, lambdas, share, norms):
        """Find the constraints' multipliers at L solutions, and reduce by them the `norms` of the terms that are zero.

        `descents` is minus the loss's gradient, with shape (p, L * K), and `norms` has shape (L, terms). The columns
        of `table` are named at the top of this file. `starts` has the place of each term's first multiplier.

        A norm may stay inexact below `share` of its threshold. If that and lambda are both 0, as at the top of a
        path, it may if it is well below the largest.

        Return, for each solution, the sorted places and the values of the multipliers that are not zero.
        """
        raise NotImplementedError("a Regularizer that takes constraints must implement correct")


def term_curvatures(Regularizer regularizer, const Py_ssize_t[::1] terms, const Py_ssize_t[::1] sizes,
                    const double[::1] weights, const double[::1] lambdas, const double[:, ::1] norms):
    """Return each `Curvature`, with shape (L, terms, 2), given the terms' norms and a regularizer that no fit uses."""
    result = np.empty((lambdas.shape[0], terms.shape[0], 2))
    cdef double[:, :, ::1] out = result
    cdef Py_ssize_t i, row
    cdef Term term
    cdef Curvature curvature
    for i in range(terms.shape[0]):
        term = Term(index=terms[i], size=sizes[i], weight=weights[i], threshold=0, ridge=0, has_faces=False, own=NULL)
        regularizer.adopt(&term)
        for row in range(lambdas.shape[0]):
            regularizer.set_lambda(&term, lambdas[row])
            curvature = regularizer.curvature(&term, norms[row, i])
            out[row, i, 0] = curvature.along
            out[row, i, 1] = curvature.across
    return result
