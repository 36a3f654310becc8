# The Newton system in the values, once the slopes are eliminated.

@cython.final
cdef class Schur:
    """``diag(weights) + sigma * sum_i A_i' (I - Q_i Q_i') A_i``.

    A_i takes the differences of values over plane i's pairs, times their ``scales``. Q_i is their rows of
    ``couplings``.
    """

    cdef const double[::1] weights, scales
    cdef const Py_ssize_t[::1] starts, targets
    cdef const double[:, ::1] couplings
    cdef double[:, ::1] scratch
    cdef double[::1] flows
    cdef double sigma
    cdef int threads
    cdef readonly double cost  # of one product, in multiply-adds

    def __init__(self, weights, double sigma, pairs, scales, couplings, int threads):
        self.weights, self.sigma, self.scales, self.couplings = weights, sigma, scales, couplings
        self.starts, self.targets = pairs.starts, pairs.targets
        self.cost = 2.0 * couplings.size + 4.0 * (len(couplings) + len(weights))
        self.threads = useful_threads(self.cost, threads)
        self.scratch = np.empty((self.threads, couplings.shape[1] + 16))
        self.flows = np.empty(len(couplings))

    cdef inline void plane_flows(self, Py_ssize_t i, const double* x, double* mix) noexcept nogil:
        cdef Py_ssize_t d = self.couplings.shape[1], p, k
        for k in range(d):
            mix[k] = 0
        for p in range(self.starts[i], self.starts[i + 1]):
            self.flows[p] = self.scales[p] * (x[i] - x[self.targets[p]])
            short_axpy(d, self.flows[p], &self.couplings[p, 0], mix)
        for p in range(self.starts[i], self.starts[i + 1]):
            self.flows[p] = self.sigma * self.scales[p] * (self.flows[p] - short_dot(d, &self.couplings[p, 0], mix))

    cdef void multiply(self, const double* x, double* out) noexcept nogil:
        cdef Py_ssize_t n = self.weights.shape[0], i, p
        cdef double total
        for i in prange(n, num_threads=min(team(self.threads), self.threads), schedule="static"):
            self.plane_flows(i, x, &self.scratch[threadid(), 0])
            out[i] = self.weights[i] * x[i]
        for i in range(n):
            total = 0
            for p in range(self.starts[i], self.starts[i + 1]):
                total += self.flows[p]
                out[self.targets[p]] -= self.flows[p]
            out[i] += total

    def diagonal(self):
        cdef Py_ssize_t d = self.couplings.shape[1], i, p, k
        cdef double[::1] out = np.array(self.weights)
        cdef double* mix = &self.scratch[0, 0]
        cdef const double* row
        cdef double total
        with nogil:
            for i in range(out.shape[0]):
                for k in range(d):
                    mix[k] = 0
                total = 0
                for p in range(self.starts[i], self.starts[i + 1]):
                    total += self.scales[p] ** 2
                    row = &self.couplings[p, 0]
                    short_axpy(d, self.scales[p], row, mix)
                    out[self.targets[p]] += self.sigma * self.scales[p] ** 2 * max(1 - short_dot(d, row, row), 0.0)
                out[i] += self.sigma * max(total - short_dot(d, mix, mix), 0.0)
        return np.asarray(out)

    def upper_triangle(self):
        cdef Py_ssize_t n = self.weights.shape[0], d = self.couplings.shape[1], i, j, p, q
        cdef double[:, ::1] out = np.diag(self.weights)
        cdef double entry, scale, total, work = 0
        with nogil:
            for i in range(n):
                for p in range(self.starts[i], self.starts[i + 1]):
                    j, scale = self.targets[p], self.sigma * self.scales[p]
                    total = scale * self.scales[p] * (1 - short_dot(d, &self.couplings[p, 0], &self.couplings[p, 0]))
                    out[j, j] += total
                    for q in range(self.starts[i], p):
                        entry = -scale * self.scales[q] * short_dot(d, &self.couplings[p, 0], &self.couplings[q, 0])
                        out[min(j, self.targets[q]), max(j, self.targets[q])] += entry
                        self.flows[q] += entry
                        total += entry
                    self.flows[p] = total
                    poll_interrupt(&work, (d + 10) * (p + 1 - self.starts[i]))
                for p in range(self.starts[i], self.starts[i + 1]):
                    out[i, i] += self.flows[p]
                    out[min(i, self.targets[p]), max(i, self.targets[p])] -= self.flows[p]
        return np.asarray(out)

    def conjugate_gradients(self, rhs, double reduction, Py_ssize_t max_steps, double deadline):
        """Solve until the residual has shrunk by ``reduction``. Returns the solution and the number of steps."""
        cdef Py_ssize_t n = self.weights.shape[0], steps = 0, i
        cdef double[::1] inverse = 1 / self.diagonal(), residual = np.array(rhs)
        cdef double[::1] x = np.zeros(n), direction = np.zeros(n), image = np.empty(n)
        cdef double goal = reduction * reduction * dot(n, &residual[0], &residual[0])
        cdef double energy, previous = 1, length, work = 0
        with nogil:
            while steps < max_steps and dot(n, &residual[0], &residual[0]) > goal:
                for i in range(n):
                    image[i] = inverse[i] * residual[i]
                energy = dot(n, &residual[0], &image[0])
                length, previous = energy / previous, energy
                for i in range(n):
                    direction[i] = image[i] + length * direction[i]
                self.multiply(&direction[0], &image[0])
                length = dot(n, &direction[0], &image[0])
                if not length > 0:
                    break
                axpy(n, energy / length, &direction[0], &x[0])
                axpy(n, -energy / length, &image[0], &residual[0])
                steps += 1
                poll_interrupt(&work, 5 * self.cost)
                if work == 0:
                    with gil:
                        if time.monotonic() > deadline:
                            break
        return np.asarray(x), steps
