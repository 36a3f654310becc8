"""Products with every gate's block of the design."""

import numpy as np

from libc.stdint cimport uint32_t

from ..._core.interrupt cimport poll_interrupt


cdef extern from "matrix/_relu/sums.h" nogil:
    enum:
        SK_STRIP
        SK_WORD
    void sk_add_gated_rows(const double* rows, Py_ssize_t m, const uint32_t* words, double* sums)


def gated_sums(patterns, const double[:, :] X, const double[:, :] V):
    """``(D_i X)' V`` for each line of packed bits in `patterns`, with shape (gates * columns of X, columns of V)."""
    cdef Py_ssize_t m = len(patterns), n = X.shape[0], d = X.shape[1], k = V.shape[1]
    cdef Py_ssize_t strip, word, c, i, j, r, count, strips = (d * k + SK_STRIP - 1) // SK_STRIP
    cdef double[SK_WORD * SK_STRIP] rows
    cdef double work = 0
    padded = np.zeros((m, (n + SK_WORD - 1) // SK_WORD * 4), np.uint8)
    padded[:, :patterns.shape[1]] = patterns
    cdef const uint32_t[:, ::1] words = np.ascontiguousarray(padded.view("<u4").T, np.uint32)
    space = np.zeros(strips * m * SK_STRIP + 8)
    result = space[-space.ctypes.data // 8 % 8:][:strips * m * SK_STRIP].reshape(strips, m, SK_STRIP)  # on cache lines
    cdef double[:, :, ::1] sums = result
    with nogil:
        for strip in range(strips if m else 0):
            for word in range(words.shape[0]):
                for c in range(SK_STRIP):
                    j, r = (strip * SK_STRIP + c) // k, (strip * SK_STRIP + c) % k
                    count = min(n - word * SK_WORD, <Py_ssize_t>SK_WORD) if j < d else 0
                    for i in range(count):
                        rows[i * SK_STRIP + c] = X[word * SK_WORD + i, j] * V[word * SK_WORD + i, r]
                    for i in range(count, SK_WORD):
                        rows[i * SK_STRIP + c] = 0
                sk_add_gated_rows(rows, m, &words[word, 0], &sums[strip, 0, 0])
                poll_interrupt(&work, 100.0 * (m + 20))
    return result.transpose(1, 0, 2).reshape(m, strips * SK_STRIP)[:, :d * k].reshape(m * d, k)
