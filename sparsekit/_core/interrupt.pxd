from cpython.exc cimport PyErr_CheckSignals


cdef inline int poll_interrupt(double* work, double flops) except -1 nogil:
    """Add to a tally of work and, every few milliseconds' worth, let Ctrl-C raise."""
    work[0] += flops
    if work[0] > 1e8:
        work[0] = 0
        with gil:
            PyErr_CheckSignals()
    return 0
