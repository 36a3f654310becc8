# The estimate of a trace's decay time, in two stages.
#
# Past lag 0, and with the rise undone, the autocovariance falls as the calcium does, and noise adds nothing to it. The
# first guess compares its means over two adjacent runs of lags, which double in length until it has clearly fallen.
#
# Bursts and stimuli shape the autocovariance too, so the guess is then corrected: fit the trace, and take one
# Gauss-Newton step for the rate of decay between the fitted spikes. That fit is given a longer decay, since under a
# short one false spikes would hide the difference. A *rate* is one over a time constant in frames.
#
# No constant here is derived: all were chosen by hand. They decide only the estimate, which no certificate covers.
#
# Uses: loops/filter.pxi, loops/pools.pxi, loops/centred.pxi, loops/noise.pxi

from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, pow, sqrt

# The first guess. A *ratio* is the mean autocovariance over the farther run of lags, over that of the nearer run.
cdef double DEFAULT_DECAY = 0.5  # for each frame, if the autocovariance is never positive
cdef double MAX_DECAY_WITHOUT_EVIDENCE = 0.85  # a trace that looks like noise is searched for brief transients
cdef double CLEAR_FALL = 0.85  # a ratio that is significantly under this ends the doubling
cdef double MIN_FIRST_RATIO = 0.05  # between lags 1 and 2
cdef double MIN_RATIO = 0.15  # between later runs, which are reached only if the last ratio was not clearly small
cdef double MAX_RATIO = 0.99
cdef double LEVEL_RATIO = 0.6  # a higher ratio, after a significant fall that was larger, means a drifting baseline
cdef double MIN_RATIO_UNDER_DRIFT = 0.1

cdef enum:
    MIN_RUNS = 8  # a run of lags must fit into the trace this many times
    MAX_REFITS = 4

# The correction.
cdef double LONG_STRETCH = 1.4  # the fit's decay time over the estimate
cdef double SHORT_STRETCH = 1.1  # a long one hides the spikes of a burst, which matters more in a clear trace
cdef double LONG_STRETCH_CHANGE = 0.14  # a smaller change in the rate's logarithm ends the corrections
cdef double SHORT_STRETCH_CHANGE = 0.07
cdef double CLEAR_TRACE = 2.5  # a trace is clear if its standard deviation is over this many times the noise
cdef double FAINT_TRACE = 1.3  # and faint if it is not over this many
cdef double REFIT_THRESHOLD = 1.5  # the fit's sparsity, in units of `noise_correlation`
cdef double FAINT_REFIT_THRESHOLD = 2.5  # false spikes would swamp a faint trace
cdef double REFIT_TOLERANCE = 1e-3  # for the fit's mean residual, in units of the noise
cdef double RISE_TIMES_SKIPPED = 3  # the fit has no rise, so this many time constants after each jump are left out
cdef double MAX_CHANGE = 2  # the factor by which one correction may change the rate
cdef double MAX_RATE = 5
cdef double MIN_BASELINE_WEIGHT = 1e-9  # with less left over by the pools' heights, the baseline is not identified


cdef double guess_decay(CentredTrace trace, double rise) noexcept nogil:
    """Return the factor by which the autocovariance falls in one frame. The trace's sums must be accumulated."""
    cdef Py_ssize_t lags = 1
    cdef double near, far, near_pairs, far_pairs, error, ratio
    cdef double decay = DEFAULT_DECAY
    cdef double evidence = 0  # the largest `near` so far, in standard errors
    cdef double last_fall = 0
    cdef double last_fall_error = INFINITY
    while lags == 1 or MIN_RUNS * lags <= trace.n:
        near = autocovariance(trace, 0, lags, &near_pairs)
        far = autocovariance(trace, lags, lags, &far_pairs)
        if rise:
            near = autocovariance(trace, 1, lags, &near_pairs) - rise * near
            far = autocovariance(trace, lags + 1, lags, &far_pairs) - rise * far
        error = trace.variance * (1 - rise) / sqrt(near_pairs)

        if last_fall > SIGNIFICANT * last_fall_error and near - far < last_fall and far > LEVEL_RATIO * near:
            # It levels off at what a drifting baseline adds, which cancels in a fall. If the ratio of the last two runs
            # would have been q without it, then this fall is (1 + q)^2 / 2 times the last.
            ratio = sqrt(2 * max(near - far, 0.0) / last_fall) - 1
            return pow(max(ratio, MIN_RATIO_UNDER_DRIFT), 2.0 / lags)

        if near > evidence * error and far_pairs:
            ratio = min(max(far / near, MIN_FIRST_RATIO if lags == 1 else MIN_RATIO), MAX_RATIO)
            evidence = near / error
            decay = pow(ratio, 1.0 / lags)
            if ratio + SIGNIFICANT / evidence < CLEAR_FALL:
                break
        elif evidence > SIGNIFICANT:
            break
        last_fall = near - far
        last_fall_error = sqrt(2) * error
        lags *= 2
    return decay if evidence > EVIDENT else min(decay, MAX_DECAY_WITHOUT_EVIDENCE)


cdef double refit_rate(CentredTrace trace, Pools fit, Py_ssize_t skip, double noise) noexcept nogil:
    """Return the rate of decay within the pools, past the first `skip` frames of each, after one Gauss-Newton step.

    Their heights and the baseline are free and unpenalised. Return NaN if the pools say too little.
    """
    cdef Py_ssize_t i, t, stop, _
    cdef double decay = fit.even_decay
    cdef double baseline = fit.baseline
    cdef double h, k, w, y, height
    # One pool's weighted sums of products of its shape h, the readings y, ones o, and the frames k since its start.
    cdef double hh, hy, ho, khh, kkhh, khy, kho
    # All the pools' sums, less what their heights explain. v is the fit's derivative in log(decay).
    cdef double oo = 0, oy = 0, vv = 0, vo = 0, vy = 0
    for _ in range(2):  # the first pass finds the baseline
        oo = oy = vv = vo = vy = 0
        for i in range(fit.count):
            stop = fit.pools[i + 1].start if i + 1 < fit.count else trace.n
            hh = hy = ho = khh = kkhh = khy = kho = 0
            k = 0
            h = 1
            for t in range(fit.pools[i].start + skip, stop):
                w = trace.w[t]
                y = trace.y[t]
                oo += w
                oy += y
                hh += w * h * h
                hy += h * y
                ho += w * h
                khh += k * w * h * h
                kkhh += k * k * w * h * h
                khy += k * h * y
                kho += k * w * h
                h = h * decay if h > NEGLIGIBLE else 0
                k += 1
            if hh > NEGLIGIBLE:
                height = (hy - baseline * ho) / hh
                oo -= ho * ho / hh
                oy -= ho * hy / hh
                vv += height * height * (kkhh - khh * khh / hh)
                vo += height * (kho - khh * ho / hh)
                vy += height * (khy - khh * hy / hh)
        if not oo > MIN_BASELINE_WEIGHT:
            return NAN
        baseline = oy / oo
    vv -= vo * vo / oo
    vy -= vo * baseline
    if not vv * log(decay) ** 2 > (SIGNIFICANT * noise) ** 2:  # the rate's standard error is noise / sqrt(vv)
        return NAN
    return -log(decay) - vy / vv


cdef double estimate_decay(CentredTrace trace, double rise, Pools pools, double* sample) except -1 nogil:
    """Return the decay time in frames. `pools` must be attached to the trace, and `sample` is room for n values."""
    cdef int _
    cdef double decay, baseline, refitted, change
    cdef double spread = sqrt(trace.variance)
    cdef double rate = -log(guess_decay(trace, rise))
    cdef double noise = estimate_noise(trace, Filter(exp(-rate), rise), sample)
    cdef Py_ssize_t skip = <Py_ssize_t>min(-RISE_TIMES_SKIPPED / log(rise), <double>trace.n) if rise else 0
    cdef double threshold = REFIT_THRESHOLD if spread > FAINT_TRACE * noise else FAINT_REFIT_THRESHOLD
    cdef double stretch = LONG_STRETCH
    cdef double small_change = LONG_STRETCH_CHANGE
    for _ in range(MAX_REFITS):
        decay = exp(-rate / stretch)
        pools.prepare(decay, threshold * noise_correlation(trace, Filter(decay, 0), noise))
        baseline = -spread
        pools.find_baseline(&baseline, spread, REFIT_TOLERANCE * noise)
        refitted = refit_rate(trace, pools, skip, noise)
        if isnan(refitted):
            break
        change = min(max(refitted / rate, 1 / MAX_CHANGE), MAX_CHANGE)
        rate = min(max(rate * change, 1.0 / trace.n), MAX_RATE)
        if fabs(log(change)) < small_change:
            break
        if change > 1 and spread > CLEAR_TRACE * noise:
            stretch = SHORT_STRETCH
            small_change = SHORT_STRETCH_CHANGE
    return 1 / rate
