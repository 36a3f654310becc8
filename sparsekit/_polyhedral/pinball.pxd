# The active-set method, and the interface through which constraints and least squares use it.

cimport cython


@cython.final
cdef class UpdatedQR:
    cdef Py_ssize_t size  # the number of columns
    cdef Py_ssize_t stride  # between the rows of R
    cdef Py_ssize_t height  # of Q, or 0 if only R is kept
    cdef double* R  # row-major upper triangle
    cdef double* Q  # column-major, with room for one column past `size`
    cdef double* y  # a vector in the basis Q, which follows its rotations
    cdef double[::1] storage
    cdef Py_ssize_t capacity

    cdef int reset(self, Py_ssize_t max_size, Py_ssize_t height) except -1 nogil
    cdef void forward(self, double* v) noexcept nogil
    cdef void backward(self, double* v) noexcept nogil
    cdef void append(self, const double* above, double diagonal) noexcept nogil
    cdef void remove(self, Py_ssize_t position) noexcept nogil


cdef enum Outcome:
    OPTIMAL = 0
    UNDER_BOUND = 1  # stopped early, because the residual norm is under the caller's bound
    OUT_OF_STEPS = 2


cdef struct Piece:  # an interval on which a variable's penalty is linear
    double low, high, slope


cdef class ActiveSet:
    # The problem. Either the bounds or the costs are given, and the other two are NULL.
    cdef Py_ssize_t count  # the number of variables
    cdef Py_ssize_t max_rank
    cdef double* x
    cdef const double* lower
    cdef const double* upper
    cdef const double* positive_cost  # for each unit of x above zero
    cdef const double* negative_cost  # for each unit of x below zero

    # Tolerances, for columns of unit norm.
    cdef double threshold  # a smaller violation does not enter
    cdef double correlation_noise  # the rounding error of a correlation
    cdef double fit_noise  # the rounding error of the residual
    cdef double dependence  # the squared distance from a span under which a column lies in it
    cdef double far_bound  # a bound that adds more than this to the fit is no place to rest

    cdef public Py_ssize_t steps_left  # the caller's budget, of which each entering variable takes one
    cdef double work
    cdef UpdatedQR factor
    cdef Py_ssize_t* free  # the variable of each column of the factor
    cdef Piece* pieces
    cdef Py_ssize_t epoch  # rises whenever x moves
    cdef Py_ssize_t* barred  # the epoch in which each variable last failed to enter; it may try again in a later one
    cdef double* correlations  # columns.T @ residual, which is minus the gradient of the loss
    cdef double* norms  # of the columns; negative until computed
    cdef double* above  # the column that a candidate would add to R, without its diagonal entry
    cdef double* direction  # of the step, with an entry for each free variable
    cdef double* spare  # `count` values for the subclass
    cdef const double** addresses  # `count` pointers for the subclass
    cdef double[::1] storage
    cdef Py_ssize_t capacity

    # A subclass supplies these.
    cdef double column_norm(self, Py_ssize_t j) noexcept nogil
    cdef double project(self, Py_ssize_t j) noexcept nogil
    cdef void prepare_step(self) noexcept nogil
    cdef bint price(self) noexcept nogil
    cdef void constrain(self) noexcept nogil

    cdef int reset(self, Py_ssize_t count, Py_ssize_t max_rank, Py_ssize_t height) except -1 nogil
    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil
    cdef void mark_free(self, Py_ssize_t j, Py_ssize_t position) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef void snap(self, double size) noexcept nogil


cdef inline double norm_of(ActiveSet self, Py_ssize_t j) noexcept nogil:
    """Return the norm of column j, which is computed when it is first needed."""
    if self.norms[j] < 0:
        self.norms[j] = self.column_norm(j)
    return self.norms[j]


cpdef Py_ssize_t step_limit(Py_ssize_t count) noexcept nogil


@cython.final
cdef class Pinball(ActiveSet):
    cdef readonly double residual_norm  # of the last solve
    cdef Py_ssize_t height
    cdef const double* B
    cdef const double* v
    cdef double* residual
    cdef double v_norm
    cdef double bound  # a solve stops once the residual norm is under this
    cdef double tolerance  # for the cosine of a column with the residual

    # Minimise ||v - B mu||^2 / 2 + sum_j upper[j] max(mu[j], 0) + lower[j] max(-mu[j], 0), for a column-major d x m B
    # and costs in [0, inf]. `mu` holds the start and receives the answer; `residual` receives v - B mu and must not
    # overlap v. Stops once the residual norm is under `bound`; 0 never stops. Returns an `Outcome`.
    cdef int solve(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, const double* lower,
                   const double* upper, double* mu, double* residual, double bound) except -1 nogil

    # For bounds in place of costs, call these three in turn.
    cdef void set_limits(self, double tolerance, double far_bound, Py_ssize_t steps) noexcept nogil
    cdef void set_bounds(self, const double* lower, const double* upper) noexcept nogil
    cdef int minimise(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, double* x,
                      double* residual) except -1 nogil

    cdef double update_residual(self) noexcept nogil
