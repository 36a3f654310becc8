cdef inline int useful_threads(double multiply_adds, Py_ssize_t threads) noexcept nogil:
    """Each must have enough work to repay waking it."""
    return <int>max(1, min(<double>threads, multiply_adds / 5e4))


cdef int team(Py_ssize_t parts) noexcept nogil
