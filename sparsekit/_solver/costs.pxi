# The cost model, and every choice made from it. The unit of work is one float64 entry read from cache.

cdef extern from *:
    """
    #define SK_BATCHED 0.25
    #define SK_SINGLE_SHARE 0.45
    """
    # A multiply-add inside a matrix-matrix product.
    const double BATCHED "SK_BATCHED"
    # Work in float32, relative to float64.
    const double SINGLE_SHARE "SK_SINGLE_SHARE"


cdef enum:
    CALL = 30           # the fixed cost of one short kernel call
    BLOCK = 300         # one block update
    LARGEST_ORDER = 4096  # of a Gram matrix or a Cholesky factor, which caps each at 240 MB
    PATIENCE = 8        # descents that take dear Newton steps at once, after one that needed them
    HISTORY = 2         # earlier steps that acceleration mixes in


cdef enum Kind:
    NO_MODEL
    GRAM
    RESIDUAL
    SINGLE_RESIDUAL


cdef inline double column_cost(const Column* column) noexcept nogil:
    return CALL + column.entries * (3 if column.storage == SPARSE else 1)


cdef inline double eigen_cost(double d) noexcept nogil:
    return CALL + d * d * (200 + 0.7 * d) * (d > 1)


cdef inline double cholesky_cost(double order) noexcept nogil:
    return order * order * (5 + BATCHED * order / 6)


cdef inline bint single_fits(double entries) noexcept nogil:
    return entries <= 2 ** 27


cdef inline bint worth_mixed_precision(double tol, double screened, double active, double n) noexcept nogil:
    """Mixed precision needs float32 copies of all the screened columns, and a tolerance that float32 can tell."""
    return tol >= 1e-6 and screened <= 4 * active and single_fits(screened * n)


cdef inline Kind choose_model(Kind present, bint quadratic, bint may_use_single, double lines,
                              double column) noexcept nogil:
    """A move costs `lines` with a Gram matrix, and a `column` or two without; only a quadratic loss forms it once."""
    cdef double limit = column * (1.5 if quadratic else 0.2) * (SINGLE_SHARE / 1.5 if may_use_single else 1)
    # Beside very long columns, even packed ones, a Gram matrix of twice the usual order is not out of proportion.
    cdef double largest = min(max(column / 8, LARGEST_ORDER), 2 * LARGEST_ORDER) if quadratic else 500
    limit = min(max(limit, 24 if quadratic else min(64, column / 4 + 12)), largest)
    if lines <= (limit if present == GRAM or present == NO_MODEL else limit / 2):
        return GRAM
    return SINGLE_RESIDUAL if may_use_single else RESIDUAL


cdef inline double most_active(double nonzero, double rank) noexcept nogil:
    """Blocks for one descent. Sweeps spread the fit over them all, and past the rank of X that is slow to undo."""
    return max(0.7 * rank, 1.3 * nonzero + 20)


cdef inline bint worth_checking_early(double entered, double spare, double work_left, double check) noexcept nogil:
    """Once many of the terms that were screened in just in case have entered, so should some that were not."""
    return entered > 0.25 * spare and work_left > check


cdef inline bint skips_rows(double screened, double admitted, double column, bint is_cheap) noexcept nogil:
    """Whether a quadratic loss should be evaluated through a Gram matrix on every screened column."""
    return screened <= min(column / 2, <double>LARGEST_ORDER) and (is_cheap or screened <= max(300, 1.5 * admitted))


cdef inline bint worth_renewing(Kind kind, double held, double screened, double n) noexcept nogil:
    """Whether to start a model afresh. Columns that have left slow a Gram matrix, but copies only take memory."""
    return held > 2 * screened and (held > 1000 if kind == GRAM else held * n > 2 ** 24)


cdef inline bint worth_refreshing(double work_since, double cost) noexcept nogil:
    """Renew the Hessian as often as keeps that to a fixed share of the work."""
    return work_since >= 3 * cost


cdef inline double waste(double work, Py_ssize_t earlier) noexcept nogil:
    """What a fresh Hessian might have saved of an evaluation, after that many at its lambda. Two are usual."""
    return work * (1 if earlier > 1 else 0.2 * earlier)


cdef inline double sweeps_before_newton(double newton, double cycle) noexcept nogil:
    """Newton steps end a descent in about three cycles. Where they are dear, plain cycles get that much work first."""
    return 0 if newton < 1.5 * cycle else 3 * (cycle + newton) / cycle


cdef inline bint worth_factoring(double work_since, double cost, bint has_factor) noexcept nogil:
    """Rent until that has cost the price, and longer while an old factor still helps."""
    return work_since > (6 if has_factor else 1) * cost


cdef inline bint spans_whole(Py_ssize_t size, bint has_faces) noexcept nogil:
    """Whether Newton steps may take every direction of a factor. Its basis is square, and is renewed with its face."""
    return size <= (LARGEST_ORDER // 16 if has_faces else LARGEST_ORDER)


cdef inline bint worth_narrowing(double present, double narrower) noexcept nogil:
    """A subspace that is only a little smaller saves less than widening it again would cost."""
    return 1.3 * narrower < present


cdef inline Py_ssize_t run_length(Py_ssize_t blocks, double work) noexcept nogil:
    """Neighbours that a shuffle keeps together. The processor fetches a run of small ones ahead of their turn."""
    return <Py_ssize_t>max(min(8, blocks / 32.0, 6000 * blocks / (work + 1)), 1)


cdef inline double lane_overhead(double lanes, double state) noexcept nogil:
    """Of waking the threads, and of passing their copies of the model's state between the cores."""
    return 6000 + 2 * lanes * state


cdef inline int useful_lanes(double work, double state, int threads) noexcept nogil:
    while threads > 1 and work < 4 * threads * lane_overhead(threads, state):
        threads -= 1
    return threads


cdef inline Py_ssize_t rounds_in_sweep(double work, int lanes, double state) noexcept nogil:
    """Lanes see each other's moves only between rounds, so rounds are as short as their overhead allows."""
    return <Py_ssize_t>(work / (12 * lanes * lane_overhead(lanes, state))) + 1


cdef inline bint keeps_kernel(double size, double n) noexcept nogil:
    """Whether a block is wide enough to keep its n x n kernel, which is then at most 8 times its columns' size."""
    return 16 * size >= n


cdef inline double sample_factor_cost(double n, double kernels, double other_columns) noexcept nogil:
    if n > LARGEST_ORDER or not single_fits(kernels * n * n / 2):
        return 1e300
    return SINGLE_SHARE * n * n * (4 + kernels / 2 + BATCHED * (n / 4 + other_columns / 2))


cdef inline double sample_pass_cost(double n, double columns) noexcept nogil:
    return 1.3 * SINGLE_SHARE * n * columns


cdef inline double tolerable_change(double factor, double reading) noexcept nogil:
    """In the sample-space matrix before it is factored again. Errors shrink by about that share with each reading."""
    return min(0.008 * factor / reading, 0.15)


cdef inline bint prefers_samples(double n, double blocks, double columns, double squares, double eigenvectors,
                                 double factor) noexcept nogil:
    """Newton in sample space reads the columns three times. Sweeps read them and their eigenvectors about seven
    times once they far outnumber the rows, and the eigenvectors serve some thirty lambdas.
    """
    cdef double reading = sample_pass_cost(n, columns), sweeps = min(2 + 2 * columns / n, 7)
    cdef double coupling = BATCHED * blocks * (SINGLE_SHARE * n * (n / 2 + blocks) + 2 * blocks * blocks)
    return 2 * blocks <= n and factor + coupling + 3 * reading < sweeps * (reading + 1.3 * squares) + eigenvectors / 30


cdef inline bint sparse_gram_pays(double lines, double refresh, double reading, double rows) noexcept nogil:
    """For a loss that is not quadratic. A Hessian lasts some eight lambdas, and a lambda takes some four sweeps."""
    cdef double with_gram = (refresh + cholesky_cost(lines)) / 8 + 4 * lines * lines
    return lines <= LARGEST_ORDER and with_gram < 12 * (reading + 15 * rows)


cdef inline Py_ssize_t window_size(double reading, double loss, Py_ssize_t K) noexcept nogil:
    """Lambdas to evaluate together. Each then takes more evaluations, so it pays only for columns beyond the cache."""
    return max(<Py_ssize_t>PANEL // K, 1) if reading > 2 ** 21 and reading > 1.5 * loss else 1
