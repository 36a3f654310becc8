/* Products of records of two-bit calls with each other, by the tables of kernels.h, which also gives the layout.

   A few records y take the place of the vectors. Their sums are counts, which fit in narrow integers, so that one table
   serves eight times as many. Write a record as copies + fill * missing, where `missing` is 1 at its missing calls:

       x . y = copies(x) . copies(y) + fill(y) * copies(x) . missing(y)
               + fill(x) * (missing(x) . copies(y) + fill(y) * missing(x) . missing(y))

   The four products are counted exactly, and the fills come in only at the end. */
#ifndef SPARSEKIT_PACKED_CROSS_H
#define SPARSEKIT_PACKED_CROSS_H

#include "matrix/_genotypes/kernels.h"

#define SK_ACROSS 64 /* records on the tabulated side */
#define SK_TILES 255 /* tiles that are counted at a time; each gives at most 256, so the counts fit in 16 bits */

/* This holds, for each tabulated record, a sum of its copies and a sum of its missing calls. */
typedef struct {
    uint16_t copies[SK_ACROSS], missing[SK_ACROSS];
} sk_counts;

/* An entry of `sums` or `rows` has the copies in its low byte, and the missing calls in its high byte. */
typedef struct {
    uint16_t sums[SK_TILE][SK_SUMS][SK_ACROSS];
    uint16_t rows[4 * SK_TILE][SK_ACROSS];
    sk_counts totals[][2]; /* for each record of the other side: weighed by its copies, and at its missing calls */
} sk_cross_tables;

/* Tabulate the tile from byte `at` of the k records y. Samples without weight count as having no copies. */
SK_INLINE void sk_cross_tabulate(sk_cross_tables *t, ptrdiff_t at, ptrdiff_t n, const double *weights,
                                 const uint8_t *const *y, ptrdiff_t k) {
    for (int b = 0; b < SK_TILE; b++) {
        uint16_t(*sums)[SK_ACROSS] = t->sums[b];
        uint16_t bytes[SK_ACROSS];
        for (int r = 0; r < SK_ACROSS; r++) {
            sums[0][r] = 0;
            bytes[r] = r < k && 4 * (at + b) < n ? y[r][at + b] : 0xff; /* 0xff has no copies */
        }
        for (int i = 0, known = 1; i < 4; i++, known *= 3) {
            ptrdiff_t sample = 4 * (at + b) + i;
            uint16_t row[SK_ACROSS];
            uint16_t counted = sample < n && weights[sample] != 0;
            for (int r = 0; r < SK_ACROSS; r++) {
                uint16_t code = bytes[r] >> 2 * i & 3;
                row[r] = counted * (2 * (code == 0) + (code == 2) + 256 * (code == SK_MISSING));
            }
            memcpy(t->rows[4 * b + i], row, sizeof row);
            for (int s = 0; s < 2 * known; s++)
                SK_SIMD()
                for (int r = 0; r < SK_ACROSS; r++) sums[known + s][r] = sums[s][r] + row[r];
        }
    }
}

/* Add to a record's counts the tabulated sum for each byte of its tile. */
SK_INLINE void sk_cross_add_sums(const sk_cross_tables *t, const uint8_t *places, sk_counts *total) {
#pragma GCC unroll 1
    for (int b = 0; b < SK_TILE; b += 8) { /* more bytes at a time could overflow the low byte */
        const uint16_t *entry[8];
        for (int c = 0; c < 8; c++) entry[c] = t->sums[b + c][places[b + c]];
        SK_SIMD()
        for (int r = 0; r < SK_ACROSS; r++) {
            uint16_t sum = entry[0][r] + entry[1][r] + entry[2][r] + entry[3][r] + entry[4][r] + entry[5][r] +
                           entry[6][r] + entry[7][r];
            total->copies[r] += sum & 255;
            total->missing[r] += sum >> 8;
        }
    }
}

/* Add to a record's counts each row where its tile x has a missing call. */
SK_INLINE void sk_cross_add_missing(const sk_cross_tables *t, const uint8_t *x, sk_counts *total) {
    for (uint64_t left = sk_missing_bits(x); left; left &= left - 1) {
        int bit = sk_lowest_bit(left);
        const uint16_t *row = t->rows[bit / 2 + bit % 2 * SK_WORD_CALLS];
        SK_SIMD()
        for (int r = 0; r < SK_ACROSS; r++) {
            total->copies[r] += row[r] & 255;
            total->missing[r] += row[r] >> 8;
        }
    }
}

/* Set out[j, r] = x[j] . y[r], over the samples whose weight is not zero. There are k of y, at most SK_ACROSS. */
static SK_CLONES(SK_AVX2) void sk_packed_cross(
        ptrdiff_t n, const double *weights, ptrdiff_t count, const uint8_t *const *x,
        const double *x_fills, ptrdiff_t k, const uint8_t *const *y, const double *y_fills,
        sk_cross_tables *t, double *out) {
    ptrdiff_t bytes = (n + 3) / 4;
    memset(out, 0, count * k * sizeof *out);
    for (ptrdiff_t start = 0; start < bytes; start += SK_TILES * SK_TILE) {
        memset(t->totals, 0, count * sizeof t->totals[0]);
        for (ptrdiff_t at = start; at < SK_MIN(start + SK_TILES * SK_TILE, bytes); at += SK_TILE) {
            sk_cross_tabulate(t, at, n, weights, y, k);
            for (ptrdiff_t first = 0; first < count; first += SK_GROUP) {
                uint8_t places[SK_GROUP][SK_TILE], padded[SK_TILE] = {0};
                int size = (int)SK_MIN(count - first, SK_GROUP);
                for (int c = 0; c < size; c++) {
                    ptrdiff_t j = first + c;
                    const uint8_t *tile = sk_tile_of(x[j], at, bytes, padded);
                    if (j + SK_RECORDS_AHEAD < count)
                        SK_PREFETCH((const void *)((uintptr_t)x[j + SK_RECORDS_AHEAD] + at + SK_TILE - 1));
                    sk_ternary(tile, places[c]);
                    if (x_fills[j] != 0) sk_cross_add_missing(t, tile, &t->totals[j][1]);
                }
                for (int c = 0; c < size; c++) sk_cross_add_sums(t, places[c], &t->totals[first + c][0]);
            }
        }
        for (ptrdiff_t j = 0; j < count; j++)
            for (ptrdiff_t r = 0; r < k; r++) {
                const sk_counts *called = &t->totals[j][0];
                const sk_counts *missing = &t->totals[j][1];
                out[j * k + r] += called->copies[r] + y_fills[r] * called->missing[r] +
                                  x_fills[j] * (missing->copies[r] + y_fills[r] * missing->missing[r]);
            }
    }
}

#endif
