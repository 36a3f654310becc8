# The n x n Newton system in the values, once the slopes are eliminated. Its matrix is
#
#     diag(weights) + sigma * sum over planes i of A_i' (I - Q_i Q_i') A_i.
#
# A_i takes the differences of the values over plane i's pairs, times the pairs' scales, and Q_i holds those pairs' rows
# of the couplings. With no couplings this is the Laplacian of the graph of pairs; Q_i takes out of it what plane i can
# absorb by turning.
#
# Uses: nothing

import time

import numpy as np

cimport cython
from cython.parallel cimport prange, threadid

from sparsekit._core.interrupt cimport poll_interrupt
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport axpy, dot, short_axpy, short_dot

cdef enum:
    ROW_PADDING = 16  # doubles that keep threads off each other's cache lines


@cython.final
cdef class SchurComplement:
    """This matrix is never stored, unless `upper_triangle` is asked for it.

    ``weights`` has shape (n,). ``scales`` has an entry for each pair, and ``couplings`` a row.
    """

    cdef const double[::1] weights, scales
    cdef const Py_ssize_t[::1] starts, targets
    cdef const double[:, ::1] couplings
    cdef double sigma
    cdef double[:, ::1] scratch  # a row for each thread
    cdef double[::1] flows  # scratch space with an entry for each pair
    cdef int threads
    cdef readonly double cost  # of one product, in multiply-adds

    def __init__(self, pairs, *, weights, double sigma, scales, couplings, int threads):
        self.starts = pairs.starts
        self.targets = pairs.targets
        self.weights = weights
        self.sigma = sigma
        self.scales = scales
        self.couplings = couplings
        self.cost = 2.0 * couplings.size + 4.0 * (len(couplings) + len(weights))
        self.threads = useful_threads(self.cost, threads)
        self.scratch = np.empty((self.threads, couplings.shape[1] + ROW_PADDING))
        self.flows = np.empty(len(couplings))

    cdef inline void find_flows(self, Py_ssize_t i, const double* x, double* turn) noexcept nogil:
        """Set plane i's flows to ``sigma * scales * (I - Q_i Q_i') A_i x``. ``turn`` is scratch space of length d."""
        cdef Py_ssize_t d = self.couplings.shape[1]
        cdef Py_ssize_t p, k
        for k in range(d):
            turn[k] = 0
        for p in range(self.starts[i], self.starts[i + 1]):
            self.flows[p] = self.scales[p] * (x[i] - x[self.targets[p]])
            short_axpy(d, self.flows[p], &self.couplings[p, 0], turn)
        for p in range(self.starts[i], self.starts[i + 1]):
            self.flows[p] = self.sigma * self.scales[p] * (self.flows[p] - short_dot(d, &self.couplings[p, 0], turn))

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        """Write the matrix times x to ``out``."""
        cdef Py_ssize_t n = self.weights.shape[0]
        cdef Py_ssize_t i, p
        cdef double total
        for i in prange(n, num_threads=min(team(self.threads), self.threads), schedule="static"):
            self.find_flows(i, x, &self.scratch[threadid(), 0])
            out[i] = self.weights[i] * x[i]
        # Planes share targets, so one thread adds the flows up.
        for i in range(n):
            total = 0
            for p in range(self.starts[i], self.starts[i + 1]):
                total += self.flows[p]
                out[self.targets[p]] -= self.flows[p]
            out[i] += total

    def diagonal(self):
        """Return the diagonal, which rounding cannot take below the weights."""
        cdef Py_ssize_t d = self.couplings.shape[1]
        cdef double[::1] out = np.array(self.weights)
        cdef double* turn = &self.scratch[0, 0]
        cdef const double* row
        cdef double total
        cdef Py_ssize_t i, p, k
        with nogil:
            for i in range(out.shape[0]):
                for k in range(d):
                    turn[k] = 0
                total = 0
                for p in range(self.starts[i], self.starts[i + 1]):
                    total += self.scales[p] ** 2
                    row = &self.couplings[p, 0]
                    short_axpy(d, self.scales[p], row, turn)
                    out[self.targets[p]] += self.sigma * self.scales[p] ** 2 * max(1 - short_dot(d, row, row), 0.0)
                out[i] += self.sigma * max(total - short_dot(d, turn, turn), 0.0)
        return np.asarray(out)

    def upper_triangle(self):
        """Return the matrix as a dense array, with zeros below the diagonal."""
        cdef Py_ssize_t n = self.weights.shape[0]
        cdef Py_ssize_t d = self.couplings.shape[1]
        cdef double[:, ::1] out = np.diag(self.weights)
        cdef double work = 0
        cdef double entry, scale, total
        cdef Py_ssize_t i, j, p, q
        with nogil:
            for i in range(n):
                # These are the entries between plane i's targets. The flows gather each target's sum of them.
                for p in range(self.starts[i], self.starts[i + 1]):
                    j = self.targets[p]
                    scale = self.sigma * self.scales[p]
                    total = scale * self.scales[p] * (1 - short_dot(d, &self.couplings[p, 0], &self.couplings[p, 0]))
                    out[j, j] += total
                    for q in range(self.starts[i], p):
                        entry = -scale * self.scales[q] * short_dot(d, &self.couplings[p, 0], &self.couplings[q, 0])
                        out[min(j, self.targets[q]), max(j, self.targets[q])] += entry
                        self.flows[q] += entry
                        total += entry
                    self.flows[p] = total
                    poll_interrupt(&work, (d + 10) * (p + 1 - self.starts[i]))
                # A_i takes a constant to zero, so the entries of point i make each row of the plane's term sum to zero.
                for p in range(self.starts[i], self.starts[i + 1]):
                    out[i, i] += self.flows[p]
                    out[min(i, self.targets[p]), max(i, self.targets[p])] -= self.flows[p]
        return np.asarray(out)

    def conjugate_gradients(self, rhs, double reduction, Py_ssize_t max_steps, double deadline):
        """Solve until the residual has shrunk by ``reduction``, and return the solution and the number of steps.

        The preconditioner is the diagonal. ``deadline`` is a reading of `time.monotonic`.
        """
        cdef Py_ssize_t n = self.weights.shape[0]
        cdef double[::1] preconditioner = 1 / self.diagonal()
        cdef double[::1] residual = np.array(rhs)
        cdef double[::1] x = np.zeros(n)
        cdef double[::1] direction = np.zeros(n)
        cdef double[::1] product = np.empty(n)  # with the preconditioner, and then with the matrix
        cdef double goal = reduction * reduction * dot(n, &residual[0], &residual[0])
        cdef double previous_energy = 1
        cdef double work = 0
        cdef double energy, momentum, curvature
        cdef Py_ssize_t steps = 0
        cdef Py_ssize_t i
        with nogil:
            while steps < max_steps and dot(n, &residual[0], &residual[0]) > goal:
                for i in range(n):
                    product[i] = preconditioner[i] * residual[i]
                energy = dot(n, &residual[0], &product[0])
                momentum = energy / previous_energy
                previous_energy = energy
                for i in range(n):
                    direction[i] = product[i] + momentum * direction[i]
                self.multiply(&direction[0], &product[0])
                curvature = dot(n, &direction[0], &product[0])
                if not curvature > 0:
                    break
                axpy(n, energy / curvature, &direction[0], &x[0])
                axpy(n, -energy / curvature, &product[0], &residual[0])
                steps += 1
                poll_interrupt(&work, 5 * self.cost)
                if work == 0:  # The poll has just reset its tally.
                    with gil:
                        if time.monotonic() > deadline:
                            break
        return np.asarray(x), steps
