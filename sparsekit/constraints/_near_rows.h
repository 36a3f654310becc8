/* The rows of a narrow cone that lie near a direction in it, sorted by their margins there. */
#ifndef SPARSEKIT_NEAR_ROWS_H
#define SPARSEKIT_NEAR_ROWS_H

#include "_core/simd.h"

#define SK_SHELLS 64

/* Margins fall into shells, four to each octave from 2^-16 up to 1. The first shell takes all that are lower. */
SK_INLINE ptrdiff_t sk_shell(double margin) {
    int64_t bits;
    memcpy(&bits, &margin, sizeof bits);
    /* What the shift keeps is the exponent, whose bias is 1023, and two bits of the mantissa. */
    bits = (bits >> 50) - 4 * (1023 - 16);
    return bits < 0 ? 0 : SK_MIN(bits, SK_SHELLS - 1);
}

/* List the rows of as many whole shells as fit in `capacity`, and return how many shells that is. Row i has the margin
   scale * heights[i] * weights[i], or none if its weight is 0. `ends` gets the count of rows up to each shell's end. */
static ptrdiff_t sk_sort_shells(ptrdiff_t m, const double *heights, const double *weights, double scale,
                                uint8_t *shells, ptrdiff_t capacity, ptrdiff_t *ends, ptrdiff_t *rows) {
    ptrdiff_t counts[SK_SHELLS] = {0};
    ptrdiff_t kept = 0;
    ptrdiff_t total = 0;
    for (ptrdiff_t i = 0; i < m; i++) {
        ptrdiff_t shell = weights[i] > 0 ? sk_shell(scale * heights[i] * weights[i]) : SK_SHELLS - 1;
        shells[i] = (uint8_t)shell;
        counts[shell]++;
    }
    /* Each entry of `ends` begins at its shell's start, and moves on as the shell is filled. */
    while (kept < SK_SHELLS - 1 && total + counts[kept] <= capacity) {
        ends[kept] = total;
        total += counts[kept];
        kept++;
    }
    for (ptrdiff_t i = 0; i < m; i++)
        if (shells[i] < kept) rows[ends[shells[i]]++] = i;
    return kept;
}

/* out = A[rows] x for a matrix stored by rows, negated in those whose bit of `flips` is set. NULL rows are the first. */
SK_LANE_KERNEL void sk_some_heights(ptrdiff_t count, const ptrdiff_t *rows, ptrdiff_t d, const double *A,
                                    const double *x, const uint8_t *flips, double *out) {
    for (ptrdiff_t k = 0; k < count; k += 4) {
        /* Four rows are read together. Past the end, the last is read again. */
        ptrdiff_t row[4];
        ptrdiff_t j = 0;
        sk_vec sums[4];
        for (int c = 0; c < 4; c++) {
            ptrdiff_t at = SK_MIN(k + c, count - 1);
            row[c] = rows ? rows[at] : at;
            sums[c] = SK_SPLAT(0);
        }
        for (; j + SK_LANES <= d; j += SK_LANES)
            for (int c = 0; c < 4; c++) sums[c] += SK_AT(A + row[c] * d + j) * SK_AT(x + j);
        for (int c = 0; c < 4 && k + c < count; c++) {
            double sum = SK_SUM(sums[c]);
            for (ptrdiff_t i = j; i < d; i++) sum += A[row[c] * d + i] * x[i];
            out[k + c] = flips ? sum * (1 - 2 * (flips[row[c] >> 3] >> (row[c] & 7) & 1)) : sum;
        }
    }
}

#endif
