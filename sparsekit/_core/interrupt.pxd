from cpython.exc cimport PyErr_CheckSignals


cdef enum:
    WORK_BETWEEN_POLLS = 100_000_000  # takes a small fraction of a second; chosen by hand


cdef inline int poll_interrupt(double* work, double flops) except -1 nogil:
    """Add to a tally of work and, whenever enough has been done, take the GIL so that Ctrl-C can raise."""
    work[0] += flops
    if work[0] > <double>WORK_BETWEEN_POLLS:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
