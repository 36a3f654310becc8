# Without a rise time, the activity is non-negative where c[t] >= d c[t - 1]. That is isotonic regression after a
# change of scale, so pooling adjacent violators solves it in one pass (Friedrich, Zhou and Paninski, "Fast online
# deconvolution of calcium imaging data").


cdef struct Pool:  # frames that decay from one jump, along a shape h that starts at 1
    double pull  # sum w h (y - baseline), less the penalty; the height is pull / squares
    double ones  # sum w h
    double squares  # sum w h^2
    double decay  # h at the start of the next pool
    Py_ssize_t start


cdef inline Py_ssize_t push(Pool* pools, Py_ssize_t count, Pool new) noexcept nogil:
    """Merge `new` with the pools that it does not rise above, and return how many pools there are then."""
    cdef Pool* last
    while count:
        last = pools + count - 1
        if new.pull * last.squares > last.decay * last.pull * new.squares:
            break
        new.pull, new.ones = last.pull + last.decay * new.pull, last.ones + last.decay * new.ones
        new.squares = last.squares + last.decay * last.decay * new.squares
        new.decay, new.start = last.decay * new.decay if last.decay > NEGLIGIBLE else 0, last.start
        count -= 1
    if count == 0 and not new.pull > 0:
        return 0
    pools[count] = new
    return count + 1


@cython.final
cdef class Pools(Deconvolver):
    # Each frame is a pool to begin with. The decay after frame t is decays[t * stride].
    cdef const double* products
    cdef const double* ones
    cdef const double* squares
    cdef const double* decays
    cdef Py_ssize_t n, stride, count
    cdef Pool* pools
    # Raising the baseline only merges pools, so those of a baseline that was too low are a start for the rest.
    cdef Pool* kept
    cdef Py_ssize_t n_kept
    cdef double baseline, kept_baseline
    cdef double[:, ::1] storage

    def __init__(self, Py_ssize_t n):
        self.n, self.storage = n, np.empty((2, n * sizeof(Pool) // sizeof(double) + 1))
        self.pools, self.kept = <Pool*>&self.storage[0, 0], <Pool*>&self.storage[1, 0]

    cdef void prepare(self, double sparsity) noexcept nogil:
        self.sparsity, self.kept_baseline, self.count = sparsity, INFINITY, -1

    cdef int solve(self, double baseline) except -1 nogil:
        cdef Py_ssize_t t, count = 0
        cdef double decay, pull
        cdef Pool pool
        if self.count >= 0 and self.excess > 0:
            self.pools, self.kept, self.n_kept = self.kept, self.pools, self.count
            self.kept_baseline = self.baseline
        if baseline >= self.kept_baseline:
            for t in range(self.n_kept):
                pool = self.kept[t]
                pool.pull -= (baseline - self.kept_baseline) * pool.ones
                count = push(self.pools, count, pool)
        else:
            for t in range(self.n):
                decay = self.decays[t * self.stride] if t < self.n - 1 else 0
                pull = self.products[t] - baseline * self.ones[t] - self.sparsity * (1 - decay)
                count = push(self.pools, count, Pool(pull, self.ones[t], self.squares[t], decay, t))
        self.count, self.baseline = count, baseline
        self.excess, self.slope = self.weighted_sum - baseline * self.weight, self.weight
        for t in range(count):
            pull = self.pools[t].ones / self.pools[t].squares
            self.excess -= pull * self.pools[t].pull
            self.slope -= pull * self.pools[t].ones
        return poll_interrupt(&self.work, 30.0 * self.n)

    cdef void write(self, double* activity) noexcept nogil:
        cdef Py_ssize_t i
        cdef double height, left = 0
        zero(self.n, activity)
        for i in range(self.count):
            height = self.pools[i].pull / self.pools[i].squares
            activity[self.pools[i].start] = height - left if height - left > 64 * DBL_EPSILON * height else 0
            left = height * self.pools[i].decay


def pool_jumps(const double[::1] products, const double[::1] ones, const double[::1] squares, const double[::1] decays,
               double mean, double sparsity, bint free_baseline):
    """The jumps and the baseline for uneven frames, given the sums of a `Pool` for each.

    The weights sum to 1, and the readings are of size 1.
    """
    cdef Pools solver = Pools(products.shape[0])
    cdef double baseline = 0
    cdef double[::1] jumps = np.empty(solver.n)
    solver.products, solver.ones, solver.squares, solver.decays = &products[0], &ones[0], &squares[0], &decays[0]
    solver.stride, solver.weight, solver.weighted_sum = 1, 1, mean
    with nogil:
        solver.prepare(sparsity)
        if free_baseline:
            solver.balance(&baseline, 1, 1e-15)
        else:
            solver.solve(0)
        solver.write(&jumps[0])
    return np.asarray(jumps), baseline
