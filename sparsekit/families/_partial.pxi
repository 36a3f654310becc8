# The Cox partial likelihood, over the chains of _risk_sets.py.
#
# An event time with d tied events contributes w sum_l log(R + c_l E), where w is their mean weight, E sums
# weight * exp(eta) over them and R over the others at risk. c_l is 1 - l / d for Efron and 1 for Breslow.
# Sums are relative to the largest term, so nothing overflows. If the terms differ so widely that some would
# underflow, each node and each time has a scale of its own.

cdef extern from "families/_rowwise.h" nogil:
    double sk_invert_and_sum_logs(Py_ssize_t, const double*, double*)

cdef double WIDEST_SHARED_RANGE = 60  # of the logs of terms that share one scale
# Where one row dominates each risk set the Hessian cancels to rounding, of either sign; this keeps it positive.
cdef double UNDAMPED = 1 - 1e-13


cdef class PartialLoss(Loss):
    cdef object sets
    cdef bint efron
    cdef PartialHessian state

    def __init__(self, sets, weights, bint efron):
        super().__init__(weights, 1)
        self.sets, self.efron, self.cost = sets, efron, 60
        self.state = PartialHessian(self)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t i
        value[0] = self.state.find_jumps(eta)
        self.state.expect_events(residual)
        for i in range(self.n):
            residual[i] = self.state.event_weights[i] - residual[i]
        return 0

    cpdef Hessian hessian(self):
        return PartialHessian(self)

    def log_hazards(self, const double[::1] eta):
        """The log of the baseline hazard's jump at each event time."""
        self.state.find_jumps(&eta[0])
        return np.log(self.state.others) - (self.state.peak if self.state.shares_scale else self.state.time_peak.base)


cdef class PartialHessian(Hessian):
    """The diagonal bound is each row's expected number of events."""

    cdef const Py_ssize_t[::1] event_rows, event_times, node_times, node_is_head, piece_rows, piece_nodes
    cdef const double[::1] weights, log_weights
    cdef const double[::1] event_weights  # of each row; 0 if it has no event
    cdef bint shares_scale
    cdef double peak, perfect
    cdef double[::1] piece_share, event_share, node_peak, node_decay, node_share, node_sum, time_peak, others, tied
    cdef double[::1] terms, scaled  # for each row
    # For each factor R + c_l E of the likelihood: its time, c_l, w, and its inverse.
    cdef const Py_ssize_t[::1] factor_times
    cdef const double[::1] factor_shares, factor_weights
    cdef double[::1] inverses
    cdef double[:, ::1] bend  # at each time, w sum_l (1, c_l, c_l^2) / (R + c_l E)^2

    def __init__(self, PartialLoss loss):
        super().__init__(loss, False)
        sets = loss.sets._make(map(read_only, loss.sets))
        weights = np.asarray(loss.weights)
        self.event_rows, self.event_times = sets.event_rows, sets.event_times
        self.node_times, self.node_is_head = sets.node_times, sets.node_is_head
        self.piece_rows, self.piece_nodes = sets.piece_rows, sets.piece_nodes
        self.weights, self.log_weights = weights, np.log(np.where(weights > 0, weights, 1))
        self.event_weights = np.bincount(sets.event_rows, weights[sets.event_rows], loss.n).astype(np.float64)
        tied_weight = np.bincount(sets.event_times, weights[sets.event_rows]).astype(np.float64)
        steps = np.bincount(sets.event_times) if loss.efron else np.ones(len(sets.times), np.intp)
        times = np.arange(len(steps), dtype=np.intp).repeat(steps)
        shares = (steps.cumsum()[times] - np.arange(len(times))) / steps[times]
        self.factor_times, self.factor_shares, self.factor_weights = times, shares, (tied_weight / steps)[times]
        self.perfect = np.dot(self.factor_weights, np.log(shares * tied_weight[times]))
        self.inverses, (self.terms, self.scaled) = np.empty(len(times)), np.empty((2, loss.n))
        self.piece_share, self.event_share = np.empty(len(sets.piece_rows)), np.empty(len(sets.event_rows))
        self.node_peak, self.node_decay, self.node_share, self.node_sum = np.empty((4, len(sets.node_times)))
        self.others, self.tied = np.empty((2, len(sets.times)))
        self.time_peak, self.bend = np.empty(len(sets.times)), np.empty((len(sets.times), 3))

    cdef bint share_scale(self, const double* eta) noexcept nogil:
        """Find each row's term relative to the largest, unless they differ too widely."""
        cdef Py_ssize_t i
        cdef double low = INFINITY, high = -INFINITY, term
        for i in range(self.size):
            if self.weights[i] > 0:
                term = eta[i] + self.log_weights[i]
                low, high = min(low, term), max(high, term)
        if not high - low < WIDEST_SHARED_RANGE:
            return False
        for i in range(self.size):
            self.terms[i] = (eta[i] + self.log_weights[i] - high) if self.weights[i] > 0 else 0
        sk_exp_all(self.size, &self.terms[0])
        if not self.shares_scale:
            for i in range(self.node_times.shape[0]):
                self.node_decay[i] = not self.node_is_head[i]
        self.peak = high
        return True

    cdef void rescale(self, const double* eta) noexcept nogil:
        """Find the largest log term at each node and time, and the ratios that carry sums between them."""
        cdef Py_ssize_t i, row, at, nodes = self.node_times.shape[0]
        self.terms[:] = 1
        self.node_peak[:] = -INFINITY
        self.time_peak[:] = -INFINITY
        for i in range(self.piece_rows.shape[0]):
            row, at = self.piece_rows[i], self.piece_nodes[i]
            self.node_peak[at] = max(self.node_peak[at], eta[row] + self.log_weights[row])
        for i in range(self.event_rows.shape[0]):
            row, at = self.event_rows[i], self.event_times[i]
            self.time_peak[at] = max(self.time_peak[at], eta[row] + self.log_weights[row])
        for i in range(nodes - 1, -1, -1):
            at = self.node_times[i]
            self.time_peak[at] = max(self.time_peak[at], self.node_peak[i])
            self.node_decay[i] = 0
            if not self.node_is_head[i]:
                self.node_peak[i - 1] = max(self.node_peak[i - 1], self.node_peak[i])
                self.node_decay[i] = ratio(self.node_peak[i], self.node_peak[i - 1])
        for i in range(nodes):
            self.node_share[i] = ratio(self.node_peak[i], self.time_peak[self.node_times[i]])
        for i in range(self.piece_rows.shape[0]):
            row = self.piece_rows[i]
            self.piece_share[i] = ratio(eta[row] + self.log_weights[row], self.node_peak[self.piece_nodes[i]])
        for i in range(self.event_rows.shape[0]):
            row = self.event_rows[i]
            self.event_share[i] = ratio(eta[row] + self.log_weights[row], self.time_peak[self.event_times[i]])

    cdef void gather(self, const double* v) noexcept nogil:
        """Set `others` and `tied` to R and E, given `terms` times any vector."""
        cdef Py_ssize_t i
        cdef double running = 0
        cdef bint plain = self.shares_scale  # every share is 1, and need not be read
        self.node_sum[:] = 0
        self.others[:] = 0
        self.tied[:] = 0
        for i in range(self.piece_rows.shape[0]):
            self.node_sum[self.piece_nodes[i]] += (1 if plain else self.piece_share[i]) * v[self.piece_rows[i]]
        for i in range(self.node_times.shape[0] - 1, -1, -1):
            running += self.node_sum[i]
            self.others[self.node_times[i]] += (1 if plain else self.node_share[i]) * running
            if not plain or self.node_is_head[i]:
                running *= self.node_decay[i]
        for i in range(self.event_rows.shape[0]):
            self.tied[self.event_times[i]] += (1 if plain else self.event_share[i]) * v[self.event_rows[i]]

    cdef void scatter(self, double* out) noexcept nogil:
        """The transpose of `gather`, applied to `others` and `tied`."""
        cdef Py_ssize_t i
        cdef double running = 0
        cdef bint plain = self.shares_scale
        for i in range(self.node_times.shape[0]):
            if not plain or self.node_is_head[i]:
                running *= self.node_decay[i]
            running += (1 if plain else self.node_share[i]) * self.others[self.node_times[i]]
            self.node_sum[i] = running
        zero(self.size, out)
        for i in range(self.piece_rows.shape[0]):
            out[self.piece_rows[i]] += (1 if plain else self.piece_share[i]) * self.node_sum[self.piece_nodes[i]]
        for i in range(self.event_rows.shape[0]):
            out[self.event_rows[i]] += (1 if plain else self.event_share[i]) * self.tied[self.event_times[i]]

    cdef double find_jumps(self, const double* eta) noexcept nogil:
        """Return the loss. Leave the hazard's jump at each time in `others`, and that for tied events in `tied`."""
        cdef Py_ssize_t i, t, count = self.factor_times.shape[0]
        cdef double jump, value = -self.perfect
        self.shares_scale = self.share_scale(eta)
        if not self.shares_scale:
            self.rescale(eta)
        self.gather(&self.terms[0])
        for i in range(self.event_rows.shape[0]):
            value += self.weights[self.event_rows[i]] * (
                (self.peak if self.shares_scale else self.time_peak[self.event_times[i]]) - eta[self.event_rows[i]])
        for i in range(count):
            t = self.factor_times[i]
            self.inverses[i] = self.others[t] + self.factor_shares[i] * self.tied[t]
        if count:
            value += sk_invert_and_sum_logs(count, &self.factor_weights[0], &self.inverses[0])
        self.others[:] = 0
        self.tied[:] = 0
        for i in range(count):
            t, jump = self.factor_times[i], self.factor_weights[i] * self.inverses[i]
            self.others[t] += jump
            self.tied[t] += jump * self.factor_shares[i]
            value += 0 * jump  # a NaN must show in the loss
        return value

    cdef void expect_events(self, double* out) noexcept nogil:
        self.scatter(out)
        multiply(self.size, out, &self.terms[0], out)

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t i, t
        cdef double square, c
        self.find_jumps(eta)
        self.expect_events(&self.diagonal[0])
        self.bend[:, :] = 0
        for i in range(self.factor_times.shape[0]):
            t, c = self.factor_times[i], self.factor_shares[i]
            square = UNDAMPED * self.factor_weights[i] * self.inverses[i] * self.inverses[i]
            self.bend[t, 0] += square
            self.bend[t, 1] += square * c
            self.bend[t, 2] += square * c * c
        return 0

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t i, t
        cdef double others, tied
        multiply(self.size, &self.terms[0], v, &self.scaled[0])
        self.gather(&self.scaled[0])
        for t in range(self.others.shape[0]):
            others, tied = self.others[t], self.tied[t]
            self.others[t] = self.bend[t, 0] * others + self.bend[t, 1] * tied
            self.tied[t] = self.bend[t, 1] * others + self.bend[t, 2] * tied
        self.scatter(&self.scaled[0])
        for i in range(self.size):
            out[i] = self.diagonal[i] * v[i] - self.terms[i] * self.scaled[i]
        return 0


cdef inline double ratio(double log_term, double log_peak) noexcept nogil:
    return 1 if log_term == log_peak else exp(log_term - log_peak)
