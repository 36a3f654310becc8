/* Solves and rotations with a row-major upper triangle R of order k, whose rows are `stride` apart. */
#ifndef SPARSEKIT_TRIANGULAR_H
#define SPARSEKIT_TRIANGULAR_H

#include "_simd.h"

/* v = inv(R') v, two rows at a time */
SK_KERNEL void sk_forward(ptrdiff_t k, const double *R, ptrdiff_t stride, double *v) {
    ptrdiff_t i = 0;
    for (; i + 2 <= k; i += 2) {
        const double *first = R + i * stride, *second = first + stride;
        double a = v[i] / first[i], b = (v[i + 1] - a * first[i + 1]) / second[i + 1];
        v[i] = a, v[i + 1] = b;
        ptrdiff_t j = i + 2;
        for (; j + SK_LANES <= k; j += SK_LANES) SK_AT(v + j) -= SK_LOAD(first + j) * a + SK_LOAD(second + j) * b;
        for (; j < k; j++) v[j] -= first[j] * a + second[j] * b;
    }
    if (i < k) v[i] /= R[i * stride + i];
}

/* v = inv(R) v, four rows at a time */
SK_KERNEL void sk_backward(ptrdiff_t k, const double *R, ptrdiff_t stride, double *v) {
    for (ptrdiff_t end = k; end > 0; end -= 4) {
        const double *row[4];
        sk_vec sum[4];
        for (int c = 0; c < 4; c++) row[c] = R + (end > c ? end - 1 - c : 0) * stride, sum[c] = SK_SPLAT(0);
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

/* (x, y) = (c x + s y, c y - s x) */
SK_KERNEL void sk_rotate(ptrdiff_t n, double c, double s, double *x, double *y) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double a = x[i], b = y[i];
        x[i] = c * a + s * b, y[i] = c * b - s * a;
    }
}

#endif
