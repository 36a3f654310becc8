# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Three ways to minimise sum(s x^2) / 2 - v'x + t ||x||, a block's problem in its eigenbasis."""

import numpy as np

from libc.math cimport fabs, sqrt

from sparsekit.penalties._compiled cimport solve_norm

# These two are as in `solve_norm`.
cdef double TOLERANCE = 1e-8
cdef double PSI_ROUNDING = 1e-15

cdef enum:
    MOST_NEWTON_STEPS = 1000
    MOST_FISTA_STEPS = 100_000

ctypedef void (*Method)(Py_ssize_t d, const double* s, const double* v, double t, double* x,
                        double* work) noexcept nogil


cdef inline void from_norm(Py_ssize_t d, const double* s, const double* v, double t, double h,
                           double* x) noexcept nogil:
    """Set x to the solution, given its norm h."""
    cdef Py_ssize_t i
    for i in range(d):
        x[i] = v[i] * h / (s[i] * h + t)


cdef void newton_abs(Py_ssize_t d, const double* s, const double* v, double t, double* x, double* work) noexcept nogil:
    """Use sparsekit's method: Newton's, from an adaptive bisection start."""
    cdef Py_ssize_t i
    for i in range(d):
        work[i] = v[i] * v[i]
    from_norm(d, s, v, t, solve_norm(d, s, work, t, 0), x)


cdef void plain_newton(Py_ssize_t d, const double* s, const double* v, double t, double* x,
                       double* work) noexcept nogil:
    """Run Newton's method from 0 on psi(h) = sum v^2 / (s h + t)^2 = 1, with the stopping rule of `solve_norm`."""
    cdef double h = 0
    cdef double psi, fall, inverse, summand, step
    cdef Py_ssize_t i, _
    for i in range(d):
        work[i] = v[i] * v[i]
    for _ in range(MOST_NEWTON_STEPS):
        psi = 0
        fall = 0
        for i in range(d):
            inverse = 1 / (s[i] * h + t)
            summand = work[i] * inverse * inverse
            psi += summand
            fall += summand * s[i] * inverse
        step = (psi - 1) / (2 * fall)
        h += step
        if not (fabs(psi - 1) > PSI_ROUNDING and fabs(step) > TOLERANCE * h):
            break
    from_norm(d, s, v, t, h, x)


cdef void fista(Py_ssize_t d, const double* s, const double* v, double t, double* x, double* work) noexcept nogil:
    """Run FISTA with adaptive restarts, until the violation is below the share `TOLERANCE` of t."""
    cdef double* ahead = work
    cdef double* trial = work + d
    cdef double largest = 0
    cdef double momentum = 1
    cdef double square, shrink, moved, uphill, next_momentum, extrapolation, new
    cdef Py_ssize_t i, _
    for i in range(d):
        x[i] = 0
        ahead[i] = 0
        largest = max(largest, s[i])
    cdef double step = 1 / largest
    for _ in range(MOST_FISTA_STEPS):
        square = 0
        for i in range(d):
            trial[i] = ahead[i] - step * (s[i] * ahead[i] - v[i])
            square += trial[i] * trial[i]
        shrink = max(1 - step * t / sqrt(square), 0)
        next_momentum = (1 + sqrt(1 + 4 * momentum * momentum)) / 2
        extrapolation = (momentum - 1) / next_momentum
        moved = 0
        uphill = 0
        for i in range(d):
            new = shrink * trial[i]
            moved += (ahead[i] - new) * (ahead[i] - new)
            uphill += (ahead[i] - new) * (new - x[i])
            ahead[i] = new + extrapolation * (new - x[i])
            x[i] = new
        if sqrt(moved) <= TOLERANCE * t * step:
            return
        momentum = 1 if uphill > 0 else next_momentum


NAMES = ("ours", "Newton", "FISTA")


def solve(str name, const double[:, ::1] s, const double[:, ::1] v, const double[::1] t):
    """Return the solution of each row's problem, from a cold start."""
    cdef Method[3] methods = [newton_abs, plain_newton, fista]
    cdef Method method = methods[NAMES.index(name)]
    cdef Py_ssize_t row
    cdef Py_ssize_t d = s.shape[1]
    cdef double[:, ::1] x = np.empty((s.shape[0], d))
    cdef double[::1] work = np.empty(2 * d)
    for row in range(s.shape[0]):
        method(d, &s[row, 0], &v[row, 0], t[row], &x[row, 0], &work[0])
    return x.base
