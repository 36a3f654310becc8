/* Products of sparse columns with a panel: an array of SK_PANEL vectors, stored by rows. */
#ifndef SPARSEKIT_SPARSE_KERNELS_H
#define SPARSEKIT_SPARSE_KERNELS_H

#include "_core/simd.h"

/* out[:k] = column . panel[:, :k]. The arrays have `readable` entries, so that those of later columns load early. */
#define SK_SPARSE_PANEL_DOT(name, index)                                                                        \
    SK_LANE_KERNEL void name(ptrdiff_t count, ptrdiff_t readable, const double *values, const index *rows,      \
                             const double *panel, ptrdiff_t k, double *out) {                                   \
        sk_vec low = SK_SPLAT(0), high = low;                                                                   \
        double sums[SK_PANEL];                                                                                  \
        for (ptrdiff_t i = 0; i < count; i++) {                                                                 \
            const double *row = panel + (ptrdiff_t)rows[i] * SK_PANEL;                                          \
            SK_PREFETCH(panel + (ptrdiff_t)rows[SK_MIN(i + 16, readable - 1)] * SK_PANEL);                      \
            low += values[i] * SK_AT(row), high += values[i] * SK_AT(row + SK_LANES);                           \
        }                                                                                                       \
        SK_AT(sums) = low, SK_AT(sums + SK_LANES) = high;                                                       \
        for (int r = 0; r < SK_PANEL; r++)                                                                      \
            if (r < k) out[r] = sums[r];                                                                        \
    }

SK_SPARSE_PANEL_DOT(sk_sparse_panel_dot, int32_t)
SK_SPARSE_PANEL_DOT(sk_long_sparse_panel_dot, int64_t)

#endif
