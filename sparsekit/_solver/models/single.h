/* Float32 kernels over lines that are padded with zeros to a multiple of SK_PADDING entries.
   As in matrix/_dense/loops.h, lines that are read together lie far apart in their list. */
#ifndef SPARSEKIT_SINGLE_H
#define SPARSEKIT_SINGLE_H

#include "_core/simd.h"

#define SK_PADDING 16
#if SK_LANES == 4
#define SK_FLANES 8
typedef float sk_fvec __attribute__((vector_size(32), aligned(4), may_alias));
#define SK_FSUM(v) ((((v)[0] + (v)[4]) + ((v)[2] + (v)[6])) + (((v)[1] + (v)[5]) + ((v)[3] + (v)[7])))
#elif SK_LANES == 2
#define SK_FLANES 4
typedef float sk_fvec __attribute__((vector_size(16), aligned(4), may_alias));
#define SK_FSUM(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
#else
#define SK_FLANES 1
typedef float sk_fvec;
#define SK_FSUM(v) (v)
#endif
#define SK_FAT(p) (*(sk_fvec *)(p))

SK_INLINE void sk_four_sums(sk_fvec a, sk_fvec b, sk_fvec c, sk_fvec d, float *out) {
#if SK_FLANES == 8 && (defined(__clang__) || __GNUC__ >= 12)
#define SK_PAIRS(u, v) \
    (__builtin_shufflevector(u, v, 0, 2, 8, 10, 4, 6, 12, 14) + __builtin_shufflevector(u, v, 1, 3, 9, 11, 5, 7, 13, 15))
    sk_fvec first = SK_PAIRS(a, b), second = SK_PAIRS(c, d), all = SK_PAIRS(first, second);
    for (int i = 0; i < 4; i++) out[i] = all[i] + all[i + 4];
#else
    out[0] = SK_FSUM(a), out[1] = SK_FSUM(b), out[2] = SK_FSUM(c), out[3] = SK_FSUM(d);
#endif
}

SK_INLINE void sk_few_dots(int count, ptrdiff_t n, const float *const *x, ptrdiff_t apart, const float *v, double *out) {
    sk_fvec even[4] = {0}, odd[4] = {0};
    ptrdiff_t i = 0;
    for (; count == 1 && i + 4 * SK_FLANES <= n; i += 4 * SK_FLANES) /* one line needs more sums to hide latency */
        for (int c = 0; c < 4; c++) even[c] += SK_FAT(x[0] + i + c * SK_FLANES) * SK_FAT(v + i + c * SK_FLANES);
    if (count == 1) even[0] += even[1] + (even[2] + even[3]);
    for (; i < n; i += 2 * SK_FLANES)
        for (int c = 0; c < count; c++) {
            even[c] += SK_FAT(x[c * apart] + i) * SK_FAT(v + i);
            odd[c] += SK_FAT(x[c * apart] + i + SK_FLANES) * SK_FAT(v + i + SK_FLANES);
        }
    for (int c = 0; c < count; c++) {
        even[c] += odd[c];
        out[c * apart] = SK_FSUM(even[c]);
    }
}

/* out[j] = x[j] . v */
SK_LANE_KERNEL void sk_single_dots(ptrdiff_t n, ptrdiff_t count, const float *const *x, const float *v, double *out) {
    ptrdiff_t apart = count / 4;
    for (ptrdiff_t j = 0; j < apart; j++) sk_few_dots(4, n, x + j, apart, v, out + j);
    count -= 4 * apart, x += 4 * apart, out += 4 * apart;
    if (count == 3) sk_few_dots(3, n, x, 1, v, out);
    if (count == 2) sk_few_dots(2, n, x, 1, v, out);
    if (count == 1) sk_few_dots(1, n, x, 1, v, out);
}

SK_INLINE void sk_product_tile(int width, ptrdiff_t from, ptrdiff_t to, const float *const *few, const float **line,
                               const float **next, ptrdiff_t count, double *out, ptrdiff_t stride) {
    sk_fvec sum[4][3] = {0};
    for (ptrdiff_t i = from; i < to; i += 2 * SK_FLANES) {
        for (int c = 0; c < 4 && next; c++) SK_PREFETCH(next[c] + i);
        for (ptrdiff_t at = i; at < i + 2 * SK_FLANES; at += SK_FLANES) {
            sk_fvec v[3];
            for (int r = 0; r < width; r++) v[r] = SK_FAT(few[r] + at);
            for (int c = 0; c < 4; c++) {
                sk_fvec entries = SK_FAT(line[c] + at);
                for (int r = 0; r < width; r++) sum[c][r] += entries * v[r];
            }
        }
    }
    for (int r = 0; r < width; r++) {
        float totals[4];
        sk_four_sums(sum[0][r], sum[1][r], sum[2][r], sum[3][r], totals);
        for (int c = 0; c < 4 && c < count; c++) out[c * stride + r] = totals[c] + (from ? out[c * stride + r] : 0);
    }
}

/* out[j * stride + r] = many[j] . few[r]. BLAS would first repack `many`, which for a few costs more than this. */
SK_LANE_KERNEL void sk_single_products(ptrdiff_t n, ptrdiff_t width, const float *const *few, ptrdiff_t count,
                                       const float *const *many, double *out, ptrdiff_t stride) {
    for (ptrdiff_t from = 0, to; from < n; from = to) {
        to = n - from < 1536 ? n : from + 1024;
        for (ptrdiff_t j = 0, apart = (count + 3) / 4; j < apart; j++) {
            const float *line[4], *next[4];
            for (int c = 0; c < 4; c++) {
                line[c] = many[SK_MIN(j + c * apart, count - 1)];
                next[c] = many[SK_MIN(j + c * apart + 1, count - 1)];
            }
            double *row = out + j * stride;
            ptrdiff_t r = 0, real = (count - j - 1) / apart + 1, step = apart * stride;
            for (; r + 3 < width; r += 3) sk_product_tile(3, from, to, few + r, line, NULL, real, row + r, step);
            if (width - r == 3) sk_product_tile(3, from, to, few + r, line, next, real, row + r, step);
            if (width - r == 2) sk_product_tile(2, from, to, few + r, line, next, real, row + r, step);
            if (width - r == 1) sk_product_tile(1, from, to, few + r, line, next, real, row + r, step);
        }
    }
}

SK_INLINE void sk_gram_tile(int size, int diagonal, ptrdiff_t n, const float *const *rows, const float *const *columns,
                            const float *w, float out[3][3]) {
    sk_fvec sum[3][3] = {0};
    for (ptrdiff_t i = 0; i < n; i += SK_FLANES)
        for (int r = 0; r < size; r++) {
            sk_fvec weighted = SK_FAT(rows[r] + i) * SK_FAT(w + i);
            for (int c = 0; c < (diagonal ? r + 1 : size); c++)
                sum[r][c] += weighted * SK_FAT((diagonal ? rows : columns)[c] + i);
        }
    for (int r = 0; r < size; r++)
        for (int c = 0; c < (diagonal ? r + 1 : size); c++) out[r][c] = SK_FSUM(sum[r][c]);
}

/* out[i * stride + j * step] = sum w x[i] x[j], for j <= i < count. The lines are `apart` in their list. */
SK_LANE_KERNEL void sk_single_gram(ptrdiff_t n, ptrdiff_t count, const float *const *x, ptrdiff_t apart, const float *w,
                                   double *out, ptrdiff_t stride, ptrdiff_t step) {
    for (ptrdiff_t i = 0; i < count; i += 3)
        for (ptrdiff_t j = 0; j <= i; j += 3) {
            const float *rows[3], *columns[3];
            float tile[3][3];
            for (int c = 0; c < 3; c++) {
                rows[c] = x[SK_MIN(i + c, count - 1) * apart];
                columns[c] = x[SK_MIN(j + c, count - 1) * apart];
            }
            if (j < i) sk_gram_tile(3, 0, n, rows, columns, w, tile);
            else if (i + 1 < count) sk_gram_tile(3, 1, n, rows, rows, w, tile);
            else sk_gram_tile(1, 1, n, rows, rows, w, tile);
            for (ptrdiff_t r = i; r < SK_MIN(i + 3, count); r++)
                for (ptrdiff_t c = j; c <= SK_MIN(j + 2, r); c++) out[r * stride + c * step] = tile[r - i][c - j];
        }
}

SK_INLINE void sk_few_moves(int count, ptrdiff_t n, const float *const *x, const double *a, ptrdiff_t apart,
                            const float *w, float *y, const float *ahead, int more) {
    const float *line[4], *next[4];
    float amount[4];
    for (int c = 0; c < count; c++) {
        line[c] = x[c * apart], amount[c] = (float)a[c * apart];
        next[c] = ahead ? (const float *)((uintptr_t)ahead + 4 * c * apart * n) : x[c * apart + more];
    }
    for (ptrdiff_t i = 0; i < n; i += 2 * SK_FLANES) {
        for (int c = 0; c < count; c++) SK_PREFETCH((const void *)((uintptr_t)next[c] + 4 * i));
        for (ptrdiff_t at = i; at < i + 2 * SK_FLANES; at += SK_FLANES) {
            sk_fvec sum = SK_FAT(line[0] + at) * amount[0];
            for (int c = 1; c < count; c++) sum += SK_FAT(line[c] + at) * amount[c];
            SK_FAT(y + at) += SK_FAT(w + at) * sum;
        }
    }
}

/* y += w * sum_j a[j] x[j]. If the lines are in cache already, memory is meanwhile read from `ahead` on. */
SK_LANE_KERNEL void sk_single_move(ptrdiff_t n, ptrdiff_t count, const float *const *x, const double *a, const float *w,
                                   float *y, const float *ahead) {
#define SK_AHEAD(j) (ahead ? (const float *)((uintptr_t)ahead + 4 * (j) * n) : NULL)
    ptrdiff_t apart = count / 4, done = 4 * apart;
    for (ptrdiff_t j = 0; j < apart; j++) sk_few_moves(4, n, x + j, a + j, apart, w, y, SK_AHEAD(j), j + 1 < apart);
    if (count - done == 3) sk_few_moves(3, n, x + done, a + done, 1, w, y, SK_AHEAD(done), 0);
    if (count - done == 2) sk_few_moves(2, n, x + done, a + done, 1, w, y, SK_AHEAD(done), 0);
    if (count - done == 1) sk_few_moves(1, n, x + done, a + done, 1, w, y, SK_AHEAD(done), 0);
}

SK_KERNEL void sk_narrow(ptrdiff_t n, double scale, const double *x, float *out) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) {
        double value = scale * x[i];
        out[i] = (float)(fabs(value) > 1e-25 ? value : 0); /* subnormal numbers are very slow */
    }
}

SK_KERNEL void sk_widen(ptrdiff_t n, double scale, const float *x, double *out) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * x[i];
}

/* out = scale * (after - before) / w, where w is not 0 */
SK_KERNEL void sk_unweight(ptrdiff_t n, double scale, const float *after, const float *before, const float *w,
                           double *out) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) out[i] = scale * ((after[i] - before[i]) / (w[i] > 0 ? w[i] : 1));
}

#endif
