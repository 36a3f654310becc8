# The scores of the sparse group lasso: the lambda below which each term leaves zero.
# Uses: _sparse/formula.pxi
#
# Let a_k be the absolute value of a coefficient's gradient, or 0 if a bound at zero stops it moving downhill. With the
# strengths w_k for the coefficients and t for the group, zero is optimal while
#
#     || max(a - lam w, 0) || <= lam t.
#
# The left side less the right is convex and falls with lam, so from a lower bound Newton's iterates rise to its root.

import numpy as np

from libc.math cimport fabs, sqrt

from sparsekit._core.buffers cimport zero
from sparsekit._core.vector cimport short_dot

# These were chosen by hand.
cdef enum:
    MOST_SCORE_STEPS = 50  # about four are taken
cdef double LAST_SCORE_STEP = 1e-8    # a relative step this small leaves an error of about its square
cdef double LEAST_DERIVATIVE = 1e-300  # this keeps a gradient of zero from giving 0 / 0


cdef inline void bound_scores(Py_ssize_t size, Py_ssize_t count, const double* gradients, const double* weights,
                              double t, double* lam, double* squares) noexcept nogil:
    """Set `lam` to the larger of two lower bounds: from each coefficient alone, and from the triangle inequality."""
    cdef const double* row
    cdef double factor
    cdef Py_ssize_t c, k
    zero(count, lam)
    zero(count, squares)
    for k in range(size):
        row = gradients + k * count
        factor = 1 / (weights[k] + t) if weights[k] + t > 0 else 0
        for c in range(count):
            lam[c] = max(lam[c], factor * row[c])
            squares[c] += row[c] * row[c]
    factor = 1 / (t + sqrt(short_dot(size, weights, weights))) if t > 0 else 0
    for c in range(count):
        lam[c] = max(factor * sqrt(squares[c]), lam[c])  # in this order, NaN comes through


cdef void solve_scores(Py_ssize_t size, Py_ssize_t count, const double* gradients, const double* weights, double t,
                       double* lam, double* work) noexcept nogil:
    """Set `lam` to one term's scores for `count` gradients, which are solved side by side so that the loops vectorise.

    `gradients` holds the a_k, with shape (size, count), and `work` holds 2 * count numbers. A coefficient that has no
    strength at all is left out, since it is never held at zero.
    """
    cdef double* squares = work
    cdef double* slopes = work + count
    cdef double* overshoots = slopes  # by how much each step exceeded one that would be the last
    cdef const double* row
    cdef double excess, weight, norm, step, worst
    cdef Py_ssize_t c, k, _
    bound_scores(size, count, gradients, weights, t, lam, squares)
    if size == 1 or not t > 0:  # the bound from each coefficient alone is exact
        return
    for _ in range(MOST_SCORE_STEPS):
        zero(2 * count, work)
        for k in range(size):
            row = gradients + k * count
            weight = weights[k]
            for c in range(count):
                excess = row[c] - lam[c] * weight
                excess = (excess + fabs(excess)) / 2
                squares[c] += excess * excess
                slopes[c] += excess * weight
        for c in range(count):
            norm = sqrt(squares[c])
            step = norm * (norm - lam[c] * t) / (slopes[c] + t * norm + LEAST_DERIVATIVE)
            overshoots[c] = step - LAST_SCORE_STEP * lam[c]
            lam[c] += step
        worst = 0
        for c in range(count):
            worst = max(worst, overshoots[c])
        if worst == 0:
            break


def entry_lambdas(const double[:, ::1] product, const Py_ssize_t[::1] sizes, const double[::1] centres,
                  const double[::1] factors, const double[::1] rounding, Py_ssize_t K, Py_ssize_t split,
                  const double[::1] group_strengths, const double[:, ::1] table):
    """Return the lambda below which each term leaves zero, with shape (L, terms).

    The first arguments are those of `term_norms`. `table` has a column for each row of the product.
    """
    cdef Py_ssize_t g, j, k, c, size
    cdef Py_ssize_t responses = K // split  # in one term
    cdef Py_ssize_t count = product.shape[1] // responses  # each group has a gradient for each lambda and term
    cdef Py_ssize_t widest = np.max(sizes, initial=1) * responses
    result = np.empty((count // split, sizes.shape[0] * split))
    cdef double[:, ::1] out = result
    cdef double[:, ::1] gradients = np.empty((widest, count))
    cdef double[:, ::1] work = np.empty((3, count))
    cdef double[::1] weights = np.empty(widest)
    cdef double* scores = &work[0, 0]
    cdef double* row
    cdef double descent, falling_factor, rising_factor, centre
    cdef Py_ssize_t first = 0
    with nogil:
        for g in range(sizes.shape[0]):
            size = 0
            for j in range(first, first + sizes[g]):
                falling_factor = factors[j] if table[LOWER_ROW, j] < 0 else 0
                rising_factor = factors[j] if table[UPPER_ROW, j] > 0 else 0
                centre = centres[j]
                for k in range(responses):
                    row = &gradients[size, 0]
                    weights[size] = table[STRENGTH_ROW, j]
                    size += 1
                    for c in range(count):
                        descent = product[j, c * responses + k] - centre * rounding[c * responses + k]
                        row[c] = (rising_factor * (fabs(descent) + descent)
                                  + falling_factor * (fabs(descent) - descent)) / 2
            solve_scores(size, count, &gradients[0, 0], &weights[0], group_strengths[g], scores, &work[1, 0])
            for c in range(count // split):
                for k in range(split):
                    out[c, g * split + k] = scores[c * split + k]
            first += sizes[g]
    return result
