# The Cox partial likelihood and its Hessian.
# Uses: _losses/risk_sums.pxi
#
# Let u be the rows' risks, and (R, E) = G u their sums at each event time, as in risk_sums.pxi. A time with d tied
# events, of mean weight a, gives the likelihood d *factors* with the denominators D = R + c E. Efron takes
# c = 1, 1 - 1/d, ..., 1/d. Breslow takes c = 1 in all of them, so they are merged into one of weight d a. Then
#
#     loss     = sum over factors of a log(D) - sum over events of w eta
#     residual = w * event - m,         where m = u * G' h,  and h = sum over a time's factors of a (1, c) / D
#     Hessian  = diag(m) - U G' B G U,  where U = diag(u),   and B = sum over a time's factors of a (1, c)'(1, c) / D^2.
#
# h is the baseline hazard's jump at that time, for the others at risk and for the rows that fail. So m is each row's
# expected number of events. B is positive semidefinite, so diag(m) lies above the Hessian.
#
# R and E come divided by their time's scale. That cancels in m and in the Hessian, and its log is added to the loss.

cimport cython

import numpy as np

from sparsekit._core.buffers cimport Arena, zero
from sparsekit._core.vector cimport multiply


cdef extern from "families/_losses/exp_log.h" nogil:
    double sk_invert_and_sum_logs(Py_ssize_t n, const double* w, double* x)


cdef double PARTIAL_COST = 60  # the work of an evaluation, for each row; chosen by hand
# Where one row dominates each risk set, the Hessian cancels to rounding, of either sign. This keeps it positive.
cdef double SHRINKAGE_OF_B = 1 - 1e-13


@cython.final
cdef class LikelihoodFactors:
    """The factors of the partial likelihood, which do not depend on eta."""

    cdef Py_ssize_t count
    cdef const Py_ssize_t[::1] times
    cdef const double[::1] shares   # c
    cdef const double[::1] weights  # a
    cdef double perfect  # the loss of a perfect fit, in which R is negligible beside E

    def __init__(self, sets, weights, bint efron):
        tied_weights = np.bincount(sets.event_times, weights[sets.event_rows]).astype(np.float64)
        counts = np.bincount(sets.event_times) if efron else np.ones(len(sets.times), np.intp)
        times = np.arange(len(counts), dtype=np.intp).repeat(counts)
        shares = (counts.cumsum()[times] - np.arange(len(times))) / counts[times]
        self.count = len(times)
        self.times = times
        self.shares = shares
        self.weights = (tied_weights / counts)[times]
        self.perfect = np.dot(self.weights, np.log(shares * tied_weights[times]))


cdef struct TimeCurvature:
    # These are the entries of B at one event time.
    double others
    double mixed
    double tied


@cython.final
cdef class PartialLikelihood(Arena):
    """The partial likelihood at one eta. A loss has one, and so has each of its Hessians."""

    cdef RiskSums sums
    cdef LikelihoodFactors factors
    cdef double* inverses  # 1 / D, for each factor
    cdef TimeCurvature* curvatures
    # These hold a pair of numbers for each event time. `move_to` leaves h in them, and `couple` overwrites it.
    cdef double* others
    cdef double* tied

    def __init__(self, sets, weights, LikelihoodFactors factors):
        self.sums = RiskSums(sets, weights)
        self.factors = factors
        self.inverses = <double*>self.claim(factors.count * sizeof(double))
        self.curvatures = <TimeCurvature*>self.claim(self.sums.n_times * sizeof(TimeCurvature))
        self.others = <double*>self.claim(self.sums.n_times * sizeof(double))
        self.tied = <double*>self.claim(self.sums.n_times * sizeof(double))

    cdef double move_to(self, const double* eta) noexcept nogil:
        """Find the hazard's jumps h at eta, and return the loss there."""
        cdef Py_ssize_t i, row
        cdef double value = -self.factors.perfect
        self.sums.move_to(eta)
        self.sums.gather(self.sums.risks, self.others, self.tied)
        for i in range(self.sums.n_events):
            row = self.sums.event_rows[i]
            value += self.sums.weights[row] * (self.sums.log_scale(self.sums.event_times[i]) - eta[row])
        if self.factors.count:
            value += self.find_jumps()
        return value

    cdef double find_jumps(self) noexcept nogil:
        """Replace (R, E) by h, and return the sum of a log(D). There must be at least one factor."""
        cdef Py_ssize_t i
        cdef Py_ssize_t count = self.factors.count
        cdef const Py_ssize_t* times = &self.factors.times[0]
        cdef const double* shares = &self.factors.shares[0]
        cdef const double* weights = &self.factors.weights[0]
        cdef double* inverses = self.inverses
        cdef double* others = self.others
        cdef double* tied = self.tied
        cdef double jump
        for i in range(count):
            inverses[i] = others[times[i]] + shares[i] * tied[times[i]]
        cdef double log_sum = sk_invert_and_sum_logs(count, weights, inverses)

        zero(self.sums.n_times, others)
        zero(self.sums.n_times, tied)
        for i in range(count):
            jump = weights[i] * inverses[i]
            others[times[i]] += jump
            tied[times[i]] += jump * shares[i]
            log_sum += 0 * jump  # a NaN must show in the loss
        return log_sum

    cdef void expect_events(self, double* out) noexcept nogil:
        """Fill `out` with m. This must come straight after `move_to`."""
        self.sums.scatter(self.others, self.tied, out)
        multiply(self.sums.n, out, self.sums.risks, out)

    cdef log_jumps(self):
        """Return the log of the baseline hazard's jump at each event time. This must come straight after `move_to`."""
        cdef Py_ssize_t time
        cdef double[::1] jumps = np.empty(self.sums.n_times)
        cdef double[::1] log_scales = np.empty(self.sums.n_times)
        for time in range(self.sums.n_times):
            jumps[time] = self.others[time]
            log_scales[time] = self.sums.log_scale(time)
        return np.log(jumps.base) - log_scales.base

    cdef void find_curvatures(self) noexcept nogil:
        """Find B at the present eta."""
        cdef Py_ssize_t i, time
        cdef double square, share
        cdef TimeCurvature* curvature
        for time in range(self.sums.n_times):
            self.curvatures[time] = TimeCurvature(0, 0, 0)
        for i in range(self.factors.count):
            curvature = &self.curvatures[self.factors.times[i]]
            share = self.factors.shares[i]
            square = SHRINKAGE_OF_B * self.factors.weights[i] * self.inverses[i] * self.inverses[i]
            curvature.others += square
            curvature.mixed += square * share
            curvature.tied += square * share * share

    cdef void couple(self, const double* v, double* out) noexcept nogil:
        """Set out = G' B G U v, where out is not v. This must come after `find_curvatures`."""
        cdef Py_ssize_t time
        cdef double others, tied
        cdef TimeCurvature* curvature
        multiply(self.sums.n, self.sums.risks, v, out)
        self.sums.gather(out, self.others, self.tied)
        for time in range(self.sums.n_times):
            curvature = &self.curvatures[time]
            others = self.others[time]
            tied = self.tied[time]
            self.others[time] = curvature.others * others + curvature.mixed * tied
            self.tied[time] = curvature.mixed * others + curvature.tied * tied
        self.sums.scatter(self.others, self.tied, out)


cdef class PartialLoss(Loss):
    """The negative log partial likelihood over some `RiskSets`, less that of a perfect fit."""

    cdef object sets
    cdef LikelihoodFactors factors
    cdef PartialLikelihood likelihood
    cdef const double[::1] event_weights  # each row's weight, or 0 if it has no event

    def __init__(self, sets, weights, bint efron):
        super().__init__(weights, 1)
        self.cost = PARTIAL_COST
        self.sets = sets
        self.factors = LikelihoodFactors(sets, weights, efron)
        self.likelihood = self.new_likelihood()
        self.event_weights = np.bincount(sets.event_rows, weights[sets.event_rows], self.n).astype(np.float64)

    cdef PartialLikelihood new_likelihood(self):
        return PartialLikelihood(self.sets, np.asarray(self.weights), self.factors)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t i
        value[0] = self.likelihood.move_to(eta)
        self.likelihood.expect_events(residual)
        for i in range(self.n):
            residual[i] = self.event_weights[i] - residual[i]
        return 0

    cpdef Hessian hessian(self):
        return PartialHessian(self)

    def log_hazards(self, const double[::1] eta):
        """Return the log of the baseline hazard's jump at each event time."""
        self.likelihood.move_to(&eta[0])
        return self.likelihood.log_jumps()


cdef class PartialHessian(Hessian):
    """The Hessian of a `PartialLoss`, whose diagonal bound is each row's expected number of events."""

    cdef PartialLikelihood likelihood

    def __init__(self, PartialLoss loss):
        super().__init__(loss, is_diagonal=False)
        self.likelihood = loss.new_likelihood()

    cdef int update(self, const double* eta) except -1 nogil:
        self.likelihood.move_to(eta)
        self.likelihood.expect_events(&self.diagonal[0])
        self.likelihood.find_curvatures()
        return 0

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t i
        cdef const double* risks = self.likelihood.sums.risks
        self.likelihood.couple(v, out)
        for i in range(self.size):
            out[i] = self.diagonal[i] * v[i] - risks[i] * out[i]
        return 0
