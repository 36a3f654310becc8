from libc.stdint cimport uint64_t

from ..._core.buffers cimport Arena
from .cholesky cimport Factor
from ..models.model cimport Direction, Model, Step
from ..working_set cimport WorkingSet


# What the subspace holds for one block.
cdef struct Member:
    Py_ssize_t count   # its directions; 0 if it is not in the factor
    Py_ssize_t offset  # of the block among the live coefficients; -1 if it is off the support
    double stiffness   # the penalty's curvature when it joined
    uint64_t face      # of its constraint then
    bint follows       # its one direction is the radial one, which turns with the block
    double curvature   # the loss's, on average


cdef class Subspace(Arena):
    cdef WorkingSet ws
    cdef Model model
    cdef Factor factor
    cdef bint allowed, engaged, exact
    cdef double cutoff, built_at
    cdef double delay       # sweeps that a descent takes before its first Newton step, unless
    cdef Py_ssize_t patience  # this is positive
    cdef double cycle_cost  # of descent without this
    cdef Py_ssize_t built_on, n_directions, n_entries
    cdef Member* members
    cdef Direction* directions
    cdef double* entries
    cdef Py_ssize_t* kept
    cdef double* solution

    cdef int update(self, const double* x, const double* norms, Py_ssize_t sweeps, double spent,
                    bint brisk) except -1 nogil
    cdef int reconsider(self, const double* norms, double spent) except -1 nogil
    cdef double count(self, const double* norms, double cutoff) noexcept nogil
    cdef int rebuild(self, double cutoff) except -1 nogil
    cdef int drop_stale(self, const double* norms) except -1 nogil
    cdef int append_missing(self, const double* x, const double* norms) except -1 nogil
    cdef int append(self, Py_ssize_t b, const double* x, double norm) except -1 nogil
    cdef void add_penalty(self, const double* x, Py_ssize_t first) noexcept nogil
    cdef void steer(self, const double* x) noexcept nogil
    cdef int newton_step(self, const double* x, const double* slope, const double* state, Step step) except -1 nogil
