/* Sums of the rows that each of many gates lets through.

   The sixteen sums of each four rows are tabulated first (Arlazarov, Dinic, Kronrod and Faradzev). Four bits of a gate
   then choose one entry, so that one addition does the work of four multiplications. The tables fit in the
   first-level cache. */
#ifndef SPARSEKIT_GATED_SUMS_H
#define SPARSEKIT_GATED_SUMS_H

#include "_core/simd.h"

#define SK_STRIP 16 /* columns whose sums stay in registers */
#define SK_WORD 32  /* rows to a word of bits */
#define SK_STRIP_VECTORS (SK_STRIP / SK_LANES)
#define SK_TABLE_ROWS 4                       /* rows whose sums make one table */
#define SK_TABLE_SUMS (1 << SK_TABLE_ROWS)    /* entries in a table, each of SK_STRIP values */
#define SK_TABLES (SK_WORD / SK_TABLE_ROWS)

/* Add to sums[g] the rows whose bits are set in words[g], for each of m gates.
   `rows` has shape (SK_WORD, SK_STRIP), and `sums` has shape (m, SK_STRIP). */
SK_LANE_KERNEL void sk_add_gated_rows(const double *rows, ptrdiff_t m, const uint32_t *words, double *sums) {
    double space[SK_TABLES * SK_TABLE_SUMS * SK_STRIP + 8];
    double *tables = (double *)(((uintptr_t)space + 63) & ~(uintptr_t)63); /* on a cache line */
    for (int t = 0; t < SK_TABLES; t++) {
        double *table = tables + t * SK_TABLE_SUMS * SK_STRIP;
        memset(table, 0, SK_STRIP * sizeof(double));
        for (int bit = 0; bit < SK_TABLE_ROWS; bit++)
            for (int low = 0; low < 1 << bit; low++)
                for (int c = 0; c < SK_STRIP; c += SK_LANES)
                    SK_AT(table + ((1 << bit) + low) * SK_STRIP + c) =
                        SK_AT(table + low * SK_STRIP + c) + SK_AT(rows + (SK_TABLE_ROWS * t + bit) * SK_STRIP + c);
    }
    for (ptrdiff_t g = 0; g < m; g++, sums += SK_STRIP) {
        sk_vec sum[SK_STRIP_VECTORS];
        size_t word = words[g];
        for (int c = 0; c < SK_STRIP_VECTORS; c++) sum[c] = SK_AT(sums + c * SK_LANES);
        for (int t = 0; t < SK_TABLES; t++) {
            size_t bits = word >> SK_TABLE_ROWS * t & (SK_TABLE_SUMS - 1);
            const double *entry = tables + (t * SK_TABLE_SUMS + bits) * SK_STRIP;
            for (int c = 0; c < SK_STRIP_VECTORS; c++) sum[c] += SK_AT(entry + c * SK_LANES);
        }
        for (int c = 0; c < SK_STRIP_VECTORS; c++) SK_AT(sums + c * SK_LANES) = sum[c];
    }
}

#endif
