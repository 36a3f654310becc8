"""The size of OpenMP's teams. Without OpenMP, every team is one thread."""

from cython.parallel cimport parallel


cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #define sk_max_threads() omp_get_max_threads()
    #define SK_HAS_OPENMP 1
    #else
    #define sk_max_threads() 1
    #define SK_HAS_OPENMP 0
    #endif
    """
    int sk_max_threads()
    bint SK_HAS_OPENMP


cdef extern from "_core/team.h" nogil:
    int sk_team(int parts)


AVAILABLE = SK_HAS_OPENMP


def max_threads():
    """Return OpenMP's own limit on a team, which follows OMP_NUM_THREADS."""
    return sk_max_threads()


cdef int team(Py_ssize_t parts) noexcept nogil:
    """Return the number of threads on which to run a loop of so many parts. It may be more than that, or fewer."""
    return sk_team(<int>parts)


def call_in_team(function, int size):
    """Call a function on each thread of a team of this size, which the calling thread leads."""
    with nogil, parallel(num_threads=size):
        with gil:
            function()
