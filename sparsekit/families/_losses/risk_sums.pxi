# Sums over the risk sets of a Cox model, along the chains that _risk_sets.py lays out.
# Uses: nothing
#
# The risk of a row is its weight times exp(eta). At each event time, E sums the risks of the rows that fail then, and R
# sums those of the other rows at risk. The map G from risks to (R, E) is linear. `gather` applies it, and `scatter`
# applies its transpose. A piece adds its row to one node, a running sum carries the nodes towards the head of their
# chain, and each node adds that running sum to its time.
#
# No risk is formed as it stands, since it could overflow. Usually all are divided by the largest, and *share a scale*.
# If they differ so widely that some would then lose their digits, each node and each time is divided by the largest
# risk that reaches it. `risks` then holds ones, and every step of a sum multiplies by the ratio of two scales:
#
#     row --piece_ratios--> node --chain_ratios--> the next node towards the head --node_ratios--> R of its time
#     row --event_ratios--> E of its time

cimport cython

import numpy as np

from libc.math cimport INFINITY, exp

from sparsekit._core.buffers cimport Arena, zero

from sparsekit._core.types import read_only


cdef extern from "families/_losses/exp_log.h" nogil:
    void sk_exp_all(Py_ssize_t n, double* x)


cdef double WIDEST_SHARED_RANGE = 60  # of the logs of risks that share a scale; chosen by hand


cdef inline double ratio_of(double log_risk, double log_scale) noexcept nogil:
    """Return a risk over a scale that is no smaller, given their logs. It is 1 if both are zero."""
    return 1 if log_risk == log_scale else exp(log_risk - log_scale)


@cython.final
cdef class RiskSums(Arena):
    """The rows' risks at one eta, and the map G in the scales that suit them."""

    # These are the fields of `RiskSets`.
    cdef const Py_ssize_t[::1] event_rows, event_times, node_times, node_is_head, piece_rows, piece_nodes
    cdef Py_ssize_t n, n_times, n_events, n_nodes, n_pieces
    cdef const double[::1] weights, log_weights
    cdef double* risks
    cdef double* node_sums  # scratch

    cdef bint shares_scale
    cdef double shared_log_scale
    cdef double* chain_ratios  # 0 at a head, so that a running sum starts afresh there

    # These are set only while no scale is shared.
    cdef double* node_log_scales
    cdef double* time_log_scales
    cdef double* piece_ratios
    cdef double* node_ratios
    cdef double* event_ratios

    def __init__(self, sets, weights):
        self.event_rows = read_only(sets.event_rows)
        self.event_times = read_only(sets.event_times)
        self.node_times = read_only(sets.node_times)
        self.node_is_head = read_only(sets.node_is_head)
        self.piece_rows = read_only(sets.piece_rows)
        self.piece_nodes = read_only(sets.piece_nodes)
        self.n = len(weights)
        self.n_times = len(sets.times)
        self.n_events = len(sets.event_rows)
        self.n_nodes = len(sets.node_times)
        self.n_pieces = len(sets.piece_rows)
        self.weights = weights
        self.log_weights = np.log(np.where(weights > 0, weights, 1))

        # Each array is set before it is read, and the pages of those that are never needed cost nothing.
        self.risks = self.claim_doubles(self.n)
        self.node_sums = self.claim_doubles(self.n_nodes)
        self.chain_ratios = self.claim_doubles(self.n_nodes)
        self.node_log_scales = self.claim_doubles(self.n_nodes)
        self.time_log_scales = self.claim_doubles(self.n_times)
        self.piece_ratios = self.claim_doubles(self.n_pieces)
        self.node_ratios = self.claim_doubles(self.n_nodes)
        self.event_ratios = self.claim_doubles(self.n_events)

    cdef double* claim_doubles(self, Py_ssize_t count) except NULL:
        return <double*>self.claim(count * sizeof(double))

    cdef void move_to(self, const double* eta) noexcept nogil:
        """Set the risks and the scales from eta."""
        cdef Py_ssize_t i
        cdef double low = INFINITY
        cdef double high = -INFINITY
        for i in range(self.n):
            if self.weights[i] > 0:
                low = min(low, self.log_risk(eta, i))
                high = max(high, self.log_risk(eta, i))
        if high - low < WIDEST_SHARED_RANGE:
            self.share_scale(eta, high)
        else:
            self.separate_scales(eta)

    cdef inline double log_risk(self, const double* eta, Py_ssize_t row) noexcept nogil:
        return eta[row] + self.log_weights[row]

    cdef inline double log_scale(self, Py_ssize_t time) noexcept nogil:
        """Return the log of the number by which R and E are divided at this event time."""
        return self.shared_log_scale if self.shares_scale else self.time_log_scales[time]

    cdef void share_scale(self, const double* eta, double log_scale) noexcept nogil:
        """Divide every risk by one scale."""
        cdef Py_ssize_t i
        cdef Py_ssize_t n = self.n
        cdef const double* weights = &self.weights[0]
        cdef const double* log_weights = &self.log_weights[0]
        cdef double* risks = self.risks
        for i in range(n):
            risks[i] = (eta[i] + log_weights[i] - log_scale) if weights[i] > 0 else 0
        sk_exp_all(n, risks)
        if not self.shares_scale:
            for i in range(self.n_nodes):
                self.chain_ratios[i] = 0 if self.node_is_head[i] else 1
        self.shares_scale = True
        self.shared_log_scale = log_scale

    cdef void separate_scales(self, const double* eta) noexcept nogil:
        """Give each node and each time a scale of its own, and find the ratios that carry sums between them."""
        cdef Py_ssize_t i
        cdef double log_risk
        self.shares_scale = False
        self.find_largest_risks(eta)
        for i in range(self.n):
            self.risks[i] = 1
        for i in range(self.n_nodes):
            self.node_ratios[i] = ratio_of(self.node_log_scales[i], self.time_log_scales[self.node_times[i]])
            if self.node_is_head[i]:
                self.chain_ratios[i] = 0
            else:
                self.chain_ratios[i] = ratio_of(self.node_log_scales[i], self.node_log_scales[i - 1])
        for i in range(self.n_pieces):
            log_risk = self.log_risk(eta, self.piece_rows[i])
            self.piece_ratios[i] = ratio_of(log_risk, self.node_log_scales[self.piece_nodes[i]])
        for i in range(self.n_events):
            log_risk = self.log_risk(eta, self.event_rows[i])
            self.event_ratios[i] = ratio_of(log_risk, self.time_log_scales[self.event_times[i]])

    cdef void find_largest_risks(self, const double* eta) noexcept nogil:
        """Set the scales of the nodes and the times, by the steps of `gather` with maxima in place of sums."""
        cdef Py_ssize_t i, node, time
        cdef double* at_node = self.node_log_scales
        cdef double* at_time = self.time_log_scales
        for node in range(self.n_nodes):
            at_node[node] = -INFINITY
        for time in range(self.n_times):
            at_time[time] = -INFINITY
        for i in range(self.n_pieces):
            node = self.piece_nodes[i]
            at_node[node] = max(at_node[node], self.log_risk(eta, self.piece_rows[i]))
        for i in range(self.n_events):
            time = self.event_times[i]
            at_time[time] = max(at_time[time], self.log_risk(eta, self.event_rows[i]))
        for node in range(self.n_nodes - 1, -1, -1):
            time = self.node_times[node]
            at_time[time] = max(at_time[time], at_node[node])
            if not self.node_is_head[node]:
                at_node[node - 1] = max(at_node[node - 1], at_node[node])

    cdef void gather(self, const double* v, double* others, double* tied) noexcept nogil:
        """Set (others, tied) = G v, which is (R, E) if v is `risks`. v has length n, and the results n_times."""
        cdef Py_ssize_t i
        cdef double running = 0
        cdef bint shared = self.shares_scale  # then the ratios are 1, and need not be read
        zero(self.n_nodes, self.node_sums)
        zero(self.n_times, others)
        zero(self.n_times, tied)
        for i in range(self.n_pieces):
            self.node_sums[self.piece_nodes[i]] += (1 if shared else self.piece_ratios[i]) * v[self.piece_rows[i]]
        for i in range(self.n_nodes - 1, -1, -1):
            running += self.node_sums[i]
            others[self.node_times[i]] += (1 if shared else self.node_ratios[i]) * running
            if not shared or self.node_is_head[i]:
                running *= self.chain_ratios[i]
        for i in range(self.n_events):
            tied[self.event_times[i]] += (1 if shared else self.event_ratios[i]) * v[self.event_rows[i]]

    cdef void scatter(self, const double* others, const double* tied, double* out) noexcept nogil:
        """Set out = G' (others, tied), which sums for each row over the times at which it is at risk."""
        cdef Py_ssize_t i
        cdef double running = 0
        cdef bint shared = self.shares_scale
        for i in range(self.n_nodes):
            if not shared or self.node_is_head[i]:
                running *= self.chain_ratios[i]
            running += (1 if shared else self.node_ratios[i]) * others[self.node_times[i]]
            self.node_sums[i] = running
        zero(self.n, out)
        for i in range(self.n_pieces):
            out[self.piece_rows[i]] += (1 if shared else self.piece_ratios[i]) * self.node_sums[self.piece_nodes[i]]
        for i in range(self.n_events):
            out[self.event_rows[i]] += (1 if shared else self.event_ratios[i]) * tied[self.event_times[i]]
