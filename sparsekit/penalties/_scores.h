/* The two halves of `term_norms`. */
#ifndef SPARSEKIT_SCORES_H
#define SPARSEKIT_SCORES_H

#include "_core/simd.h"

/* out[g, c] = the sum of (factors[j] (P[j, c] - centres[j] errors[c]))^2 over group g. Returns the rows read.
   P is `product`, whose rows have `depth` entries, times `mixing` unless that is NULL. */
SK_LANE_KERNEL ptrdiff_t sk_group_squares(ptrdiff_t count, const ptrdiff_t *sizes, ptrdiff_t depth,
                                          const double *product, const double *mixing, ptrdiff_t width,
                                          const double *centres, const double *factors, const double *errors,
                                          double *out) {
    ptrdiff_t first = 0;
    for (ptrdiff_t g = 0; g < count; g++) {
        ptrdiff_t stop = first + sizes[g];
        ptrdiff_t c = 0;
        /* A panel of columns is two vectors wide. */
        for (; c + SK_PANEL <= width; c += SK_PANEL) {
            sk_vec sum[2] = {SK_SPLAT(0), SK_SPLAT(0)};
            for (ptrdiff_t j = first; j < stop; j++) {
                const double *row = product + j * depth;
                sk_vec low = -centres[j] * SK_AT(errors + c);
                sk_vec high = -centres[j] * SK_AT(errors + c + SK_LANES);
                if (!mixing) {
                    low += SK_AT(row + c);
                    high += SK_AT(row + c + SK_LANES);
                } else {
                    for (ptrdiff_t k = 0; k < depth; k++) {
                        low += row[k] * SK_AT(mixing + k * width + c);
                        high += row[k] * SK_AT(mixing + k * width + c + SK_LANES);
                    }
                }
                low *= factors[j];
                high *= factors[j];
                sum[0] += low * low;
                sum[1] += high * high;
            }
            SK_AT(out + c) = sum[0];
            SK_AT(out + c + SK_LANES) = sum[1];
        }
        for (; c < width; c++) {
            double sum = 0;
            for (ptrdiff_t j = first; j < stop; j++) {
                double entry = (mixing ? 0 : product[j * depth + c]) - centres[j] * errors[c];
                if (mixing)
                    for (ptrdiff_t k = 0; k < depth; k++) entry += product[j * depth + k] * mixing[k * width + c];
                sum += (factors[j] * entry) * (factors[j] * entry);
            }
            out[c] = sum;
        }
        first = stop;
        out += width;
    }
    return first;
}

/* out[g] = the root of the sum of squares[g * stride : g * stride + k] */
SK_KERNEL void sk_roots_of_sums(ptrdiff_t count, ptrdiff_t k, const double *squares, ptrdiff_t stride, double *out) {
    for (ptrdiff_t g = 0; g < count; g++) out[g] = squares[g * stride];
    for (ptrdiff_t c = 1; c < k; c++)
        for (ptrdiff_t g = 0; g < count; g++) out[g] += squares[g * stride + c];
    SK_SIMD()
    for (ptrdiff_t g = 0; g < count; g++) out[g] = sqrt(out[g]);
}

#endif
