from ..._core.buffers cimport Arena
from ...families._loss cimport Hessian, Loss
from ...penalties._block cimport Spectrum
from ..working_set cimport WorkingSet


# A change in the live coefficients, with the model's record of it. Both are linear in the change.
cdef struct Step:
    double* dx
    double* state


# A vector that is zero outside one block. Its entries start at `offset` in an array passed beside it.
cdef struct Direction:
    Py_ssize_t block, offset


cdef class Model(Arena):
    cdef WorkingSet ws
    cdef Hessian hessian
    cdef Py_ssize_t copies      # K if the Hessian is the same for every response, else 1
    cdef Py_ssize_t state_size
    cdef double* working        # the state that moves change, and
    cdef const double* loaded   # what it was before them
    cdef double precision       # curvature below this share of the diagonal is rounding
    cdef bint keeps_gradient    # reading a block's gradient is free
    cdef bint relative          # as the loss is
    cdef bint frozen            # `couple` still uses the Hessian that it had at the last `freeze`
    cdef Py_ssize_t refreshes
    cdef double pass_cost       # of moving every live block once
    cdef double refresh_cost
    cdef double work            # done so far, by this model and the layers that use it
    cdef double unpolled

    cdef double* spectra
    cdef Py_ssize_t* spectrum_end
    cdef Py_ssize_t spectra_used
    cdef double* square

    cdef int spend(self, double work) except -1 nogil
    cdef int refresh(self, const double* eta) except -1 nogil
    cdef int prepare(self) except -1 nogil
    cdef int find_spectra(self) except -1 nogil
    cdef Spectrum spectrum(self, Py_ssize_t b) noexcept nogil
    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil

    cdef void load(self, const double* state) noexcept nogil
    cdef void add_gradient(self, Py_ssize_t b, double* out) noexcept nogil
    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead) noexcept nogil
    cdef int store(self, double* state) except -1 nogil
    cdef double inner(self, Step first, Step second) noexcept nogil

    # For the directions of a subspace.
    cdef int freeze(self) except -1 nogil
    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil
    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil
    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil
    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil
    cdef int move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                        const double* dx) except -1 nogil
    cdef double coupling_cost(self, double directions) noexcept nogil
    cdef double subspace_cost(self, double directions) noexcept nogil
