/* Loops over all the rows of one polyhedron. */
#ifndef SPARSEKIT_ROW_KERNELS_H
#define SPARSEKIT_ROW_KERNELS_H

#include "_core/simd.h"

#define SK_TILE 16 /* rows whose sums stay in registers; two bytes of flips */

/* Row b of this table holds 1 or -1 for each of the four bits of b, lowest first. */
#define SK_SIGNS(b) {1 - 2 * (b & 1), 1 - (b & 2), 1 - (b & 4) / 2, 1 - (b & 8) / 4}
static const double sk_signs[16][4] = {
    SK_SIGNS(0), SK_SIGNS(1), SK_SIGNS(2),  SK_SIGNS(3),  SK_SIGNS(4),  SK_SIGNS(5),  SK_SIGNS(6),  SK_SIGNS(7),
    SK_SIGNS(8), SK_SIGNS(9), SK_SIGNS(10), SK_SIGNS(11), SK_SIGNS(12), SK_SIGNS(13), SK_SIGNS(14), SK_SIGNS(15)};

/* Return the signs of the rows from i up to the next multiple of four. */
SK_INLINE const double *sk_signs_from(const uint8_t *flips, ptrdiff_t i) {
    return sk_signs[flips ? flips[i >> 3] >> (i & 4) & 15 : 0] + (i & 3);
}

/* out = A x for an m x d matrix stored by columns, negated in the rows whose bit of `flips` is set. */
SK_KERNEL void sk_heights(ptrdiff_t m, ptrdiff_t d, const double *A, const double *x, const uint8_t *flips,
                          double *out) {
    ptrdiff_t i = 0;
    for (; i + SK_TILE <= m; i += SK_TILE) {
        sk_vec sums[SK_TILE / SK_LANES];
        for (int c = 0; c < SK_TILE / SK_LANES; c++) sums[c] = SK_SPLAT(0);
        for (ptrdiff_t j = 0; j < d; j++)
            for (int c = 0; c < SK_TILE / SK_LANES; c++) sums[c] += x[j] * SK_AT(A + j * m + i + c * SK_LANES);
        for (int c = 0; c < SK_TILE / SK_LANES; c++)
            SK_AT(out + i + c * SK_LANES) = sums[c] * SK_AT(sk_signs_from(flips, i + c * SK_LANES));
    }
    for (; i < m; i++) {
        double sum = 0;
        for (ptrdiff_t j = 0; j < d; j++) sum += x[j] * A[j * m + i];
        out[i] = sum * *sk_signs_from(flips, i);
    }
}

/* Replace each row's change by how far it passes the room that the row has from its height (0 if NULL).
   If `binding` is not negative, room up to that counts as none, and more as infinite. */
SK_KERNEL void sk_excess(ptrdiff_t m, const double *heights, const double *lower, const double *upper, double binding,
                         double *changes) {
    double none = binding < 0 ? 0 : binding;
    double added = binding < 0 ? 0 : INFINITY;
#define SK_EXCESS(height)                                                                        \
    for (ptrdiff_t i = 0; i < m; i++) {                                                          \
        double fall = height - lower[i], rise = upper[i] - height;                               \
        double down = -changes[i] - (fall > none ? fall + added : 0);                            \
        double up = changes[i] - (rise > none ? rise + added : 0);                               \
        changes[i] = up > down ? up : down;                                                      \
    }
    if (heights) SK_EXCESS(heights[i]) else SK_EXCESS(0)
}

/* Return the most by which a height is outside its bounds, or 0. */
SK_KERNEL double sk_breach(ptrdiff_t m, const double *heights, const double *lower, const double *upper) {
    double worst = 0;
    SK_SIMD(reduction(max : worst))
    for (ptrdiff_t i = 0; i < m; i++) {
        double below = lower[i] - heights[i];
        double above = heights[i] - upper[i];
        double breach = below > above ? below : above;
        worst = breach > worst ? breach : worst;
    }
    return worst;
}

/* Return the first place from `start` whose value is above the level, or `stop`. */
SK_KERNEL ptrdiff_t sk_first_above(ptrdiff_t start, ptrdiff_t stop, const double *values, double level) {
    for (; start + SK_TILE <= stop; start += SK_TILE) {
        int64_t any = 0;
        SK_SIMD(reduction(| : any))
        for (int c = 0; c < SK_TILE; c++) any |= values[start + c] > level;
        if (any) break;
    }
    while (start < stop && !(values[start] > level)) start++;
    return start;
}

#endif
