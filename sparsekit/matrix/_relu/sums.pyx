"""Products with every gate's block of the design.

For a gate with the pattern D, entry (j, r) of (D X)' V is the sum of X[i, j] * V[i, r] over the rows i that the gate
lets through. So all the gates sum rows of one (n, d * k) array of products, whose column j * k + r is that product.
It is never stored: one *strip* of SK_STRIP columns is formed for one *word* of SK_WORD rows at a time, and `sums.h`
adds it to every gate's sums. A pattern has a bit for each row, lowest first.
"""

import numpy as np

from libc.stdint cimport uint32_t

from ..._core.interrupt cimport poll_interrupt


cdef extern from "matrix/_relu/sums.h" nogil:
    enum:
        SK_STRIP
        SK_WORD
    void sk_add_gated_rows(const double* rows, Py_ssize_t m, const uint32_t* words, double* sums)

cdef enum:
    DOUBLES_IN_CACHE_LINE = 8
    # These only pace the checks for Ctrl-C, and were chosen by hand.
    GATE_WORK = 100      # of one gate, for one word and strip
    TABLES_IN_GATES = 20  # the gates whose work equals that of making the tables


cdef words_of(patterns, Py_ssize_t n):
    """Return the patterns as 32-bit words, with shape (words, gates)."""
    cdef Py_ssize_t n_words = (n + SK_WORD - 1) // SK_WORD
    padded = np.zeros((len(patterns), n_words * sizeof(uint32_t)), np.uint8)
    padded[:, :patterns.shape[1]] = patterns
    return np.ascontiguousarray(padded.view("<u4").T, np.uint32)


cdef aligned_zeros(Py_ssize_t size):
    """Return a vector of zeros that starts on a cache line."""
    space = np.zeros(size + DOUBLES_IN_CACHE_LINE)
    start = -space.ctypes.data // space.itemsize % DOUBLES_IN_CACHE_LINE
    return space[start:start + size]


def gated_sums(patterns, const double[:, :] X, const double[:, :] V):
    """Return (D_i X)' V for each row i of `patterns`, stacked to the shape (gates * d, k)."""
    cdef Py_ssize_t strip, word, c, i, j, r, first, filled
    cdef Py_ssize_t m = len(patterns)
    cdef Py_ssize_t n = X.shape[0]
    cdef Py_ssize_t d = X.shape[1]
    cdef Py_ssize_t k = V.shape[1]
    if m == 0:
        return np.zeros((0, k))
    cdef Py_ssize_t strips = (d * k + SK_STRIP - 1) // SK_STRIP
    cdef double[SK_WORD * SK_STRIP] rows
    cdef double unpolled = 0
    cdef const uint32_t[:, ::1] words = words_of(patterns, n)
    result = aligned_zeros(strips * m * SK_STRIP).reshape(strips, m, SK_STRIP)
    cdef double[:, :, ::1] sums = result
    with nogil:
        for strip in range(strips):
            for word in range(words.shape[0]):
                first = word * SK_WORD
                for c in range(SK_STRIP):
                    j = (strip * SK_STRIP + c) // k
                    r = (strip * SK_STRIP + c) % k
                    filled = min(n - first, <Py_ssize_t>SK_WORD) if j < d else 0
                    for i in range(filled):
                        rows[i * SK_STRIP + c] = X[first + i, j] * V[first + i, r]
                    for i in range(filled, SK_WORD):  # the padding of the last word, or of the last strip
                        rows[i * SK_STRIP + c] = 0
                sk_add_gated_rows(rows, m, &words[word, 0], &sums[strip, 0, 0])
                poll_interrupt(&unpolled, GATE_WORK * (m + TABLES_IN_GATES))
    by_gate = result.transpose(1, 0, 2).reshape(m, strips * SK_STRIP)
    return by_gate[:, :d * k].reshape(m * d, k)
