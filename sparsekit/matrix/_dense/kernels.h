/* Products of dense columns with a few vectors at once. They are bound by memory, so each reads the matrix once.

   The loops are in loops.h, and are compiled here as sk_NAME_double and sk_NAME_float. A *panel* holds SK_PANEL vectors
   by rows, so that one row of it fills two vector registers. A *gate* has a bit for each row, lowest first. */
#ifndef SPARSEKIT_DENSE_KERNELS_H
#define SPARSEKIT_DENSE_KERNELS_H

#include "_core/simd.h"

#define SK_NAME(name, type) SK_JOIN(name, type)
#define SK_JOIN(name, type) sk_##name##_##type

/* These sizes keep a kernel's sums and operands within 16 vector registers. The loops spell some of them out. */
#define SK_STREAMS 4       /* columns that are read together */
#define SK_PANEL_STREAMS 6 /* the same for a panel, where each column has two vectors of sums */
#define SK_TILE_RESULTS 4  /* results in a tile of `panel_combine` */
#define SK_TILE_VECTORS 3  /* vectors of rows in that tile */

/* Entry b has the four bits of b as doubles. */
#define SK_BITS(b) {b & 1, b >> 1 & 1, b >> 2 & 1, b >> 3}
static const double sk_bits[16][4] = {SK_BITS(0),  SK_BITS(1),  SK_BITS(2),  SK_BITS(3), SK_BITS(4),  SK_BITS(5),
                                      SK_BITS(6),  SK_BITS(7),  SK_BITS(8),  SK_BITS(9), SK_BITS(10), SK_BITS(11),
                                      SK_BITS(12), SK_BITS(13), SK_BITS(14), SK_BITS(15)};

/* Add x to y in the rows whose bit of `gate` is set. */
SK_LANE_KERNEL void sk_add_gated(ptrdiff_t n, const unsigned char *gate, const double *x, double *y) {
    ptrdiff_t i = 0;
    for (; i + SK_LANES <= n; i += SK_LANES) {
        int half_byte = gate[i >> 3] >> (i & 4) & 15;
        SK_AT(y + i) += SK_AT(x + i) * SK_AT(sk_bits[half_byte] + (i & 3));
    }
    for (; i < n; i++) y[i] += x[i] * (gate[i >> 3] >> (i & 7) & 1);
}

/* Add the panel's row i, times `entry` (an expression in c), to sum[c] for each column c that is being read. */
#define SK_PANEL_ROW(entry, i)                                  \
    {                                                           \
        sk_vec low = SK_AT(panel + (i) * SK_PANEL);             \
        sk_vec high = SK_AT(panel + (i) * SK_PANEL + SK_LANES); \
        for (int c = 0; c < SK_PANEL_STREAMS; c++) {            \
            double value = entry;                               \
            sum[c][0] += SK_SPLAT(value) * low;                 \
            sum[c][1] += SK_SPLAT(value) * high;                \
        }                                                       \
    }

#define T double
#include "matrix/_dense/loops.h"
#undef T
#define T float
#include "matrix/_dense/loops.h"
#undef T

#endif
