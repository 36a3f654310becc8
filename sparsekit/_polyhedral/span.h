/* Products with k adjacent vectors of length d. Taking four at a time saves most of the cost of short ones. */
#ifndef SPARSEKIT_SPAN_H
#define SPARSEKIT_SPAN_H

#include "_core/simd.h"

/* out = Q x */
SK_LANE_KERNEL void sk_span_dots(ptrdiff_t k, ptrdiff_t d, const double *Q, const double *x, double *out) {
    for (ptrdiff_t i = 0; i < k; i += 4) {
        const double *row[4];
        sk_vec sums[4];
        ptrdiff_t j = 0;
        for (int c = 0; c < 4; c++) {
            row[c] = Q + SK_MIN(i + c, k - 1) * d; /* past the end, the last vector is repeated and its sum dropped */
            sums[c] = SK_SPLAT(0);
        }
        for (; j + SK_LANES <= d; j += SK_LANES)
            for (int c = 0; c < 4; c++) sums[c] += SK_AT(row[c] + j) * SK_AT(x + j);
        double totals[4] = {SK_SUM(sums[0]), SK_SUM(sums[1]), SK_SUM(sums[2]), SK_SUM(sums[3])};
        for (; j < d; j++)
            for (int c = 0; c < 4; c++) totals[c] += row[c][j] * x[j];
        for (int c = 0; c < 4 && i + c < k; c++) out[i + c] = totals[c];
    }
}

/* x -= Q' a */
SK_LANE_KERNEL void sk_span_subtract(ptrdiff_t k, ptrdiff_t d, const double *Q, const double *a, double *x) {
    for (ptrdiff_t i = 0; i < k; i += 4) {
        const double *row[4];
        double w[4];
        ptrdiff_t j = 0;
        for (int c = 0; c < 4; c++) {
            row[c] = Q + SK_MIN(i + c, k - 1) * d; /* past the end, the last vector is repeated with a weight of 0 */
            w[c] = i + c < k ? a[i + c] : 0;
        }
        for (; j + SK_LANES <= d; j += SK_LANES)
            SK_AT(x + j) -= (w[0] * SK_AT(row[0] + j) + w[1] * SK_AT(row[1] + j))
                            + (w[2] * SK_AT(row[2] + j) + w[3] * SK_AT(row[3] + j));
        for (; j < d; j++) x[j] -= (w[0] * row[0][j] + w[1] * row[1][j]) + (w[2] * row[2][j] + w[3] * row[3][j]);
    }
}

#endif
