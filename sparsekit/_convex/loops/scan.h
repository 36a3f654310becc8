/* A matrix product that is never stored: a tile of scores is kept only if it beats a floor. */
#ifndef SPARSEKIT_SCAN_H
#define SPARSEKIT_SCAN_H

#include "_core/simd.h"

#define SK_QUERIES 4
#define SK_ITEMS 8
#define SK_VECTORS (SK_ITEMS / SK_LANES)

#if SK_LANES > 1
typedef int64_t sk_mask __attribute__((vector_size(sizeof(sk_vec))));
#define SK_NEGATIVE(v) ((sk_mask)(v))
#define SK_ALL_SET(b) ((((b)[0] & (b)[SK_LANES - 2]) & ((b)[1] & (b)[SK_LANES - 1])) < 0)
#else
typedef int sk_mask;
#define SK_NEGATIVE(v) ((v) < 0)
#define SK_ALL_SET(b) (b)
#endif

/* A panel holds the offsets of SK_ITEMS items, then each of their d coordinates. Return the first panel in
   [start, stop) where some offset + query . item - floor is not negative, with those margins, or else stop. */
SK_KERNEL ptrdiff_t sk_next_hit(ptrdiff_t d, const double *const *queries, const double *floors,
                                const double *panels, ptrdiff_t start, ptrdiff_t stop, double *margins) {
    for (; start < stop; start++) {
        const double *panel = panels + start * (d + 1) * SK_ITEMS;
        sk_vec sum[SK_QUERIES][SK_VECTORS];
        for (int q = 0; q < SK_QUERIES; q++)
            for (int v = 0; v < SK_VECTORS; v++) sum[q][v] = SK_AT(panel + v * SK_LANES) - SK_SPLAT(floors[q]);
        for (ptrdiff_t k = 0; k < d; k++) {
            panel += SK_ITEMS;
            for (int q = 0; q < SK_QUERIES; q++)
                for (int v = 0; v < SK_VECTORS; v++) sum[q][v] += SK_SPLAT(queries[q][k]) * SK_AT(panel + v * SK_LANES);
        }
        sk_mask negative = SK_NEGATIVE(sum[0][0]);
        for (int q = 0; q < SK_QUERIES; q++)
            for (int v = 0; v < SK_VECTORS; v++) negative &= SK_NEGATIVE(sum[q][v]);
        if (SK_ALL_SET(negative)) continue;
        for (int q = 0; q < SK_QUERIES; q++)
            for (int v = 0; v < SK_VECTORS; v++) SK_AT(margins + q * SK_ITEMS + v * SK_LANES) = sum[q][v];
        break;
    }
    return start;
}

#endif
