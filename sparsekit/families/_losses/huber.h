/* The curvatures of a primal-dual Newton step on Huber's loss. huber.pxi explains them. */
#ifndef SPARSEKIT_HUBER_H
#define SPARSEKIT_HUBER_H

#include "_core/simd.h"

/* A gap is kept between these multiples of delta. The least, which was chosen by hand, leaves every row some curvature.
   The most is the width of the range of the clipped error. */
#define SK_LEAST_GAP 0.01
#define SK_MOST_GAP 2

/* Renew each row's model of its clipped error, level + slope * error, and set its curvature to w * slope. */
SK_KERNEL void sk_huber_steps(ptrdiff_t n, const double *y, const double *w, const double *eta, double *level,
                              double *slope, double *curvature, double delta) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) {
        double error = y[i] - eta[i];
        double size = fabs(error);
        double sign = error < 0 ? -1 : 1;
        double gap = delta - sign * (level[i] + slope[i] * error);
        gap = gap > SK_LEAST_GAP * delta ? gap : SK_LEAST_GAP * delta;
        gap = gap < SK_MOST_GAP * delta ? gap : SK_MOST_GAP * delta;
        slope[i] = size > delta ? gap / size : 1;
        level[i] = size > delta ? sign * (delta - gap) : 0;
        curvature[i] = w[i] * slope[i];
    }
}

#endif
