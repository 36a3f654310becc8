/* The kernels of losses that are sums over rows. To add one, write it here and list it in sk_row_kernels. */
#ifndef SPARSEKIT_ROWWISE_H
#define SPARSEKIT_ROWWISE_H

#include "families/_losses/exp_log.h"

/* Every kernel takes these arguments. It returns the sum of the n rows' losses, with the weights w. It fills `residual`
   with minus that sum's gradient in eta, and `curvature` with its second derivatives. `parameter` is the family's own
   number, if it has one. Where sk_exp had to clip its argument, the loss is infinite, so that a step there is refused. */
#define SK_ROWS \
    ptrdiff_t n, const double *y, const double *w, const double *eta, double parameter, double *residual, double *curvature

typedef double (*sk_row_kernel)(SK_ROWS);

SK_KERNEL double sk_gaussian(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double error = y[i] - eta[i];
        residual[i] = w[i] * error;
        curvature[i] = w[i];
        sum += w[i] * error * error;
    }
    return sum / 2;
}

/* Each row is worked from the odds against its likelier class, which are at most 1, so nothing overflows or cancels. */
SK_KERNEL double sk_binomial(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double size = fabs(eta[i]);
        double odds = sk_exp(-size);
        double likely = 1 / (1 + odds);
        double unlikely = odds * likely;
        double sign = eta[i] < 0 ? -1 : 1;
        double unlikely_share = eta[i] < 0 ? y[i] : 1 - y[i];
        residual[i] = w[i] * sign * (unlikely - unlikely_share);
        curvature[i] = w[i] * likely * unlikely;
        sum += w[i] * (sk_log1p_unit(odds) + unlikely_share * size);
    }
    return sum;
}

SK_KERNEL double sk_poisson(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double mean = sk_exp(eta[i]);
        double overflow = eta[i] > SK_LARGEST_EXPONENT ? INFINITY : 0;
        residual[i] = w[i] * (y[i] - mean);
        curvature[i] = w[i] * mean;
        sum += w[i] * (mean - y[i] * eta[i]) + (w[i] > 0 ? overflow : 0);
    }
    return sum;
}

/* Here y holds the logs of the amounts. Working from the ratio of amount to mean keeps the loss accurate in any units. */
SK_KERNEL double sk_gamma(SK_ROWS) {
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double log_ratio = y[i] - eta[i];
        double excess;
        double ratio = sk_exp_and_expm1(log_ratio, &excess);
        double overflow = log_ratio > SK_LARGEST_EXPONENT ? INFINITY : 0;
        residual[i] = w[i] * excess;
        curvature[i] = w[i] * ratio;
        sum += w[i] * (excess - log_ratio) + (w[i] > 0 ? overflow : 0);
    }
    return sum;
}

/* With a = 2 - power, b = power - 1 and t = log(mean / amount), a positive amount's loss is
 *
 *     amount^a (expm1(a t) / a + expm1(-b t) / b),
 *
 * in which nothing cancels as the power nears 1 or 2. So y holds the logs of the amounts, and w includes amount^a.
 * The loss of a zero is exp(a eta) / a. It has 0 in y and is marked by the sign of w, because a comparison would keep
 * the loop scalar. */
SK_KERNEL double sk_tweedie(SK_ROWS) {
    const double nearly_clipped = 1e303; /* a little below exp(SK_LARGEST_EXPONENT) */
    double a = 2 - parameter;
    double b = parameter - 1;
    double over_a = 1 / a;
    double over_b = 1 / b;
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double positive = 0.5 + copysign(0.5, w[i]); /* 1 or 0 */
        double weight = fabs(w[i]);
        double t = eta[i] - y[i];
        double rising_excess, falling_excess;
        double rising = sk_exp_and_expm1(a * t, &rising_excess);
        double falling = positive * sk_exp_and_expm1(-b * t * positive, &falling_excess);
        double overflow = rising + falling > nearly_clipped ? INFINITY : 0;
        residual[i] = weight * (falling - rising);
        curvature[i] = weight * (a * rising + b * falling);
        sum += weight * (positive * rising_excess + (1 - positive) * rising) * over_a + weight * falling_excess * over_b;
        sum += weight > 0 ? overflow : 0;
    }
    return sum;
}

/* The parameter is the dispersion. The loss is the binomial one of y successes and 1 / dispersion failures, at the odds
   dispersion * mean. */
SK_KERNEL double sk_negative_binomial(SK_ROWS) {
    double failures = 1 / parameter;
    double log_dispersion = log(parameter);
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double logit = eta[i] + log_dispersion;
        double size = fabs(logit);
        double odds = sk_exp(-size);
        double likely = 1 / (1 + odds);
        double unlikely = odds * likely;
        double sign = logit < 0 ? -1 : 1;
        double unlikely_count = logit < 0 ? y[i] : failures;
        double likely_count = logit < 0 ? failures : y[i];
        residual[i] = w[i] * sign * (likely_count * unlikely - unlikely_count * likely);
        curvature[i] = w[i] * (y[i] + failures) * likely * unlikely;
        sum += w[i] * ((y[i] + failures) * sk_log1p_unit(odds) + unlikely_count * size);
    }
    return sum;
}

SK_KERNEL double sk_huber(SK_ROWS) {
    double delta = parameter;
    double sum = 0;
    SK_SIMD(reduction(+ : sum))
    for (ptrdiff_t i = 0; i < n; i++) {
        double error = y[i] - eta[i];
        double size = fabs(error);
        double clipped = size > delta ? delta : size;
        double weight = w[i];
        residual[i] = weight * copysign(clipped, error);
        curvature[i] = size > delta ? 0 : weight;
        sum += weight * clipped * (size - clipped / 2);
    }
    return sum;
}

/* Return the kernel that has this name, or NULL if none has. */
static sk_row_kernel sk_find_row_kernel(const char *name) {
    const struct {
        const char *name;
        sk_row_kernel kernel;
    } sk_row_kernels[] = {
        {"gaussian", sk_gaussian},
        {"binomial", sk_binomial},
        {"poisson", sk_poisson},
        {"gamma", sk_gamma},
        {"tweedie", sk_tweedie},
        {"negative-binomial", sk_negative_binomial},
        {"huber", sk_huber},
    };
    for (size_t i = 0; i < sizeof sk_row_kernels / sizeof *sk_row_kernels; i++)
        if (strcmp(sk_row_kernels[i].name, name) == 0) return sk_row_kernels[i].kernel;
    return NULL;
}

#endif
