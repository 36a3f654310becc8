/* The two halves of `term_norms`. */
#ifndef SPARSEKIT_SCORES_H
#define SPARSEKIT_SCORES_H

#include "_core/simd.h"

/* out[g, c] = the sum of (factors[j] (product[j, c] - centres[j] errors[c]))^2 over group g. Returns the rows read. */
SK_LANE_KERNEL ptrdiff_t sk_group_squares(ptrdiff_t count, const Py_ssize_t *sizes, ptrdiff_t width,
                                          const double *product, const double *centres, const double *factors,
                                          const double *errors, double *out) {
    ptrdiff_t first = 0;
    for (ptrdiff_t g = 0; g < count; first += sizes[g++], out += width) {
        ptrdiff_t c = 0, stop = first + sizes[g];
        for (; c + 2 * SK_LANES <= width; c += 2 * SK_LANES) {
            sk_vec sum[2] = {SK_SPLAT(0), SK_SPLAT(0)};
            for (ptrdiff_t j = first; j < stop; j++)
                for (int h = 0; h < 2; h++) {
                    ptrdiff_t at = c + h * SK_LANES;
                    sk_vec entry = factors[j] * (SK_AT(product + j * width + at) - centres[j] * SK_AT(errors + at));
                    sum[h] += entry * entry;
                }
            SK_AT(out + c) = sum[0], SK_AT(out + c + SK_LANES) = sum[1];
        }
        for (; c < width; c++) {
            double sum = 0;
            for (ptrdiff_t j = first; j < stop; j++) {
                double entry = factors[j] * (product[j * width + c] - centres[j] * errors[c]);
                sum += entry * entry;
            }
            out[c] = sum;
        }
    }
    return first;
}

/* out[g] = the root of the sum of squares[g * stride : g * stride + k] */
SK_KERNEL void sk_roots_of_sums(ptrdiff_t count, ptrdiff_t k, const double *squares, ptrdiff_t stride, double *out) {
    for (ptrdiff_t g = 0; g < count; g++) out[g] = squares[g * stride];
    for (ptrdiff_t c = 1; c < k; c++)
        for (ptrdiff_t g = 0; g < count; g++) out[g] += squares[g * stride + c];
#pragma omp simd
    for (ptrdiff_t g = 0; g < count; g++) out[g] = sqrt(out[g]);
}

#endif
