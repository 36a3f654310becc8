# The solver for a filter without a rise time.
#
# The activity is then non-negative where c[t] >= d c[t - 1]. That is isotonic regression after a change of scale, so
# pooling adjacent violators solves it in one pass (Friedrich, Zhou and Paninski, "Fast online deconvolution of calcium
# imaging data"). A *pool* is a run of frames that decays from one jump. Each frame starts as a pool, and merges with
# the pools before it for as long as it would need a negative jump. The penalty is linear in c, so it only shifts y.
#
# Uses: loops/filter.pxi, loops/baseline.pxi

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY

from sparsekit._core.buffers cimport zero
from sparsekit._core.interrupt cimport poll_interrupt

# These were chosen by hand.
cdef double MIN_JUMP = 64 * DBL_EPSILON  # a smaller share of a pool's height is rounding error
cdef double UNEVEN_TOLERANCE = 1e-15  # for the mean residual in `pool_jumps`, whose readings are of size 1


cdef struct Pool:  # its calcium is its height times a shape h that starts at 1; the best height is product / squares
    double product  # sum w h (y - baseline), less the penalty
    double ones  # sum w h
    double squares  # sum w h^2
    double decay  # h at the start of the next pool
    Py_ssize_t start


cdef inline Py_ssize_t push(Pool* pools, Py_ssize_t count, Pool new) noexcept nogil:
    """Merge `new` with the pools that it does not rise above, and return how many pools there are then."""
    cdef Pool* last
    while count:
        last = pools + count - 1
        if new.product * last.squares > last.decay * last.product * new.squares:
            break
        new.product = last.product + last.decay * new.product
        new.ones = last.ones + last.decay * new.ones
        new.squares = last.squares + last.decay * last.decay * new.squares
        new.decay = last.decay * new.decay if last.decay > NEGLIGIBLE else 0
        new.start = last.start
        count -= 1
    if count == 0 and not new.product > 0:  # the frames before the first jump have no calcium
        return 0
    pools[count] = new
    return count + 1


@cython.final
cdef class Pools(Deconvolver):
    """A workspace for traces of n frames. Call `attach` once, and `prepare` for each trace."""

    # The sums of a `Pool` for each frame alone, without the baseline and the penalty.
    cdef Py_ssize_t n
    cdef const double* products
    cdef const double* ones
    cdef const double* squares
    cdef const double* decays  # the factor after frame t is decays[t * stride]
    cdef Py_ssize_t stride
    cdef double even_decay  # the one factor of evenly spaced frames

    # The last solve.
    cdef Pool* pools
    cdef Py_ssize_t count  # of pools, or -1 before the first solve
    cdef double baseline

    # Raising the baseline only merges pools, so those of a baseline that was too low are a start for any higher one.
    cdef Pool* kept
    cdef Py_ssize_t n_kept
    cdef double kept_baseline
    cdef double[:, ::1] storage

    def __init__(self, Py_ssize_t n):
        self.n = n
        self.storage = np.empty((2, n * sizeof(Pool) // sizeof(double) + 1))
        self.pools = <Pool*>&self.storage[0, 0]
        self.kept = <Pool*>&self.storage[1, 0]

    cdef void attach(self, const double* products, const double* ones, const double* squares,
                     const double* decays) noexcept nogil:
        """Read the frames from these arrays. Without `decays`, they all take the factor that `prepare` is given."""
        self.products = products
        self.ones = ones
        self.squares = squares
        self.decays = &self.even_decay if decays == NULL else decays
        self.stride = 0 if decays == NULL else 1

    cdef void prepare(self, double even_decay, double sparsity) noexcept nogil:
        """Forget the last solution."""
        self.even_decay = even_decay
        self.sparsity = sparsity
        self.kept_baseline = INFINITY
        self.count = -1

    cdef int solve(self, double baseline) except -1 nogil:
        cdef Py_ssize_t i
        cdef double share
        if self.count >= 0 and self.residual_sum > 0:
            self.pools, self.kept = self.kept, self.pools
            self.n_kept = self.count
            self.kept_baseline = self.baseline
        self.count = self.pool_kept(baseline) if baseline >= self.kept_baseline else self.pool_frames(baseline)
        self.baseline = baseline
        self.residual_sum = self.weighted_sum - baseline * self.weight
        self.slope = self.weight
        for i in range(self.count):
            share = self.pools[i].ones / self.pools[i].squares
            self.residual_sum -= share * self.pools[i].product
            self.slope -= share * self.pools[i].ones
        return poll_interrupt(&self.work, 30.0 * self.n)

    cdef inline Py_ssize_t pool_frames(self, double baseline) noexcept nogil:
        """Form the pools from single frames, and return their number."""
        cdef Py_ssize_t t
        cdef Py_ssize_t count = 0
        cdef double decay, product
        for t in range(self.n):
            decay = self.decays[t * self.stride] if t < self.n - 1 else 0
            product = self.products[t] - baseline * self.ones[t] - self.sparsity * (1 - decay)
            count = push(self.pools, count, Pool(product, self.ones[t], self.squares[t], decay, t))
        return count

    cdef inline Py_ssize_t pool_kept(self, double baseline) noexcept nogil:
        """Form the pools from those of a lower baseline, and return their number."""
        cdef Py_ssize_t i
        cdef Py_ssize_t count = 0
        cdef Pool pool
        for i in range(self.n_kept):
            pool = self.kept[i]
            pool.product -= (baseline - self.kept_baseline) * pool.ones
            count = push(self.pools, count, pool)
        return count

    cdef void write(self, double* activity) noexcept nogil:
        cdef Py_ssize_t i
        cdef double height, jump
        cdef double inherited = 0
        zero(self.n, activity)
        for i in range(self.count):
            height = self.pools[i].product / self.pools[i].squares
            jump = height - inherited
            activity[self.pools[i].start] = jump if jump > MIN_JUMP * height else 0
            inherited = height * self.pools[i].decay


def pool_jumps(const double[::1] products, const double[::1] ones, const double[::1] squares, const double[::1] decays,
               *, double mean, double sparsity, bint free_baseline):
    """Return the jumps and the baseline for uneven frames, given the sums of a `Pool` for each.

    The weights must sum to 1, and the readings must be of size 1. A baseline that is not free is 0.
    """
    cdef Pools solver = Pools(products.shape[0])
    cdef double baseline = 0
    cdef double[::1] jumps = np.empty(solver.n)
    with nogil:
        solver.attach(&products[0], &ones[0], &squares[0], &decays[0])
        solver.set_sums(1, mean)
        solver.prepare(0, sparsity)
        if free_baseline:
            solver.find_baseline(&baseline, 1, UNEVEN_TOLERANCE)
        else:
            solver.solve(0)
        solver.write(&jumps[0])
    return np.asarray(jumps), baseline
