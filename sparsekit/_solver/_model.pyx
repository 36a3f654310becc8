"""A quadratic model of the loss on the live blocks: all that descent knows of X and the family."""

from .._interrupt cimport poll_interrupt
from ._block cimport decompose
from ._strategy cimport eigen_cost


cdef class Model(Arena):
    """Subclasses differ in the *state* by which they know H dx, the change in gradient after a step dx."""

    def __init__(self, WorkingSet ws, Loss loss):
        self.ws, self.copies = ws, 1
        if loss is not None:
            self.hessian, self.copies = loss.hessian(), loss.K if loss.quadratic else 1

    cdef int spend(self, double work) except -1 nogil:
        self.work += work
        return poll_interrupt(&self.unpolled, work)

    cdef int refresh(self, const double* eta) except -1 nogil:
        """Take the loss's Hessian at eta."""
        cdef Py_ssize_t b
        self.hessian.update(eta)
        self.indices(&self.spectrum_end, self.ws.n_blocks)
        for b in range(self.ws.n_blocks):
            self.spectrum_end[b] = 0
        self.spectra_used = 0
        self.refreshes += 1
        return 0

    cdef int prepare(self) except -1 nogil:
        """Get ready to move the live blocks."""
        cdef Py_ssize_t i, b, d
        cdef Spectrum spectrum
        cdef double* values
        self.indices(&self.spectrum_end, self.ws.n_blocks)
        for i in range(self.ws.n_live):
            b = self.ws.live[i].block
            spectrum = self.spectrum(b)
            d = spectrum.order
            self.refresh_cost += eigen_cost(d)
            if self.spectrum_end[b]:
                continue
            self.doubles(&self.square, d * d)
            self.doubles(&self.spectra, self.spectra_used + d + d * d)
            values = self.spectra + self.spectra_used
            self.block_hessian(b, spectrum.copies, self.square)
            decompose(d, self.square, values, values + d)
            self.spectra_used += d + d * d
            self.spectrum_end[b] = self.spectra_used
            self.spend(eigen_cost(d))
        return 0

    cdef Spectrum spectrum(self, Py_ssize_t b) noexcept nogil:
        cdef Py_ssize_t start = self.ws.blocks[b].start, d = self.ws.blocks[b].size, copies = 1
        if self.copies > 1 and self.ws.response[start] != self.ws.response[start + d - 1]:
            copies, d = self.copies, d // self.copies
        cdef const double* values = self.spectra + max(self.spectrum_end[b] - d * d - d, 0)
        return Spectrum(d, copies, values, values + d)

    cdef void block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out) noexcept nogil:
        """The Hessian, or a bound above it, among every `copies`-th coefficient of a block."""

    cdef void add_gradient(self, Py_ssize_t b, const double* state, double* out) noexcept nogil:
        """Add the block's part of H dx."""

    cdef void move(self, Py_ssize_t b, const double* delta, double* state) noexcept nogil:
        """Record a change in one block. Until `settle`, the state may follow a bound above H."""

    cdef int settle(self, double* state) except -1 nogil:
        """Make exact a state that holds nothing but moves."""
        return 0

    cdef double inner(self, Step first, Step second) noexcept nogil:
        """first' H second, for settled steps."""

    cdef int freeze(self) except -1 nogil:
        self.frozen = True
        return 0

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        """out[i + j * stride] = directions[i]' H directions[j], for first <= i < count and j <= i."""
        return 0

    cdef double coupling_cost(self, double directions) noexcept nogil:
        """The work of coupling that many directions, spread over the live blocks, with each other."""
