/* Exponentials and logarithms for the losses' loops. Those of libm do not vectorise. */
#ifndef SPARSEKIT_EXP_LOG_H
#define SPARSEKIT_EXP_LOG_H

#include "_core/simd.h"

#define SK_LARGEST_EXPONENT 700 /* exp overflows a little above this, and is not normal a little below minus this */
#define SK_LOG_2 0.6931471805599453
#define SK_MANTISSA_BITS 52
#define SK_EXPONENT_BIAS 1023

/* Write x as k log(2) + r, with k the nearest integer. Set *scale = 2^k, and return exp(r) - 1 by its Taylor series.
   So exp(x) is *scale times 1 plus the result. First x is clipped to SK_LARGEST_EXPONENT on either side. */
SK_INLINE double sk_split_exp(double x, double *scale) {
    const double rounder = 6755399441055744.0; /* 1.5 * 2^52: adding it leaves an integer in the low bits */
    const double over_log_2 = 1.4426950408889634;
    const double log_2_head = 0.693147180369123816490; /* short enough that its product with k is exact */
    const double log_2_tail = 1.90821492927058770002e-10;
    x = x < -SK_LARGEST_EXPONENT ? -SK_LARGEST_EXPONENT : x;
    x = x > SK_LARGEST_EXPONENT ? SK_LARGEST_EXPONENT : x;
    double shifted = x * over_log_2 + rounder;
    double k = shifted - rounder;
    double r = (x - k * log_2_head) - k * log_2_tail;
    double s = r * r;
    uint64_t bits;
    memcpy(&bits, &shifted, 8);
    bits = (bits + SK_EXPONENT_BIAS) << SK_MANTISSA_BITS;
    memcpy(scale, &bits, 8);
    double even = 1 / 2. + s * (1 / 24. + s * (1 / 720. + s * (1 / 40320. + s * (1 / 3628800. + s * (1 / 479001600.)))));
    double odd = 1 / 6. + s * (1 / 120. + s * (1 / 5040. + s * (1 / 362880. + s * (1 / 39916800. + s * (1 / 6227020800.)))));
    return r + s * (even + r * odd);
}

/* Return exp(x), to about one unit in the last place. */
SK_INLINE double sk_exp(double x) {
    double scale;
    double excess = sk_split_exp(x, &scale);
    return scale * (1 + excess);
}

/* Return exp(x), and set *less_one to exp(x) - 1 without cancellation. */
SK_INLINE double sk_exp_and_expm1(double x, double *less_one) {
    double scale;
    double excess = sk_split_exp(x, &scale);
    *less_one = scale * excess + (scale - 1);
    return scale * (1 + excess);
}

/* Return log(1 + e) for e in [0, 1], by the series of 2 atanh(z) about 1 or about 2, whichever is nearer in ratio. */
SK_INLINE double sk_log1p_unit(double e) {
    const double midway = 0.41421356; /* sqrt(2) - 1 */
    double high = e > midway ? 1 : 0;
    double z = (e - high) / (e + 2 + high);
    double s = z * z;
    double q = s * s;
    double even = 1 + q * (1 / 5. + q * (1 / 9. + q * (1 / 13. + q * (1 / 17. + q * (1 / 21.)))));
    double odd = 1 / 3. + q * (1 / 7. + q * (1 / 11. + q * (1 / 15. + q * (1 / 19.))));
    return high * SK_LOG_2 + 2 * z * (even + s * odd);
}

/* Replace each x by its exponential. */
SK_KERNEL void sk_exp_all(ptrdiff_t n, double *x) {
    SK_SIMD()
    for (ptrdiff_t i = 0; i < n; i++) x[i] = sk_exp(x[i]);
}

/* Replace each x, which is positive and normal, by its inverse, and return the sum of w log(x). The logarithm comes
   from the bits of x, which is a mantissa in [1, 2) times a power of 2. */
SK_KERNEL double sk_invert_and_sum_logs(ptrdiff_t n, const double *w, double *x) {
    const uint64_t mantissa_mask = UINT64_C(0x000fffffffffffff);
    const uint64_t bits_of_one = UINT64_C(0x3ff0000000000000);
    const uint64_t bits_of_two_to_52 = UINT64_C(0x4330000000000000);
    const double exponent_offset = 4503599627370496.0 + SK_EXPONENT_BIAS; /* 2^52 plus the bias */
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double value = x[i];
        double mantissa, exponent;
        uint64_t bits, part;
        memcpy(&bits, &value, 8);
        part = (bits & mantissa_mask) | bits_of_one;
        memcpy(&mantissa, &part, 8);
        part = bits >> SK_MANTISSA_BITS | bits_of_two_to_52;
        memcpy(&exponent, &part, 8);
        sum += w[i] * ((exponent - exponent_offset) * SK_LOG_2 + sk_log1p_unit(mantissa - 1));
        x[i] = 1 / value;
    }
    return sum;
}

#endif
