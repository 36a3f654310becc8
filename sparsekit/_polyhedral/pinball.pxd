cimport cython


@cython.final
cdef class Factor:
    cdef Py_ssize_t size, stride, height
    cdef double* R  # row-major upper triangle
    cdef double* Q  # column-major, `height` rows, with room for one column past `size`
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
    # The problem. Either the bounds or the costs of each sign are given, and the other two are NULL.
    cdef Py_ssize_t count, max_rank
    cdef double* x
    cdef const double* lower
    cdef const double* upper
    cdef const double* rise
    cdef const double* fall

    # Tolerances, for columns of unit norm.
    cdef double threshold  # a smaller violation does not enter
    cdef double pull_noise  # rounding error of a pull
    cdef double fit_noise  # rounding error of the residual
    cdef double dependence  # squared distance from a span under which a column lies in it
    cdef double reach  # a bound that adds more than this to the fit is no place to rest

    cdef public Py_ssize_t steps_left
    cdef double work
    cdef Factor factor
    cdef Py_ssize_t* free  # the variable of each column of the factor
    cdef Piece* pieces
    cdef Py_ssize_t* barred  # a variable may enter while its entry is under `era`
    cdef Py_ssize_t era
    cdef double* pull  # columns . residual
    cdef double* norms  # negative until computed
    cdef double* above  # the column that a candidate would add to R
    cdef double* direction
    cdef double* spare  # `count` values for the subclass
    cdef const double** lines  # `count` addresses for the subclass
    cdef double[::1] storage
    cdef Py_ssize_t capacity

    cdef double measure(self, Py_ssize_t j) noexcept nogil
    cdef double project(self, Py_ssize_t j) noexcept nogil
    cdef void aim(self) noexcept nogil
    cdef bint price(self) noexcept nogil
    cdef void constrain(self) noexcept nogil

    cdef int reset(self, Py_ssize_t count, Py_ssize_t max_rank, Py_ssize_t height) except -1 nogil
    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil
    cdef void claim(self, Py_ssize_t j, Py_ssize_t position) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef void snap(self, double distance) noexcept nogil


cdef inline double norm_of(ActiveSet self, Py_ssize_t j) noexcept nogil:
    if self.norms[j] < 0:
        self.norms[j] = self.measure(j)
    return self.norms[j]


@cython.final
cdef class Pinball(ActiveSet):
    cdef readonly double residual_norm  # of the last solve
    cdef Py_ssize_t height
    cdef const double* B
    cdef const double* v
    cdef double* residual
    cdef double v_norm, bound, tolerance

    # Minimise ||v - B mu||^2 / 2 + sum_j upper[j] max(mu[j], 0) + lower[j] max(-mu[j], 0), for a column-major d x m B
    # and costs in [0, inf]. `mu` holds the start and receives the answer; `residual` receives v - B mu and must not
    # overlap v. Stops once the residual norm is under `bound`; 0 never stops. Returns an `Outcome`.
    cdef int solve(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, const double* lower,
                   const double* upper, double* mu, double* residual, double bound) except -1 nogil

    cdef int minimise(self, Py_ssize_t d, Py_ssize_t m, const double* B, const double* v, double* x,
                      double* residual) except -1 nogil
    cdef double refresh(self) noexcept nogil
    cdef void remove_span(self, const double* coefficients, double* vector) noexcept nogil
