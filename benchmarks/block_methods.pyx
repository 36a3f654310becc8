# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Three ways to minimise sum(s x^2) / 2 - v'x + t ||x||, a block's problem in its eigenbasis."""

import numpy as np

from libc.math cimport fabs, sqrt

from sparsekit.penalties._compiled cimport solve_norm

ctypedef void (*Method)(Py_ssize_t d, const double* s, const double* v, double t, double* x,
                        double* work) noexcept nogil


cdef void newton_abs(Py_ssize_t d, const double* s, const double* v, double t, double* x, double* work) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(d):
        work[i] = v[i] * v[i]
    from_norm(d, s, v, t, solve_norm(d, s, work, t, 0), x)


cdef void plain_newton(Py_ssize_t d, const double* s, const double* v, double t, double* x,
                       double* work) noexcept nogil:
    """Newton's method from 0 on phi(h) = sum v^2 / (s h + t)^2 - 1, with the stopping rule of `solve_norm`."""
    cdef double h = 0, level, slope, inverse, term, change
    cdef Py_ssize_t i, _
    for i in range(d):
        work[i] = v[i] * v[i]
    for _ in range(1000):
        level = slope = 0
        for i in range(d):
            inverse = 1 / (s[i] * h + t)
            term = work[i] * inverse * inverse
            level, slope = level + term, slope + term * s[i] * inverse
        change = (level - 1) / (2 * slope)
        h += change
        if not (fabs(level - 1) > 1e-15 and fabs(change) > 1e-8 * h):
            break
    from_norm(d, s, v, t, h, x)


cdef inline void from_norm(Py_ssize_t d, const double* s, const double* v, double t, double h,
                           double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(d):
        x[i] = v[i] * h / (s[i] * h + t)


cdef void fista(Py_ssize_t d, const double* s, const double* v, double t, double* x, double* work) noexcept nogil:
    """With adaptive restarts, until the violation is below 1e-8 t."""
    cdef double largest = 0, momentum = 1, step, norm, shrink, moved, turn, next_momentum, new
    cdef double* ahead = work
    cdef double* trial = work + d
    cdef Py_ssize_t i, _
    for i in range(d):
        x[i], ahead[i], largest = 0, 0, max(largest, s[i])
    step = 1 / largest
    for _ in range(100_000):
        norm = moved = turn = 0
        for i in range(d):
            trial[i] = ahead[i] - step * (s[i] * ahead[i] - v[i])
            norm += trial[i] * trial[i]
        shrink, next_momentum = max(1 - step * t / sqrt(norm), 0), (1 + sqrt(1 + 4 * momentum * momentum)) / 2
        norm = (momentum - 1) / next_momentum
        for i in range(d):
            new = shrink * trial[i]
            moved, turn = moved + (ahead[i] - new) * (ahead[i] - new), turn + (ahead[i] - new) * (new - x[i])
            x[i], ahead[i] = new, new + norm * (new - x[i])
        if sqrt(moved) <= 1e-8 * t * step:
            return
        momentum = 1 if turn > 0 else next_momentum


NAMES = ("ours", "Newton", "FISTA")


def solve(str name, const double[:, ::1] s, const double[:, ::1] v, const double[::1] t):
    """The solution of each row's problem, from a cold start."""
    cdef Method[3] methods = [newton_abs, plain_newton, fista]
    cdef Method method = methods[NAMES.index(name)]
    cdef Py_ssize_t row, d = s.shape[1]
    cdef double[:, ::1] x = np.empty((s.shape[0], d))
    cdef double[::1] work = np.empty(2 * d)
    for row in range(s.shape[0]):
        method(d, &s[row, 0], &v[row, 0], t[row], &x[row, 0], &work[0])
    return x.base
