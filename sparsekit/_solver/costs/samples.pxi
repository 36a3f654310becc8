# When Newton's method runs in sample space, and when it factors anew or gives up.
#
# Uses: costs/units.pxi

cdef enum:
    MOST_ITERATIONS = 12
    MOST_FAILURES = 20      # that count towards the descents to sit out, which double with each
    MOST_GUESSES = 10       # at which compliances a step takes to zero
    SAMPLED_BLOCKS = 3      # on which the violation is measured in full
    GATHERED_AT_ONCE = 256  # columns, for one call to BLAS

cdef double SAMPLING_SAFETY = 1.2  # the other blocks may violate this much more than those that were measured
cdef double DIVERGENCE = 100       # the method gives up if one step multiplies the violation by this


cdef inline bint keeps_kernel(double size, double n) noexcept nogil:
    """Return whether a block is wide enough to keep its n x n kernel, which is then at most 8 times its columns."""
    return 16 * size >= n


cdef inline double sample_factor_cost(double n, double kernels, double other_columns) noexcept nogil:
    """Return the work of summing and factoring the n x n matrix."""
    if n > LARGEST_ORDER or not single_fits(kernels * n * n / 2):
        return PROHIBITIVE
    return SINGLE_SHARE * n * n * (4 + kernels / 2 + BATCHED * (n / 4 + other_columns / 2))


cdef inline double sample_pass_cost(double n, double columns) noexcept nogil:
    """Return the work of one reading of the active columns."""
    return 1.3 * SINGLE_SHARE * n * columns


cdef inline double tolerable_change(double factor, double reading) noexcept nogil:
    """Return the share by which the n x n matrix may change before it is factored again.

    Errors shrink by about that share with each reading, so it grows with the cost of the factor.
    """
    return min(0.008 * factor / reading, 0.15)


cdef inline bint worth_recoupling(double violation, double previous, double target) noexcept nogil:
    """Return whether a step with the old Jacobian left too much for the next to use it too."""
    return violation > min(0.1 * previous, 3000 * target)


cdef inline bint prefers_samples(double n, double blocks, double columns, double squares, double eigenvectors,
                                 double factor) noexcept nogil:
    """Return whether Newton's method in sample space should cost less than sweeps.

    It reads the columns three times. Sweeps read them and their eigenvectors, which have `squares` entries, about seven
    times once they far outnumber the rows. The work of the `eigenvectors` serves some thirty lambdas.
    """
    cdef double reading = sample_pass_cost(n, columns)
    cdef double coupling = BATCHED * blocks * (SINGLE_SHARE * n * (n / 2 + blocks) + 2 * blocks * blocks)
    cdef double in_samples = factor + coupling + 3 * reading
    cdef double sweeps = min(2 + 2 * columns / n, 7)
    cdef double by_sweeps = sweeps * (reading + 1.3 * squares) + eigenvectors / 30
    return 2 * blocks <= n and in_samples < by_sweeps
