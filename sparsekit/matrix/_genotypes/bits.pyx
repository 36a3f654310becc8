"""Threaded products with lines of two-bit calls. The arrays of lines have dtype uint8 and contiguous rows."""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int8_t, uint8_t
from libc.stdlib cimport free, malloc

from ..._core.openmp cimport team, useful_threads

from .._dense.lines import addresses_of


cdef extern from "matrix/_genotypes/kernels.h" nogil:
    enum:
        WIDTH "SK_WIDTH"
        COPIES "SK_COPIES"
        TILE "SK_TILE"
    ctypedef struct Tables "sk_tables":
        double totals[1][8]
    ctypedef const uint8_t* const* Addresses "const uint8_t *const *"
    void* sk_align(void*)
    void sk_prepare_decoding()
    double sk_packed_dot(Py_ssize_t, const uint8_t*, int, double, const double*)
    void sk_packed_axpy(Py_ssize_t, double, const uint8_t*, double, const double*, double*)
    void sk_packed_count(Py_ssize_t, const uint8_t*, const uint8_t*, double, double*)
    void sk_packed_panel(
        Py_ssize_t, Py_ssize_t, Py_ssize_t, Py_ssize_t, Addresses, const double*, const double*, Py_ssize_t, Tables*)
    void sk_pack_counts(Py_ssize_t, const int8_t*, uint8_t*)
    void sk_match_planes(Py_ssize_t, const uint8_t*, int, int, uint8_t*)


cdef extern from "matrix/_genotypes/cross.h" nogil:
    ctypedef struct Counts "sk_counts":
        pass
    ctypedef struct CrossTables "sk_cross_tables":
        pass
    void sk_packed_cross(Py_ssize_t, const double*, Py_ssize_t, Addresses, const double*, Py_ssize_t, Addresses,
                         const double*, CrossTables*, double*)


cdef enum:
    CROSS_BLOCK = 1024  # lines whose counts share the second-level cache with their tables
    BLOCK = 2048  # lines that share one set of tables
    TABULATING = 250  # what the tables cost, in products of a line with one vector
    SEGMENT = 32768  # output values that stay in the second-level cache

sk_prepare_decoding()


cdef struct Span:
    Py_ssize_t start
    Py_ssize_t stop


cdef inline Span share(Py_ssize_t size, Py_ssize_t unit, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """One of several even shares of range(size), which start at multiples of `unit`."""
    cdef Py_ssize_t units = (size + unit - 1) // unit
    return Span(units * part // parts * unit, min(units * (part + 1) // parts * unit, size))


cdef double call_dot(Py_ssize_t n, const void* line, double fill, const double* v) noexcept nogil:
    return sk_packed_dot(n, <const uint8_t*>line, COPIES, fill, v)


cdef void call_axpy(Py_ssize_t n, double a, const void* line, double fill, const double* weights,
                    double* v) noexcept nogil:
    sk_packed_axpy(n, a, <const uint8_t*>line, fill, weights, v)


cdef bint dots_part(Calls calls, Span lines, Span rows, const double* V, Py_ssize_t k, double* out) noexcept nogil:
    """Some lines' products over some rows. Return whether memory ran out."""
    cdef Py_ssize_t j, r, width, done = 0, count = lines.stop - lines.start, n = calls.length
    cdef void* memory = NULL
    cdef Tables* tables
    while count * (min(k - done, <Py_ssize_t>WIDTH) - 2) > TABULATING:
        if memory == NULL:
            memory = malloc(sizeof(Tables) + count * WIDTH * sizeof(double) + 64)
            if memory == NULL:
                return True
        tables, width = <Tables*>sk_align(memory), min(k - done, <Py_ssize_t>WIDTH)
        sk_packed_panel(n, rows.start, rows.stop, count, <Addresses>(calls.addresses + lines.start),
                        calls.fills + lines.start, V + done * n, width, tables)
        for j in range(count):
            for r in range(width):
                out[(lines.start + j) * k + done + r] = tables.totals[j][r]
        done += width
    free(memory)
    for r in range(done, k):
        for j in range(lines.start, lines.stop):
            out[j * k + r] = call_dot(rows.stop - rows.start, <void*>(calls.addresses[j] + rows.start // 4),
                                      calls.fills[j], V + r * n + rows.start)
    return False


cdef int call_dots(Calls calls, const double* V, Py_ssize_t k, double* out, int threads) except -1 nogil:
    """Threads share out the lines, or the rows if the lines are too few for each to repay its own tables."""
    cdef Py_ssize_t i, part, count = calls.count, n = calls.length, size = count * k
    threads = useful_threads(0.25 * size * n, threads)
    cdef Py_ssize_t bands = threads if count < BLOCK * threads // 2 else 1
    cdef Py_ssize_t blocks = (count // (BLOCK * threads) + 1) * threads // bands
    cdef double* sums = out if bands == 1 else <double*>malloc(bands * size * sizeof(double))
    cdef int failures = sums == NULL, parts = 0 if failures else bands * blocks
    for part in prange(parts, num_threads=team(threads), schedule="dynamic"):
        failures += dots_part(calls, share(count, 1, part // bands, blocks), share(n, 4 * TILE, part % bands, bands),
                              V, k, sums + part % bands * size)
    if bands > 1:
        for part in range(0 if failures else bands):
            for i in range(size):
                out[i] = sums[part * size + i] + (out[i] if part else 0)
        free(sums)
    if failures:
        with gil:
            raise MemoryError("could not allocate the tables for a product with packed calls")
    return 0


cdef int call_cross(Calls calls, Calls few, const double* weights, double* out, int threads) except -1 nogil:
    threads = useful_threads(0.25 * calls.count * calls.length * WIDTH, threads)
    cdef Py_ssize_t part, parts = (calls.count // (CROSS_BLOCK * threads) + 1) * threads
    cdef int failures = 0
    for part in prange(parts, num_threads=team(threads), schedule="dynamic"):
        failures += cross_part(calls, share(calls.count, 1, part, parts), few, weights, out)
    if failures:
        with gil:
            raise MemoryError("could not allocate the tables for a product of packed calls")
    return 0


cdef bint cross_part(Calls calls, Span lines, Calls few, const double* weights, double* out) noexcept nogil:
    """Return whether memory ran out."""
    cdef Py_ssize_t count = lines.stop - lines.start
    cdef void* memory = malloc(sizeof(CrossTables) + 2 * count * sizeof(Counts) + 64)
    if memory == NULL:
        return True
    sk_packed_cross(calls.length, weights, count, <Addresses>(calls.addresses + lines.start), calls.fills + lines.start,
                    few.count, <Addresses>few.addresses, few.fills, <CrossTables*>sk_align(memory),
                    out + lines.start * few.count)
    free(memory)
    return False


cdef void combine_part(Calls calls, Span rows, const double* A, Py_ssize_t k, double* out) noexcept nogil:
    cdef Py_ssize_t j, r, n, start = rows.start
    while start < rows.stop:
        n = min(<Py_ssize_t>SEGMENT, rows.stop - start)
        for r in range(k):
            for j in range(calls.count):
                if A[j * k + r] != 0:
                    call_axpy(n, A[j * k + r], <void*>(calls.addresses[j] + start // 4), calls.fills[j], NULL,
                              out + r * calls.length + start)
        start += n


cdef void call_combine(Calls calls, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil:
    cdef Py_ssize_t part, n = calls.length
    threads = useful_threads(0.25 * calls.count * n * k, threads)
    if threads == 1:
        combine_part(calls, Span(0, n), A, k, out)
    else:
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            combine_part(calls, share(n, 8, part, threads), A, k, out)


def dots(array, rows, const double[::1] fills, const double[:, ::1] V, int threads):
    """decoded(array[rows]) @ V.T"""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    result = np.zeros((addresses.shape[0], V.shape[0]))
    if result.size == 0 or V.shape[1] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef Calls calls = Calls(&addresses[0], &fills[0], addresses.shape[0], V.shape[1])
    with nogil:
        call_dots(calls, &V[0, 0], V.shape[0], &out[0, 0], threads)
    return result


def cross(array, const double[::1] fills, Py_ssize_t k, const double[::1] weights, int threads):
    """decoded(array) @ decoded(array[:k]).T over the samples whose weight is not zero, for k from 1 to ACROSS."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array)
    cdef double[:, ::1] out = np.empty((addresses.shape[0], k))
    call_cross(Calls(&addresses[0], &fills[0], addresses.shape[0], weights.shape[0]),
               Calls(&addresses[0], &fills[0], k, weights.shape[0]), &weights[0], &out[0, 0], threads)
    return out.base


def combine(array, const double[::1] fills, const double[:, ::1] A, double[:, ::1] out, int threads):
    """out += A.T @ decoded(array)"""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array)
    if A.shape[0] and A.shape[1] and out.shape[1]:
        with nogil:
            call_combine(Calls(&addresses[0], &fills[0], A.shape[0], out.shape[1]), &A[0, 0], A.shape[1], &out[0, 0],
                         threads)


def tally(array, rows, const double[::1] weights, int threads):
    """The weight of the calls with each of the four codes, in each line of array[rows]."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    cdef Py_ssize_t j, n = weights.shape[0]
    cdef int code
    result, given = np.zeros((addresses.shape[0], 4)), np.asarray(weights)
    cdef double[:, ::1] out = result
    threads = useful_threads(0.25 * addresses.shape[0] * n, threads)
    largest = given.max(initial=0)
    if largest == 0:
        return result
    if ((given != 0) & (given != largest)).any():
        for j in prange(addresses.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
            for code in range(4):
                out[j, code] = sk_packed_dot(n, <const uint8_t*>addresses[j], code, 0, &weights[0])
        return result
    bits = np.zeros(2 * n + 64, bool)
    bits[:2 * n:2] = given
    cdef const uint8_t[::1] chosen = np.packbits(bits, bitorder="little")
    cdef double total = np.count_nonzero(given)
    for j in prange(addresses.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
        sk_packed_count((n + 3) // 4, <const uint8_t*>addresses[j], &chosen[0], total, &out[j, 0])
    return result * largest


def take_calls(const uint8_t[:, ::1] lines, const Py_ssize_t[::1] places):
    """The calls at these places in each line, packed again."""
    cdef Py_ssize_t i, j
    result = np.zeros((lines.shape[0], (places.shape[0] + 3) // 4), np.uint8)
    cdef uint8_t[:, ::1] out = result
    with nogil:
        for j in range(lines.shape[0]):
            for i in range(places.shape[0]):
                out[j, i >> 2] |= (lines[j, places[i] >> 2] >> 2 * (places[i] & 3) & 3) << 2 * (i & 3)
    return result


def pack_counts(const int8_t[:, ::1] counts, uint8_t[:, ::1] out):
    """Pack each line of counts, in which -9 is missing."""
    cdef Py_ssize_t j
    with nogil:
        for j in range(counts.shape[0]):
            sk_pack_counts(counts.shape[1], &counts[j, 0], &out[j, 0])


def match_planes(const uint8_t[:, :, ::1] planes, const Py_ssize_t[::1] variants, const Py_ssize_t[::1] labels,
                 uint8_t[:, ::1] out, int threads):
    """Fill line j with each sample's number of haplotypes that have labels[j] at variants[j]."""
    cdef Py_ssize_t j, size = planes.shape[2]
    threads = useful_threads(0.25 * variants.shape[0] * size, threads)
    for j in prange(variants.shape[0] if size else 0, nogil=True, num_threads=team(threads), schedule="static"):
        sk_match_planes(size, &planes[variants[j], 0, 0], <int>planes.shape[1], <int>labels[j], &out[j, 0])
