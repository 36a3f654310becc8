/* Losses that are sums over rows. libm's exp and log do not vectorise, so these loops bring their own. */
#ifndef SPARSEKIT_ROWWISE_H
#define SPARSEKIT_ROWWISE_H

#include "_core/simd.h"

/* exp(x) is *scale, a power of 2, times 1 plus the result, with x clipped to [-700, 700]. */
SK_INLINE double sk_split_exp(double x, double *scale) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves an integer in the low bits */
    x = x < -700 ? -700 : x;
    x = x > 700 ? 700 : x;
    double shifted = x * 1.4426950408889634 + rounder, k = shifted - rounder;
    double r = (x - k * 0.693147180369123816490) - k * 1.90821492927058770002e-10, s = r * r;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + 1023) << 52;
    memcpy(scale, &bits, 8);
    double even = 1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (1 / 3628800. + s * (1 / 479001600.)))));
    double odd = 1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (1 / 39916800. + s * (1 / 6227020800.)))));
    return r + s * (even + r * odd);
}

/* To about one unit in the last place. */
SK_INLINE double sk_exp(double x) {
    double scale, excess = sk_split_exp(x, &scale);
    return scale * (1 + excess);
}

/* exp(x), and in *less_one that less 1, without cancellation. */
SK_INLINE double sk_exp_and_expm1(double x, double *less_one) {
    double scale, excess = sk_split_exp(x, &scale);
    *less_one = scale * excess + (scale - 1);
    return scale * (1 + excess);
}

/* log(1 + e) for e in [0, 1], by the series of 2 atanh(z) about 1 or about 2, whichever is nearer. */
SK_INLINE double sk_log1p_unit(double e) {
    double high = e > 0.41421356 ? 1 : 0, z = (e - high) / (e + 2 + high), s = z * z, q = s * s;
    double even = 1 + q * (1 / 5. + q * (1 / 9. + q * (1 / 13. + q * (1 / 17. + q * (1 / 21.)))));
    double odd = 1 / 3. + q * (1 / 7. + q * (1 / 11. + q * (1 / 15. + q * (1 / 19.))));
    return high * 0.6931471805599453 + 2 * z * (even + s * odd);
}

/* Each returns the weighted loss and fills minus its gradient and its second derivative. */
#define SK_ROWS ptrdiff_t n, const double *y, const double *w, const double *eta, double *residual, double *curvature

SK_KERNEL double sk_gaussian(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double miss = y[i] - eta[i];
        residual[i] = w[i] * miss, curvature[i] = w[i];
        sum += w[i] * miss * miss;
    }
    return sum / 2;
}

SK_KERNEL double sk_binomial(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double size = fabs(eta[i]), odds = sk_exp(-size), likely = 1 / (1 + odds), unlikely = odds * likely;
        double sign = eta[i] < 0 ? -1 : 1, against = eta[i] < 0 ? y[i] : 1 - y[i];
        residual[i] = w[i] * sign * (unlikely - against), curvature[i] = w[i] * likely * unlikely;
        sum += w[i] * (sk_log1p_unit(odds) + against * size);
    }
    return sum;
}

SK_KERNEL double sk_poisson(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = sk_exp(eta[i]), clipped = eta[i] > 700 ? INFINITY : 0;
        residual[i] = w[i] * (y[i] - mean), curvature[i] = w[i] * mean;
        sum += w[i] * (mean - y[i] * eta[i]) + (w[i] > 0 ? clipped : 0);
    }
    return sum;
}

/* y holds logs. Working from log(mu / y) keeps the loss accurate in any units. */
SK_KERNEL double sk_gamma(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double miss = y[i] - eta[i], excess, ratio = sk_exp_and_expm1(miss, &excess), clipped = miss > 700 ? INFINITY : 0;
        residual[i] = w[i] * excess, curvature[i] = w[i] * ratio;
        sum += w[i] * (excess - miss) + (w[i] > 0 ? clipped : 0);
    }
    return sum;
}

/* y holds logs and w includes y^(2 - power), so nothing cancels as the power nears 1 or 2. A zero is marked by the sign
   of w, with 0 in y: a comparison would keep the loop scalar. */
SK_KERNEL double sk_tweedie(SK_ROWS, double power) {
    double sum = 0, a = 2 - power, b = power - 1, over_a = 1 / a, over_b = 1 / b;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double positive = 0.5 + copysign(0.5, w[i]), weight = fabs(w[i]), t = eta[i] - y[i], up, down;
        double rising = sk_exp_and_expm1(a * t, &up), falling = positive * sk_exp_and_expm1(-b * t * positive, &down);
        double clipped = rising + falling > 1e303 ? INFINITY : 0;
        residual[i] = weight * (falling - rising), curvature[i] = weight * (a * rising + b * falling);
        sum += weight * (positive * up + (1 - positive) * rising) * over_a + weight * down * over_b;
        sum += weight > 0 ? clipped : 0;
    }
    return sum;
}

/* The binomial loss of y successes and 1 / dispersion failures, at the odds dispersion * mu. */
SK_KERNEL double sk_negative_binomial(SK_ROWS, double dispersion) {
    double sum = 0, failures = 1 / dispersion, shift = log(dispersion);
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double z = eta[i] + shift, size = fabs(z), odds = sk_exp(-size), likely = 1 / (1 + odds), unlikely = odds * likely;
        double sign = z < 0 ? -1 : 1, against = z < 0 ? y[i] : failures, with = z < 0 ? failures : y[i];
        residual[i] = w[i] * sign * (with * unlikely - against * likely);
        curvature[i] = w[i] * (y[i] + failures) * likely * unlikely;
        sum += w[i] * ((y[i] + failures) * sk_log1p_unit(odds) + against * size);
    }
    return sum;
}

SK_KERNEL double sk_huber(SK_ROWS, double delta) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double miss = y[i] - eta[i], size = fabs(miss), inner = size > delta ? delta : size, weight = w[i];
        residual[i] = weight * copysign(inner, miss), curvature[i] = size > delta ? 0 : weight;
        sum += weight * inner * (size - inner / 2);
    }
    return sum;
}

/* Curvatures for a primal-dual Newton step on Huber's loss. Each row keeps its last linear model of the clipped error,
   level + slope * error. The further that model's prediction is from the truth, the more the row is damped. */
SK_KERNEL void sk_huber_steps(ptrdiff_t n, const double *y, const double *w, const double *eta, double *level,
                              double *slope, double *curvature, double delta) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) {
        double miss = y[i] - eta[i], size = fabs(miss), sign = miss < 0 ? -1 : 1;
        double gap = delta - sign * (level[i] + slope[i] * miss);
        gap = gap > 0.01 * delta ? gap : 0.01 * delta;
        gap = gap < 2 * delta ? gap : 2 * delta;
        slope[i] = size > delta ? gap / size : 1, level[i] = size > delta ? sign * (delta - gap) : 0;
        curvature[i] = w[i] * slope[i];
    }
}

SK_KERNEL void sk_exp_all(ptrdiff_t n, double *x) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) x[i] = sk_exp(x[i]);
}

/* Replaces each x, which is positive and normal, by its inverse, and returns the sum of w log(x). */
SK_KERNEL double sk_invert_and_sum_logs(ptrdiff_t n, const double *w, double *x) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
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
