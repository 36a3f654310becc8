from .qr cimport Factor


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

    cdef int reset(self, Py_ssize_t count, Py_ssize_t max_rank, Py_ssize_t height) except -1 nogil
    cdef bint is_loose(self, Py_ssize_t j) noexcept nogil
    cdef void claim(self, Py_ssize_t j, Py_ssize_t position) noexcept nogil
    cdef int run(self) except -1 nogil
    cdef void snap(self, double distance) noexcept nogil


cdef inline double norm_of(ActiveSet self, Py_ssize_t j) noexcept nogil:
    if self.norms[j] < 0:
        self.norms[j] = self.measure(j)
    return self.norms[j]
