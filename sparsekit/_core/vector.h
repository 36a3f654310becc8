/* Dot products and updates, which are cheaper to call than BLAS on short vectors. vector.pxd says what each computes.
 *
 * A sum is kept in several registers, so that an addition need not wait for the one before it. */
#ifndef SPARSEKIT_VECTOR_H
#define SPARSEKIT_VECTOR_H

#include "_core/simd.h"

#define SK_PREFETCH_BYTES 2048 /* how far ahead of a stream its memory is asked for; chosen by hand */

/* These kernels exist for an x of doubles and for an x of floats. */
#define SK_VECTOR_KERNELS(T)                                                                          \
    SK_LANE_KERNEL double sk_dot_##T(ptrdiff_t n, const T *x, const double *y) {                      \
        sk_vec a = SK_SPLAT(0), b = a, c = a, d = a;                                                  \
        ptrdiff_t i = 0;                                                                              \
        for (; i + 4 * SK_LANES <= n; i += 4 * SK_LANES) {                                            \
            a += SK_LOAD(x + i) * SK_AT(y + i);                                                       \
            b += SK_LOAD(x + i + SK_LANES) * SK_AT(y + i + SK_LANES);                                 \
            c += SK_LOAD(x + i + 2 * SK_LANES) * SK_AT(y + i + 2 * SK_LANES);                         \
            d += SK_LOAD(x + i + 3 * SK_LANES) * SK_AT(y + i + 3 * SK_LANES);                         \
        }                                                                                             \
        for (; i + SK_LANES <= n; i += SK_LANES) a += SK_LOAD(x + i) * SK_AT(y + i);                  \
        a = (a + b) + (c + d);                                                                        \
        double sum = SK_SUM(a);                                                                       \
        for (; i < n; i++) sum += x[i] * y[i];                                                        \
        return sum;                                                                                   \
    }                                                                                                 \
    SK_LANE_KERNEL void sk_axpy_##T(ptrdiff_t n, double a, const T *x, double *y) {                   \
        ptrdiff_t i = 0;                                                                              \
        for (; i + SK_LANES <= n; i += SK_LANES) SK_AT(y + i) += SK_SPLAT(a) * SK_LOAD(x + i);        \
        for (; i < n; i++) y[i] += a * x[i];                                                          \
    }                                                                                                 \
    SK_LANE_KERNEL void sk_weighted_axpy_##T(ptrdiff_t n, double a, const T *x, const double *w, double *y) { \
        ptrdiff_t i = 0;                                                                              \
        for (; i + SK_LANES <= n; i += SK_LANES) SK_AT(y + i) += a * SK_AT(w + i) * SK_LOAD(x + i);   \
        for (; i < n; i++) y[i] += a * w[i] * x[i];                                                   \
    }                                                                                                 \
    SK_KERNEL double sk_merge_##T(ptrdiff_t n, const T *origin, const T *x, const T *w, T *y) {       \
        T sum = 0;                                                                                    \
        SK_SIMD(reduction(+ : sum)) for (ptrdiff_t i = 0; i < n; i++) {                               \
            sum += (x[i] - origin[i]) * ((y[i] - origin[i]) / (w[i] > 0 ? w[i] : 1));                 \
            y[i] += x[i] - origin[i];                                                                 \
        }                                                                                             \
        return sum;                                                                                   \
    }

SK_VECTOR_KERNELS(double)
SK_VECTOR_KERNELS(float)

SK_LANE_KERNEL double sk_total(ptrdiff_t n, const double *x) {
    sk_vec a = SK_SPLAT(0), b = a;
    ptrdiff_t i = 0;
    for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
        a += SK_AT(x + i);
        b += SK_AT(x + i + SK_LANES);
    }
    a += b;
    double sum = SK_SUM(a);
    for (; i < n; i++) sum += x[i];
    return sum;
}

SK_LANE_KERNEL void sk_dot_pair(ptrdiff_t n, const double *x, const double *y, const double *z, double *xy, double *xz) {
    sk_vec a = SK_SPLAT(0), b = a, c = a, d = a;
    ptrdiff_t i = 0;
    for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
        SK_PREFETCH((const void *)((uintptr_t)(x + i) + SK_PREFETCH_BYTES));
        a += SK_AT(x + i) * SK_AT(y + i);
        b += SK_AT(x + i + SK_LANES) * SK_AT(y + i + SK_LANES);
        c += SK_AT(x + i) * SK_AT(z + i);
        d += SK_AT(x + i + SK_LANES) * SK_AT(z + i + SK_LANES);
    }
    a += b;
    c += d;
    double first = SK_SUM(a);
    double second = SK_SUM(c);
    for (; i < n; i++) {
        first += x[i] * y[i];
        second += x[i] * z[i];
    }
    *xy = first;
    *xz = second;
}

SK_LANE_KERNEL void sk_outer(ptrdiff_t n, ptrdiff_t k, const double *a, const double *x, double *y) {
    for (ptrdiff_t r = 0; r < k; r++, y += n) {
        double amount = a[r];
        ptrdiff_t i = 0;
        for (; i + 2 * SK_LANES <= n; i += 2 * SK_LANES) {
            SK_AT(y + i) += amount * SK_AT(x + i);
            SK_AT(y + i + SK_LANES) += amount * SK_AT(x + i + SK_LANES);
        }
        for (; i < n; i++) y[i] += amount * x[i];
    }
}

SK_KERNEL void sk_multiply(ptrdiff_t n, const double *x, const double *y, double *out) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) out[i] = x[i] * y[i];
}

SK_KERNEL void sk_standardise(ptrdiff_t n, double shift, double factor, const double *x, double *out) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) out[i] = factor * (x[i] - shift);
}

SK_KERNEL void sk_raise_to(ptrdiff_t n, double a, const double *x, double *y) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) y[i] = ((a * x[i] > y[i]) | (x[i] != x[i])) ? a * x[i] : y[i];
}

SK_KERNEL void sk_rotate(ptrdiff_t n, double c, double s, double *x, double *y) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) {
        double first = x[i];
        x[i] = c * first + s * y[i];
        y[i] = c * y[i] - s * first;
    }
}

SK_KERNEL double sk_sensitivity(ptrdiff_t n, const double *c, const double *r, const double *e) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) sum += (c[i] + fabs(r[i])) * (1 + fabs(e[i]));
    return sum;
}

#endif
