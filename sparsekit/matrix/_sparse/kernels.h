/* Products of a sparse column with a panel, which holds SK_PANEL vectors by rows.

   The column has `count` values, in the given rows. Each reads one row of the panel, which is two vector registers. */
#ifndef SPARSEKIT_SPARSE_KERNELS_H
#define SPARSEKIT_SPARSE_KERNELS_H

#include "_core/simd.h"

#define SK_ENTRIES_AHEAD 16 /* how early an entry's row of the panel is prefetched; chosen by hand */

/* Set out[:k] = column . panel[:, :k]. `rows` has `readable` entries, so that those of later columns can load early. */
#define SK_SPARSE_PANEL_DOT(name, index)                                                                   \
    SK_LANE_KERNEL void name(ptrdiff_t count, ptrdiff_t readable, const double *values, const index *rows, \
                             const double *panel, ptrdiff_t k, double *out) {                              \
        sk_vec low = SK_SPLAT(0);                                                                          \
        sk_vec high = SK_SPLAT(0);                                                                         \
        double sums[SK_PANEL];                                                                             \
        for (ptrdiff_t i = 0; i < count; i++) {                                                            \
            const double *row = panel + (ptrdiff_t)rows[i] * SK_PANEL;                                     \
            SK_PREFETCH(panel + (ptrdiff_t)rows[SK_MIN(i + SK_ENTRIES_AHEAD, readable - 1)] * SK_PANEL);   \
            low += values[i] * SK_AT(row);                                                                 \
            high += values[i] * SK_AT(row + SK_LANES);                                                     \
        }                                                                                                  \
        SK_AT(sums) = low;                                                                                 \
        SK_AT(sums + SK_LANES) = high;                                                                     \
        for (int r = 0; r < SK_PANEL; r++)                                                                 \
            if (r < k) out[r] = sums[r];                                                                   \
    }

SK_SPARSE_PANEL_DOT(sk_sparse_panel_dot, int32_t)
SK_SPARSE_PANEL_DOT(sk_long_sparse_panel_dot, int64_t)

#endif
