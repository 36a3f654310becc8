/* Losses that are sums over rows. libm's exp and log do not vectorise, so these loops bring their own. */
#ifndef SPARSEKIT_ROWWISE_H
#define SPARSEKIT_ROWWISE_H

#include "_core/simd.h"

/* exp(x) to about one unit in the last place, with x clipped to [-700, 700]. */
SK_INLINE double sk_exp(double x) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves an integer in the low bits */
    x = x < -700 ? -700 : x;
    x = x > 700 ? 700 : x;
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder, power;
    double r = (x - k * 0.693147180369123816490) - k * 1.90821492927058770002e-10, s = r * r;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(&power, &bits, 8);
    double even = 1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (1 / 3628800. + s * (1 / 479001600.)))));
    double odd = 1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (1 / 39916800. + s * (1 / 6227020800.)))));
    return power * (1 + (r + s * (even + r * odd)));
}

/* log(1 + e) for e in [0, 1], by the series of 2 atanh(z) about 1 or about 2, whichever is nearer. */
SK_INLINE double sk_log1p_unit(double e) {
    double high = e > 0.41421356 ? 1 : 0, z = (e - high) / (e + 2 + high), s = z * z, q = s * s;
    double even = 1 + q * (1 / 5. + q * (1 / 9. + q * (1 / 13. + q * (1 / 17. + q * (1 / 21.)))));
    double odd = 1 / 3. + q * (1 / 7. + q * (1 / 11. + q * (1 / 15. + q * (1 / 19.))));
    return high * 0.6931471805599453 + 2 * z * (even + s * odd);
}

/* Each returns the weighted loss and fills minus its gradient and its second derivative. */
#define SK_ROW_LOSS(name)                                                                                        \
    SK_KERNEL double name(ptrdiff_t n, const double *y, const double *w, const double *eta, double *residual,    \
                          double *curvature)

SK_ROW_LOSS(sk_gaussian) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double miss = y[i] - eta[i];
        residual[i] = w[i] * miss, curvature[i] = w[i];
        sum += w[i] * miss * miss;
    }
    return sum / 2;
}

SK_ROW_LOSS(sk_binomial) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double size = fabs(eta[i]), odds = sk_exp(-size), likely = 1 / (1 + odds), unlikely = odds * likely;
        double sign = eta[i] < 0 ? -1 : 1, against = eta[i] < 0 ? y[i] : 1 - y[i];
        residual[i] = w[i] * sign * (unlikely - against), curvature[i] = w[i] * likely * unlikely;
        sum += w[i] * (sk_log1p_unit(odds) + against * size);
    }
    return sum;
}

SK_ROW_LOSS(sk_poisson) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = sk_exp(eta[i]), clipped = eta[i] > 700 ? INFINITY : 0;
        residual[i] = w[i] * (y[i] - mean), curvature[i] = w[i] * mean;
        sum += w[i] * (mean - y[i] * eta[i]) + (w[i] > 0 ? clipped : 0);
    }
    return sum;
}

SK_KERNEL void sk_exp_all(ptrdiff_t n, double *x) {
#pragma omp simd
    for (ptrdiff_t i = 0; i < n; i++) x[i] = sk_exp(x[i]);
}

/* Replaces each x, which is positive and normal, by its inverse, and returns the sum of w log(x). */
SK_KERNEL double sk_invert_and_sum_logs(ptrdiff_t n, const double *w, double *x) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (ptrdiff_t i = 0; i < n; i++) {
        double value = x[i], mantissa, exponent;
        uint64_t bits, part;
        memcpy(&bits, &value, 8);
        part = (bits & UINT64_C(0x000fffffffffffff)) | UINT64_C(0x3ff0000000000000);
        memcpy(&mantissa, &part, 8);
        part = bits >> 52 | UINT64_C(0x4330000000000000); /* 2^52 plus the biased exponent */
        memcpy(&exponent, &part, 8);
        sum += w[i] * ((exponent - 4503599627371519.0) * 0.6931471805599453 + sk_log1p_unit(mantissa - 1));
        x[i] = 1 / value;
    }
    return sum;
}

#endif
