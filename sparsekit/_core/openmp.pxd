cdef enum:
    WORK_FOR_A_THREAD = 50_000  # multiply-adds that repay waking one; chosen by hand


cdef inline int useful_threads(double multiply_adds, Py_ssize_t threads) noexcept nogil:
    """Return how many of the threads should share a loop, so that each has enough work. It is at least 1."""
    return <int>max(1, min(<double>threads, multiply_adds / <double>WORK_FOR_A_THREAD))


cdef int team(Py_ssize_t parts) noexcept nogil
