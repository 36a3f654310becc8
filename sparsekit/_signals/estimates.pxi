# Estimates of a trace's decay, noise and sparsity. Readings are centred, and zero where they are missing.


cdef enum:
    MAX_SAMPLE = 4096  # frames that give the noise to 3%

cdef double SIGNIFICANT = 4  # standard errors by which an autocovariance must exceed zero


cdef double select(double* values, Py_ssize_t n, Py_ssize_t rank) noexcept nogil:
    """The value of the given rank. Smaller ones are moved before it."""
    cdef Py_ssize_t i, split, low = 0
    cdef size_t random = 1
    cdef double value, pivot
    while True:
        random = random * 1664525 + 1013904223
        pivot, split = values[low + <Py_ssize_t>((random >> 8) % <size_t>(n - low))], low
        for i in range(low, n):
            value = values[i]
            values[i], values[split] = values[split], value
            split += value < pivot
        if rank < split:
            n = split
        elif split > low:
            low = split
        else:  # the pivot is the least, so step over its ties
            for i in range(low, n):
                value = values[i]
                values[i], values[low] = values[low], value
                low += value <= pivot
            if rank < low:
                return pivot


cdef double estimate_noise(Filter f, Py_ssize_t n, const double* y, const double* w, double* sample) noexcept nogil:
    """Undoing the filter leaves noise plus activity. Activity only adds, so the lower half shows the noise."""
    cdef Py_ssize_t t, lag, count = 0, step = 1 + n // MAX_SAMPLE
    cdef double first = 0, second = 0, median, spread
    for lag in range(1, 33):  # the least at which enough frames are present together
        first, second, t, count = f.decay ** lag + f.rise ** lag, (f.decay * f.rise) ** lag, 2 * lag, 0
        while t < n:
            if w[t] and w[t - lag] and (w[t - 2 * lag] or second == 0):
                sample[count] = y[t] - first * y[t - lag] + second * y[t - 2 * lag]
                count += 1
                t += step - 1
            t += 1
        if count >= 8:
            break
    else:
        return NAN
    median = select(sample, count, count // 2)
    spread = median - select(sample, count // 2 + 1, <Py_ssize_t>(0.1587 * count))
    if spread == 0:  # most values are tied, as for rare photons
        for t in range(count // 2):
            spread += (median - sample[t]) * (median - sample[t])
        spread = sqrt(spread / (count // 2))
    return spread / sqrt(1 + first * first + second * second)


cdef struct Lagged:  # readings and weights, each with its cumulative sums
    Py_ssize_t n
    const double* y
    const double* w
    double* y_sums
    double* w_sums


cdef void accumulate(Lagged trace) noexcept nogil:
    cdef Py_ssize_t t
    cdef double y_sum = 0, w_sum = 0
    for t in range(trace.n):
        y_sum, w_sum = y_sum + trace.y[t], w_sum + trace.w[t]
        trace.y_sums[t], trace.w_sums[t] = y_sum, w_sum


cdef double autocovariance(Lagged trace, Py_ssize_t after, Py_ssize_t lags, double* pairs) noexcept nogil:
    """Its mean over the lags that follow `after`, in one pass however many they are."""
    cdef Py_ssize_t last = after + lags, n = max(trace.n - last, 0)
    pairs[0] = dot(n, trace.w, trace.w_sums + last) - dot(n, trace.w, trace.w_sums + after)
    return (dot(n, trace.y, trace.y_sums + last) - dot(n, trace.y, trace.y_sums + after)) / max(pairs[0], 1.0)


cdef double guess_decay(Lagged trace, double rise, double variance) noexcept nogil:
    """Past lag 0, and with the rise undone, the autocovariance falls as the calcium does, and noise adds nothing.

    Compare its means over two adjacent runs of lags. They double in length until it has clearly fallen.
    """
    cdef Py_ssize_t lags = 1
    cdef double near, far, error, pairs, far_pairs, ratio, best = 0, decay = 0.5, fall = 0, fall_error = INFINITY
    while lags == 1 or 8 * lags <= trace.n:
        near, far = autocovariance(trace, 0, lags, &pairs), autocovariance(trace, lags, lags, &far_pairs)
        if rise:
            near = autocovariance(trace, 1, lags, &pairs) - rise * near
            far = autocovariance(trace, lags + 1, lags, &far_pairs) - rise * far
        error = variance * (1 - rise) / sqrt(pairs)
        if fall > SIGNIFICANT * fall_error and near - far < fall and far > 0.6 * near:
            # It levels off at what a drifting baseline adds, which cancels in the ratio of two falls.
            return pow(max(sqrt(2 * max(near - far, 0.0) / fall) - 1, 0.1), 2.0 / lags)
        if near > best * error and far_pairs:
            ratio = min(max(far / near, 0.05 if lags == 1 else 0.15), 0.99)
            best, decay = near / error, pow(ratio, 1.0 / lags)
            if ratio + SIGNIFICANT / best < 0.85:
                break
        elif best > SIGNIFICANT:
            break
        fall, fall_error, lags = near - far, sqrt(2) * error, 2 * lags
    return decay if best > 3 else min(decay, 0.85)  # without evidence, look for brief transients


cdef double refit_decay(Pools fit, Py_ssize_t skip, double noise) noexcept nogil:
    """One Gauss-Newton step for the rate of decay within the pools, past the first `skip` frames of each.

    Their heights and the baseline are free and unpenalised. Returns NaN if the pools say too little.
    """
    cdef Py_ssize_t i, t, start, stop, _
    cdef double decay = fit.decays[0], baseline = fit.baseline, h, k, w, y, height
    cdef double hh, hy, ho, khh, kkhh, khy, kho  # a pool's sums of products of its shape h, y, ones o and the age k
    cdef double oo = 0, oy = 0, vv = 0, vo = 0, vy = 0  # the same, less what heights explain; v is the derivative
    for _ in range(2):  # the first pass finds the baseline
        oo = oy = vv = vo = vy = 0
        for i in range(fit.count):
            start, stop = fit.pools[i].start + skip, fit.pools[i + 1].start if i + 1 < fit.count else fit.n
            hh = hy = ho = khh = kkhh = khy = kho = k = 0
            h = 1
            for t in range(start, stop):
                w, y = fit.ones[t], fit.products[t]
                oo, oy, hh, hy, ho = oo + w, oy + y, hh + w * h * h, hy + h * y, ho + w * h
                khh, kkhh, khy, kho = khh + k * w * h * h, kkhh + k * k * w * h * h, khy + k * h * y, kho + k * w * h
                h, k = h * decay if h > NEGLIGIBLE else 0, k + 1
            if hh > NEGLIGIBLE:
                height = (hy - baseline * ho) / hh
                oo, oy, vv = oo - ho * ho / hh, oy - ho * hy / hh, vv + height * height * (kkhh - khh * khh / hh)
                vo, vy = vo + height * (kho - khh * ho / hh), vy + height * (khy - khh * hy / hh)
        if not oo > 1e-9:
            return NAN
        baseline = oy / oo
    vv, vy = vv - vo * vo / oo, vy - vo * baseline
    if not vv * log(decay) ** 2 > (SIGNIFICANT * noise) ** 2:
        return NAN
    return -log(decay) - vy / vv


cdef double estimate_threshold(Lagged trace, Filter f, double variance, double noise) noexcept nogil:
    """The sparsity in standard deviations of the pull that noise exerts.

    Rare spikes skew a trace, and are best found with a high threshold. Dense or faint ones need a low one.
    """
    cdef Py_ssize_t t, lags = <Py_ssize_t>min(0.5 / (1 - f.decay) + 0.5 / (1 - f.rise), 1 + trace.n / 8.0)
    cdef double pairs, third = 0, signal = autocovariance(trace, 0, lags, &pairs)
    cdef double evidence = signal * sqrt(pairs) / variance  # standard normal, if there is only noise
    if not evidence > 3:
        return 3 * max(sqrt(variance) / noise, 1.0)  # all of it is noise, however skewed
    signal = min(signal / max(pow(f.decay, (lags + 1) / 2.0), 0.05), variance)
    for t in range(trace.n):
        third += trace.y[t] * trace.y[t] * trace.y[t]
    cdef double count = trace.w_sums[trace.n - 1]
    # Noise can hide the skew of a faint trace, so allow for one standard error.
    third = max(third / count, 0.0) + sqrt(6 * variance / count) * variance
    cdef double peak = 1.5 * third / signal  # of one spike, by Campbell's theorem
    cdef double strength = peak / (noise * sqrt(1 - f.decay * f.decay))
    cdef double threshold = min(0.9 + log(third / (signal * sqrt(signal))), max(strength / 2, 1.0), 3.0)
    return max(threshold, 3 - 1.5 * (evidence - 3), 0.5)
