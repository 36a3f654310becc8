# The Cox partial likelihood, over the chains of _risk_sets.py.
#
# An event time with d tied events contributes w sum_l log(R + c_l E), where w is their mean weight, E sums
# weight * exp(eta) over them and R over the others at risk. c_l is 1 - l / d for Efron and 1 for Breslow.
# Each node and each time keeps its sums relative to their largest term, so nothing overflows.

# Where one row dominates each risk set the Hessian cancels to rounding, of either sign; this keeps it positive.
cdef double UNDAMPED = 1 - 1e-13


cdef class PartialLoss(Loss):
    cdef object sets
    cdef bint efron
    cdef PartialHessian state

    def __init__(self, sets, weights, bint efron):
        super().__init__(weights, 1)
        self.sets, self.efron = sets, efron
        self.state = PartialHessian(self)

    cdef int evaluate(self, const double* eta, double* value, double* residual) except -1 nogil:
        cdef Py_ssize_t i
        self.state.update(eta)
        value[0] = self.state.value
        for i in range(self.n):
            residual[i] = -self.state.diagonal[i]
        for i in range(self.state.event_rows.shape[0]):
            residual[self.state.event_rows[i]] += self.weights[self.state.event_rows[i]]
        return 0

    cpdef Hessian hessian(self):
        return PartialHessian(self)

    def log_hazards(self, const double[::1] eta):
        """The log of the baseline hazard's jump at each event time."""
        self.state.update(&eta[0])
        return np.log(self.state.jump) - self.state.time_peak


cdef class PartialHessian(Hessian):
    """The diagonal bound is each row's expected number of events."""

    cdef const Py_ssize_t[::1] event_rows, event_times, node_times, node_is_head, piece_rows, piece_nodes, ties
    cdef const double[::1] weights, log_weights, tied_weight
    cdef bint efron
    cdef double value
    cdef double[::1] ones, piece_share, event_share, node_peak, node_decay, node_share, node_sum
    cdef double[::1] time_peak, others, tied, jump
    cdef double[:, ::1] bend  # at each time, w sum_l (1, c_l, c_l^2) / (R + c_l E)^2

    def __init__(self, PartialLoss loss):
        super().__init__(loss, False)
        sets, weights = loss.sets, np.asarray(loss.weights)
        self.event_rows, self.event_times = sets.event_rows, sets.event_times
        self.node_times, self.node_is_head = sets.node_times, sets.node_is_head
        self.piece_rows, self.piece_nodes = sets.piece_rows, sets.piece_nodes
        self.weights, self.log_weights = weights, np.log(np.where(weights > 0, weights, 1))
        self.ties = np.bincount(sets.event_times)
        self.tied_weight = np.bincount(sets.event_times, weights[sets.event_rows]).astype(np.float64)
        self.efron, self.ones = loss.efron, np.ones(loss.n)
        self.piece_share, self.event_share = np.empty(len(sets.piece_rows)), np.empty(len(sets.event_rows))
        self.node_peak, self.node_decay, self.node_share, self.node_sum = np.empty((4, len(sets.node_times)))
        self.time_peak, self.others, self.tied, self.jump = np.empty((4, len(sets.times)))
        self.bend = np.empty((len(sets.times), 3))

    cdef void rescale(self, const double* eta) noexcept nogil:
        """Find the largest log term at each node and time, and the ratios that carry sums between them."""
        cdef Py_ssize_t i, row, at, nodes = self.node_times.shape[0]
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
        """Set `others` and `tied` to R and E, with each row's term multiplied by v."""
        cdef Py_ssize_t i
        cdef double running = 0
        self.node_sum[:] = 0
        self.others[:] = 0
        self.tied[:] = 0
        for i in range(self.piece_rows.shape[0]):
            self.node_sum[self.piece_nodes[i]] += self.piece_share[i] * v[self.piece_rows[i]]
        for i in range(self.node_times.shape[0] - 1, -1, -1):
            running += self.node_sum[i]
            self.others[self.node_times[i]] += self.node_share[i] * running
            running *= self.node_decay[i]
        for i in range(self.event_rows.shape[0]):
            self.tied[self.event_times[i]] += self.event_share[i] * v[self.event_rows[i]]

    cdef void scatter(self, double* out) noexcept nogil:
        """Add the transpose of `gather`, applied to `others` and `tied`."""
        cdef Py_ssize_t i
        cdef double running = 0
        for i in range(self.node_times.shape[0]):
            running = running * self.node_decay[i] + self.node_share[i] * self.others[self.node_times[i]]
            self.node_sum[i] = running
        for i in range(self.piece_rows.shape[0]):
            out[self.piece_rows[i]] += self.piece_share[i] * self.node_sum[self.piece_nodes[i]]
        for i in range(self.event_rows.shape[0]):
            out[self.event_rows[i]] += self.event_share[i] * self.tied[self.event_times[i]]

    cdef int update(self, const double* eta) except -1 nogil:
        cdef Py_ssize_t i, t, steps
        cdef double weight, c, inverse, tied_jump, value = 0
        self.rescale(eta)
        self.gather(&self.ones[0])
        for i in range(self.event_rows.shape[0]):
            value += self.weights[self.event_rows[i]] * (self.time_peak[self.event_times[i]] - eta[self.event_rows[i]])
        for t in range(self.ties.shape[0]):
            steps = self.ties[t] if self.efron else 1
            weight, tied_jump, self.jump[t] = self.tied_weight[t] / steps, 0, 0
            zero(3, &self.bend[t, 0])
            for i in range(steps):
                c = 1 - <double>i / steps
                inverse = 1 / (self.others[t] + c * self.tied[t])
                value -= weight * log(inverse * c * self.tied_weight[t])  # relative to a perfect fit
                self.jump[t] += weight * inverse
                tied_jump += weight * inverse * c
                self.bend[t, 0] += weight * inverse * inverse
                self.bend[t, 1] += weight * inverse * inverse * c
                self.bend[t, 2] += weight * inverse * inverse * c * c
            self.others[t], self.tied[t] = self.jump[t], tied_jump
        self.value = value
        zero(self.size, &self.diagonal[0])
        self.scatter(&self.diagonal[0])
        return 0

    cdef int apply(self, const double* v, double* out) except -1 nogil:
        cdef Py_ssize_t t
        cdef double others, tied
        Hessian.apply(self, v, out)
        self.gather(v)
        for t in range(self.ties.shape[0]):
            others, tied = UNDAMPED * self.others[t], UNDAMPED * self.tied[t]
            self.others[t] = -(self.bend[t, 0] * others + self.bend[t, 1] * tied)
            self.tied[t] = -(self.bend[t, 1] * others + self.bend[t, 2] * tied)
        self.scatter(out)
        return 0


cdef inline double ratio(double log_term, double log_peak) noexcept nogil:
    return 1 if log_term == log_peak else exp(log_term - log_peak)
