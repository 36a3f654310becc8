/* Products with a few vectors at once. They are bound by memory, so each reads the matrix exactly once. */
#ifndef SPARSEKIT_DENSE_KERNELS_H
#define SPARSEKIT_DENSE_KERNELS_H

#include "_simd.h"

#define SK_PANEL (2 * SK_LANES) /* vectors that share one reading of the matrix */
#define SK_NAME(name, type) SK_JOIN(name, type)
#define SK_JOIN(name, type) sk_##name##_##type
#define SK_MIN(a, b) ((a) < (b) ? (a) : (b))

/* out[:k] = a sparse column . panel[:, :k] */
SK_KERNEL void sk_sparse_panel_dot(ptrdiff_t count, const double *values, const ptrdiff_t *rows, const double *panel,
                                   ptrdiff_t k, double *out) {
    sk_vec low = SK_SPLAT(0), high = low;
    double sums[SK_PANEL];
    for (ptrdiff_t i = 0; i < count; i++) {
        low += values[i] * SK_AT(panel + rows[i] * SK_PANEL);
        high += values[i] * SK_AT(panel + rows[i] * SK_PANEL + SK_LANES);
    }
    SK_AT(sums) = low, SK_AT(sums + SK_LANES) = high;
    for (int r = 0; r < SK_PANEL; r++)
        if (r < k) out[r] = sums[r];
}

#define T double
#include "_dense_loops.h"
#undef T
#define T float
#include "_dense_loops.h"
#undef T

#endif
