/* Solves with a row-major upper triangle R of order k, whose rows are `stride` apart. */
#ifndef SPARSEKIT_TRIANGULAR_H
#define SPARSEKIT_TRIANGULAR_H

#include "_core/simd.h"

/* Set v = inv(R') v for `count` adjacent vectors. Four entries of v are solved for at a time, and then one sweep takes
   their four rows of R from the rest of v. */
SK_LANE_KERNEL void sk_forward(ptrdiff_t k, const double *R, ptrdiff_t stride, ptrdiff_t count, double *vectors) {
    for (ptrdiff_t i = 0; i < k; i += 4) {
        const double *row = R + i * stride;
        ptrdiff_t end = SK_MIN(i + 4, k);
        for (double *v = vectors; v < vectors + count * k; v += k) {
            for (ptrdiff_t c = i; c < end; c++) {
                double rest = v[c];
                for (ptrdiff_t j = i; j < c; j++) rest -= v[j] * R[j * stride + c];
                v[c] = rest / R[c * stride + c];
            }
            if (end == k) continue;
            double a = v[i];
            double b = v[i + 1];
            double c = v[i + 2];
            double d = v[i + 3];
            ptrdiff_t j = end;
            for (; j + SK_LANES <= k; j += SK_LANES)
                SK_AT(v + j) = SK_AT(v + j) - a * SK_AT(row + j) - b * SK_AT(row + stride + j)
                               - c * SK_AT(row + 2 * stride + j) - d * SK_AT(row + 3 * stride + j);
            for (; j < k; j++)
                v[j] -= a * row[j] + b * row[stride + j] + c * row[2 * stride + j] + d * row[3 * stride + j];
        }
    }
}

/* Set v = inv(R) v. From the bottom up, one sweep multiplies four rows of R by the entries that are already solved,
   and then those rows' own four entries are solved for. */
SK_LANE_KERNEL void sk_backward(ptrdiff_t k, const double *R, ptrdiff_t stride, double *v) {
    for (ptrdiff_t end = k; end > 0; end -= 4) {
        const double *row[4];
        sk_vec sum[4];
        for (int c = 0; c < 4; c++) {
            row[c] = R + (end > c ? end - 1 - c : 0) * stride; /* row 0 stands in for any above the top */
            sum[c] = SK_SPLAT(0);
        }
        for (ptrdiff_t j = k - SK_LANES; j >= end; j -= SK_LANES)
            for (int c = 0; c < 4; c++) sum[c] += SK_LOAD(row[c] + j) * SK_AT(v + j);
        for (int c = 0; c < 4 && c < end; c++) {
            ptrdiff_t i = end - 1 - c;
            double rest = v[i] - SK_SUM(sum[c]);
            for (ptrdiff_t j = end - 1; j > i; j--) rest -= row[c][j] * v[j];
            v[i] = rest / row[c][i];
        }
    }
}

#endif
