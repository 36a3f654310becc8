/* Float32 kernels over lines that are padded with zeros to a multiple of SK_PADDING entries. */
#ifndef SPARSEKIT_SINGLE_H
#define SPARSEKIT_SINGLE_H

#include "_simd.h"

#define SK_PADDING 16
#if defined(__GNUC__)
#define SK_FLANES 8
typedef float sk_fvec __attribute__((vector_size(32), aligned(4), may_alias));
#define SK_FSUM(v) ((((v)[0] + (v)[4]) + ((v)[2] + (v)[6])) + (((v)[1] + (v)[5]) + ((v)[3] + (v)[7])))
#else
#define SK_FLANES 1
typedef float sk_fvec;
#define SK_FSUM(v) (v)
#endif
#define SK_FAT(p) (*(sk_fvec *)(p))

SK_INLINE void sk_few_dots(int count, ptrdiff_t n, const float *const *x, const float *v, double *out) {
    sk_fvec even[4] = {0}, odd[4] = {0};
    for (ptrdiff_t i = 0; i < n; i += 2 * SK_FLANES)
        for (int c = 0; c < count; c++) {
            even[c] += SK_FAT(x[c] + i) * SK_FAT(v + i);
            odd[c] += SK_FAT(x[c] + i + SK_FLANES) * SK_FAT(v + i + SK_FLANES);
        }
    for (int c = 0; c < count; c++) {
        even[c] += odd[c];
        out[c] = SK_FSUM(even[c]);
    }
}

/* out[j] = x[j] . v */
SK_KERNEL void sk_single_dots(ptrdiff_t n, ptrdiff_t count, const float *const *x, const float *v, double *out) {
    for (; count >= 4; count -= 4, x += 4, out += 4) sk_few_dots(4, n, x, v, out);
    if (count == 3) sk_few_dots(3, n, x, v, out);
    if (count == 2) sk_few_dots(2, n, x, v, out);
    if (count == 1) sk_few_dots(1, n, x, v, out);
}

SK_INLINE void sk_few_moves(int count, ptrdiff_t n, const float *const *x, const double *a, const float *w, float *y,
                            const float *ahead) {
    const float *line[4];
    float amount[4];
    for (int c = 0; c < count; c++) line[c] = x[c], amount[c] = (float)a[c];
    for (ptrdiff_t i = 0; i < n; i += 2 * SK_FLANES) {
        for (int c = 0; c < count; c++) SK_PREFETCH((const void *)((uintptr_t)ahead + 4 * (c * n + i)));
        for (ptrdiff_t at = i; at < i + 2 * SK_FLANES; at += SK_FLANES) {
            sk_fvec sum = SK_FAT(line[0] + at) * amount[0];
            for (int c = 1; c < count; c++) sum += SK_FAT(line[c] + at) * amount[c];
            SK_FAT(y + at) += SK_FAT(w + at) * sum;
        }
    }
}

/* y += w * sum_j a[j] x[j]. The lines are in cache already, so memory is meanwhile read from `ahead` on. */
SK_KERNEL void sk_single_move(ptrdiff_t n, ptrdiff_t count, const float *const *x, const double *a, const float *w,
                              float *y, const float *ahead) {
    for (; count >= 4; count -= 4, x += 4, a += 4) {
        sk_few_moves(4, n, x, a, w, y, ahead);
        ahead = (const float *)((uintptr_t)ahead + 16 * n);
    }
    if (count == 3) sk_few_moves(3, n, x, a, w, y, ahead);
    if (count == 2) sk_few_moves(2, n, x, a, w, y, ahead);
    if (count == 1) sk_few_moves(1, n, x, a, w, y, ahead);
}

SK_KERNEL void sk_narrow(ptrdiff_t n, double scale, const double *x, float *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) {
        double value = scale * x[i];
        out[i] = (float)(fabs(value) > 1e-25 ? value : 0); /* subnormal numbers are very slow */
    }
}

SK_KERNEL void sk_widen(ptrdiff_t n, double scale, const float *x, double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * x[i];
}

/* out = scale * (after - before) / w, where w is not 0 */
SK_KERNEL void sk_unweight(ptrdiff_t n, double scale, const float *after, const float *before, const float *w,
                           double *out) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * ((after[i] - before[i]) / (w[i] > 0 ? w[i] : 1));
}

#endif
