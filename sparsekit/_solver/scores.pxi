# The loops of the KKT check and of the pivot rule.
#
# Uses: nothing

import numpy as np

from libc.math cimport INFINITY, isnan, sqrt

from sparsekit._core.vector cimport axpy, dot, raise_to


cdef void whiten(const double[:, ::1] residual, const double[::1] whitener, double lam, const double* origin,
                 double* out) noexcept nogil:
    """Write a residual times the whitener over lambda, less an origin unless that is NULL."""
    cdef Py_ssize_t i, k, n = residual.shape[1]
    cdef double inverse = 1 / lam
    for k in range(residual.shape[0]):
        for i in range(n):
            out[k * n + i] = residual[k, i] * whitener[i] * inverse - (origin[k * n + i] if origin else 0)


def interpolation_error(const double[:, :, ::1] residuals, const double[::1] whitener, const double[::1] lambdas,
                        const Py_ssize_t[::1] anchors):
    """Return the furthest that a whitened residual over its lambda is from the segment between the anchors around it.

    By the triangle and Cauchy-Schwarz inequalities, a term's score at any lambda is at most its largest score at an
    anchor, plus this times the norm of its columns.
    """
    cdef Py_ssize_t a, row, size = residuals.shape[1] * residuals.shape[2]
    cdef double[:, ::1] scratch = np.empty((3, size))
    cdef double* left = &scratch[0, 0]
    cdef double* span = &scratch[1, 0]
    cdef double* offset = &scratch[2, 0]
    cdef double span_square, share, square, worst = 0
    with nogil:
        for a in range(anchors.shape[0] - 1):
            if anchors[a + 1] == anchors[a] + 1:
                continue
            whiten(residuals[anchors[a]], whitener, lambdas[anchors[a]], NULL, left)
            whiten(residuals[anchors[a + 1]], whitener, lambdas[anchors[a + 1]], left, span)
            span_square = dot(size, span, span) or 1
            for row in range(anchors[a] + 1, anchors[a + 1]):
                whiten(residuals[row], whitener, lambdas[row], left, offset)
                share = min(max(dot(size, span, offset) / span_square, 0), 1)
                axpy(size, -share, span, offset)
                square = dot(size, offset, offset)
                worst = INFINITY if isnan(square) else max(worst, square)
    return sqrt(worst)


def column_peaks(const double[:, ::1] scores, const double[::1] lambdas):
    """Return the largest ratio of score to lambda in each column, or NaN if it has one."""
    cdef double[::1] peaks = np.zeros(scores.shape[1])
    cdef Py_ssize_t row
    if scores.shape[1]:
        for row in range(scores.shape[0]):
            raise_to(scores.shape[1], 1 / lambdas[row], &scores[row, 0], &peaks[0])
    return peaks.base


def pivot(const double[::1] scores):
    """Return where increasing scores level off: the j that best fits scores[i] = a + b max(j - i, 0).

    The covariance and the variance of that regression are updated from one j to the next, so this takes linear time.
    """
    cdef Py_ssize_t j
    cdef Py_ssize_t n = scores.shape[0]
    cdef Py_ssize_t best = n - 1
    cdef double mean = 0, before = 0, covariance = 0, ramp_sum, variance, explained = 0
    for j in range(n):
        mean += scores[j] / n
    for j in range(1, n):
        before += scores[j - 1] - mean
        covariance += before
        ramp_sum = j * (j + 1.0) / 2
        variance = ramp_sum * (2.0 * j + 1) / 3 - ramp_sum * ramp_sum / n
        if covariance * covariance > explained * variance:
            best = j
            explained = covariance * covariance / variance
    return best
