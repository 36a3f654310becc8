"""Threaded products with genotypes that stay packed.

A *record* is one column of X as a .bed file keeps it: a two-bit call for each sample, four to a byte, in the code that
`kernels.h` describes. A missing call stands for the record's *fill*. Arrays of records have dtype uint8, and a
contiguous row for each record.

    dots       out[j, r] = record j . V[r]              V is (k, length) and out is (count, k)
    combine    out[r] += sum_j A[j, r] * record j       A is (count, k) and out is (k, length)
    cross      out[j, r] = record j . few[r]            over the samples whose weight is not zero
"""

import numpy as np

from cython.parallel cimport prange
from libc.stdint cimport int8_t, uint8_t
from libc.stdlib cimport free, malloc

from ..._core.openmp cimport team, useful_threads

from .._dense.products import addresses_of


cdef extern from "matrix/_genotypes/kernels.h" nogil:
    enum:
        WIDTH "SK_WIDTH"
        COPIES "SK_COPIES"
        TILE "SK_TILE"
        ALIGNMENT "SK_ALIGNMENT"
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
    N_CODES = 4
    BITS_IN_WORD = 64
    CROSS_BLOCK = 1024   # records whose counts share the second-level cache with their tables
    SEGMENT = 32768      # output values that stay in the second-level cache
    ROW_MULTIPLE = 8     # a thread's rows start on a whole byte of calls, and on a cache line of results
    # These were chosen by hand. Costs are in products of one record with one vector.
    BLOCK = 2048         # records that share one set of tables
    TABLES_COST = 250    # to make the tables for WIDTH vectors
    LOOKUPS_COST = 2     # to take one record through those tables

cdef double CALL_COST = 0.25  # of one call, in dense multiply-adds, since four are taken at once

sk_prepare_decoding()


cdef struct Span:
    Py_ssize_t start
    Py_ssize_t stop


cdef inline Span share(Py_ssize_t size, Py_ssize_t unit, Py_ssize_t part, Py_ssize_t parts) noexcept nogil:
    """Return one of several even shares of range(size), which start at multiples of `unit`."""
    cdef Py_ssize_t units = (size + unit - 1) // unit
    return Span(units * part // parts * unit, min(units * (part + 1) // parts * unit, size))


cdef inline const void* record_from(Records records, Py_ssize_t j, Py_ssize_t row) noexcept nogil:
    """Return the address of record j from this row on. The row is the first of a byte."""
    return <const void*>(records.addresses[j] + row // CALLS_IN_BYTE)


cdef double record_dot(Py_ssize_t n, const void* record, double fill, const double* v) noexcept nogil:
    """Return record . v."""
    return sk_packed_dot(n, <const uint8_t*>record, COPIES, fill, v)


cdef void record_axpy(Py_ssize_t n, double a, const void* record, double fill, const double* weights,
                      double* v) noexcept nogil:
    """Add a * weights * record to v. NULL weights are ones."""
    sk_packed_axpy(n, a, <const uint8_t*>record, fill, weights, v)


cdef int record_dots(Records records, const double* V, Py_ssize_t k, double* out, int threads) except -1 nogil:
    """Set out[j, r] = record j . V[r].

    Threads share out blocks of records, or bands of rows if the records are too few for each to repay its own tables.
    """
    cdef Py_ssize_t part, band
    cdef Py_ssize_t count = records.count
    cdef Py_ssize_t size = count * k
    cdef int failures = 0
    threads = useful_threads(CALL_COST * size * records.length, threads)
    cdef Py_ssize_t bands = threads if count < BLOCK * threads // 2 else 1
    cdef Py_ssize_t blocks = (count // (BLOCK * threads) + 1) * threads // bands
    cdef double* sums = out
    if bands > 1:
        sums = <double*>malloc(bands * size * sizeof(double))
        if sums == NULL:
            return lack_tables_for_dots()
    for part in prange(bands * blocks, num_threads=team(threads), schedule="dynamic"):
        band = part % bands
        failures += dots_part(records, share(count, 1, part // bands, blocks),
                              share(records.length, CALLS_IN_BYTE * TILE, band, bands), V, k, sums + band * size)
    if bands > 1:
        if not failures:
            add_bands(sums, bands, size, out)
        free(sums)
    if failures:
        return lack_tables_for_dots()
    return 0


cdef int lack_tables_for_dots() except -1 with gil:
    raise MemoryError("could not allocate the tables for a product with packed calls")


cdef void add_bands(const double* sums, Py_ssize_t bands, Py_ssize_t size, double* out) noexcept nogil:
    """Set out to the sum of the rows of a (bands, size) array."""
    cdef Py_ssize_t band, i
    for i in range(size):
        out[i] = 0
    for band in range(bands):
        for i in range(size):
            out[i] += sums[band * size + i]


cdef bint dots_part(Records records, Span block, Span rows, const double* V, Py_ssize_t k, double* out) noexcept nogil:
    """Find a block of records' products over some rows. Return whether memory ran out."""
    cdef Py_ssize_t j, r, width
    cdef Py_ssize_t done = 0
    cdef Py_ssize_t count = block.stop - block.start
    cdef Py_ssize_t n = records.length
    cdef void* memory = NULL
    cdef Tables* tables
    while done < k:
        width = min(k - done, <Py_ssize_t>WIDTH)
        if count * width <= TABLES_COST + count * LOOKUPS_COST:
            break
        if memory == NULL:
            memory = malloc(sizeof(Tables) + count * WIDTH * sizeof(double) + ALIGNMENT)
            if memory == NULL:
                return True
        tables = <Tables*>sk_align(memory)
        sk_packed_panel(n, rows.start, rows.stop, count, <Addresses>(records.addresses + block.start),
                        records.fills + block.start, V + done * n, width, tables)
        for j in range(count):
            for r in range(width):
                out[(block.start + j) * k + done + r] = tables.totals[j][r]
        done += width
    free(memory)
    for r in range(done, k):  # the vectors that would not repay tables
        for j in range(block.start, block.stop):
            out[j * k + r] = record_dot(rows.stop - rows.start, record_from(records, j, rows.start), records.fills[j],
                                        V + r * n + rows.start)
    return False


cdef int record_cross(Records records, Records few, const double* weights, double* out, int threads) except -1 nogil:
    """Set out[j, r] = record j . few[r] over the samples whose weight is not zero. `few` has at most ACROSS records."""
    threads = useful_threads(CALL_COST * records.count * records.length * <double>WIDTH, threads)
    cdef Py_ssize_t part
    cdef Py_ssize_t parts = (records.count // (CROSS_BLOCK * threads) + 1) * threads
    cdef int failures = 0
    for part in prange(parts, num_threads=team(threads), schedule="dynamic"):
        failures += cross_part(records, share(records.count, 1, part, parts), few, weights, out)
    if failures:
        with gil:
            raise MemoryError("could not allocate the tables for a product of packed calls")
    return 0


cdef bint cross_part(Records records, Span block, Records few, const double* weights, double* out) noexcept nogil:
    """Find a block of records' products with `few`. Return whether memory ran out."""
    cdef Py_ssize_t count = block.stop - block.start
    cdef void* memory = malloc(sizeof(CrossTables) + 2 * count * sizeof(Counts) + ALIGNMENT)
    if memory == NULL:
        return True
    sk_packed_cross(records.length, weights, count, <Addresses>(records.addresses + block.start),
                    records.fills + block.start, few.count, <Addresses>few.addresses, few.fills,
                    <CrossTables*>sk_align(memory), out + block.start * few.count)
    free(memory)
    return False


cdef void record_combine(Records records, const double* A, Py_ssize_t k, double* out, int threads) noexcept nogil:
    """Add sum_j A[j, r] * record j to out[r]. Threads share out the rows."""
    cdef Py_ssize_t part
    cdef Py_ssize_t n = records.length
    threads = useful_threads(CALL_COST * records.count * n * k, threads)
    if threads == 1:
        combine_part(records, Span(0, n), A, k, out)
    else:
        for part in prange(threads, num_threads=team(threads), schedule="static"):
            combine_part(records, share(n, ROW_MULTIPLE, part, threads), A, k, out)


cdef void combine_part(Records records, Span rows, const double* A, Py_ssize_t k, double* out) noexcept nogil:
    cdef Py_ssize_t j, r, n
    cdef Py_ssize_t start = rows.start
    while start < rows.stop:
        n = min(<Py_ssize_t>SEGMENT, rows.stop - start)
        for r in range(k):
            for j in range(records.count):
                if A[j * k + r] != 0:
                    record_axpy(n, A[j * k + r], record_from(records, j, start), records.fills[j], NULL,
                                out + r * records.length + start)
        start += n


def dots(array, rows, const double[::1] fills, const double[:, ::1] V, int threads):
    """Return decoded(array[rows]) @ V.T. None stands for all the rows."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    result = np.zeros((addresses.shape[0], V.shape[0]))
    if result.size == 0 or V.shape[1] == 0:
        return result
    cdef double[:, ::1] out = result
    cdef Records records = Records(&addresses[0], &fills[0], addresses.shape[0], V.shape[1])
    with nogil:
        record_dots(records, &V[0, 0], V.shape[0], &out[0, 0], threads)
    return result


def cross(array, const double[::1] fills, Py_ssize_t k, const double[::1] weights, int threads):
    """Return decoded(array) @ decoded(array[:k]).T over the samples with weight, for k from 1 to ACROSS."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array)
    cdef double[:, ::1] out = np.empty((addresses.shape[0], k))
    cdef Records records = Records(&addresses[0], &fills[0], addresses.shape[0], weights.shape[0])
    cdef Records few = Records(&addresses[0], &fills[0], k, weights.shape[0])
    record_cross(records, few, &weights[0], &out[0, 0], threads)
    return out.base


def combine(array, const double[::1] fills, const double[:, ::1] A, double[:, ::1] out, int threads):
    """Add A.T @ decoded(array) to out."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array)
    if A.shape[0] == 0 or A.shape[1] == 0 or out.shape[1] == 0:
        return
    cdef Records records = Records(&addresses[0], &fills[0], A.shape[0], out.shape[1])
    with nogil:
        record_combine(records, &A[0, 0], A.shape[1], &out[0, 0], threads)


def tally(array, rows, const double[::1] weights, int threads):
    """Return the total weight of the calls with each code, in each record of array[rows], with shape (records, 4)."""
    cdef const Py_ssize_t[::1] addresses = addresses_of(array, rows)
    cdef Py_ssize_t j
    cdef Py_ssize_t n = weights.shape[0]
    cdef int code
    given = np.asarray(weights)
    result = np.zeros((addresses.shape[0], N_CODES))
    cdef double[:, ::1] out = result
    threads = useful_threads(CALL_COST * addresses.shape[0] * n, threads)
    largest = given.max(initial=0)
    if largest == 0:
        return result
    if ((given != 0) & (given != largest)).any():
        for j in prange(addresses.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
            for code in range(N_CODES):
                out[j, code] = sk_packed_dot(n, <const uint8_t*>addresses[j], code, 0, &weights[0])
        return result

    # The samples with any weight all have the same, so it is enough to count bits.
    low_bits = np.zeros(2 * n + BITS_IN_WORD, bool)
    low_bits[:2 * n:2] = given
    cdef const uint8_t[::1] chosen = np.packbits(low_bits, bitorder="little")
    cdef double n_chosen = np.count_nonzero(given)
    for j in prange(addresses.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
        sk_packed_count(record_bytes(n), <const uint8_t*>addresses[j], &chosen[0], n_chosen, &out[j, 0])
    return result * largest


def take_calls(const uint8_t[:, ::1] records, const Py_ssize_t[::1] places):
    """Return the calls at these places in each record, packed again."""
    cdef Py_ssize_t i, j, place
    cdef int code
    result = np.zeros((records.shape[0], record_bytes(places.shape[0])), np.uint8)
    cdef uint8_t[:, ::1] out = result
    with nogil:
        for j in range(records.shape[0]):
            for i in range(places.shape[0]):  # call i is in byte i >> 2, from bit 2 * (i & 3)
                place = places[i]
                code = (records[j, place >> 2] >> (2 * (place & 3))) & 3
                out[j, i >> 2] |= code << (2 * (i & 3))
    return result


def pack_counts(const int8_t[:, ::1] counts, uint8_t[:, ::1] out):
    """Pack each row of allele counts, in which -9 is missing, as a record of out."""
    cdef Py_ssize_t j
    with nogil:
        for j in range(counts.shape[0]):
            sk_pack_counts(counts.shape[1], &counts[j, 0], &out[j, 0])


def match_planes(const uint8_t[:, :, ::1] planes, const Py_ssize_t[::1] variants, const Py_ssize_t[::1] labels,
                 uint8_t[:, ::1] out, int threads):
    """Fill record j with each sample's number of haplotypes that have labels[j] at variants[j].

    `planes` has shape (all variants, bits in a label, bytes in a record).
    """
    cdef Py_ssize_t j
    cdef Py_ssize_t size = planes.shape[2]
    if size == 0:
        return
    threads = useful_threads(CALL_COST * variants.shape[0] * size, threads)
    for j in prange(variants.shape[0], nogil=True, num_threads=team(threads), schedule="static"):
        sk_match_planes(size, &planes[variants[j], 0, 0], <int>planes.shape[1], <int>labels[j], &out[j, 0])
