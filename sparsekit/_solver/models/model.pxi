# A quadratic model of the loss on the active blocks: all that descent knows of X and the family.

# A change in the active coefficients, with the model's record of it. Both are linear in the change.
cdef struct Step:
    double* dx
    double* state


# A vector that is zero outside one block. Its entries start at `offset` in an array passed beside it.
cdef struct Direction:
    Py_ssize_t block, offset
    Py_ssize_t first, stop  # those outside this range are zero too


cdef inline double dot_direction(const Direction* direction, const double* entries, const double* v) noexcept nogil:
    cdef Py_ssize_t first = direction.first
    return short_dot(direction.stop - first, entries + direction.offset + first, v + first)


cdef class Model(Arena):
    """Subclasses differ in the *state* by which they know H dx, the change in gradient after a step dx."""

    cdef WorkingSet ws
    cdef Hessian hessian
    cdef Py_ssize_t copies      # K if the Hessian is the same for every response, else 1
    cdef Py_ssize_t state_size
    cdef double* working        # the state that moves change, and
    cdef const double* loaded   # what it was before them
    cdef double precision       # curvature below this share of the diagonal is rounding
    cdef bint is_rough          # its Hessian is not exactly the one at the last refresh
    cdef bint keeps_gradient    # reading a block's gradient is free
    cdef bint relative          # as the loss is
    cdef bint frozen            # `couple` still uses the Hessian that it had at the last `freeze`
    cdef Py_ssize_t refreshes
    cdef double pass_cost       # of moving every active block once
    cdef double product_cost    # with the loss's Hessian, beyond a diagonal's, for each entry of eta
    cdef double refresh_cost
    cdef double work            # done so far, by this model and the layers that use it
    cdef double unpolled

    cdef double* spectra
    cdef Py_ssize_t* spectrum_end
    cdef Py_ssize_t spectra_used
    cdef double* square

    def __init__(self, WorkingSet ws, Loss loss):
        self.ws, self.copies, self.precision = ws, 1, 1e-13
        if loss is not None:
            self.hessian, self.copies = loss.hessian(), loss.K if loss.quadratic else 1
            self.relative, self.product_cost = loss.relative, 0 if self.hessian.is_diagonal else loss.cost / 2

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
        """Get ready to move the active blocks."""
        self.doubles(&self.working, self.state_size)
        return self.indices(&self.spectrum_end, self.ws.n_blocks)

    cdef int find_spectra(self) except -1 nogil:
        """Of the active blocks that have none yet."""
        cdef Py_ssize_t i, b, d
        cdef Spectrum spectrum
        cdef double* values
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            spectrum = self.spectrum(b)
            d = spectrum.order
            self.refresh_cost += CALL * d if self.ws.blocks[b].disjoint else eigen_cost(d)
            if self.spectrum_end[b]:
                continue
            if self.ws.blocks[b].disjoint:
                self.enlarge(&self.spectra, self.spectra_used + d, sizeof(double))
                self.block_diagonal(b, spectrum.copies, self.spectra + self.spectra_used)
                raise_to_floor(d, self.spectra + self.spectra_used)
                self.spectra_used += d
                self.spectrum_end[b] = self.spectra_used
                continue
            self.doubles(&self.square, d * d)
            self.enlarge(&self.spectra, self.spectra_used + d + d * d, sizeof(double))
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
        if self.ws.blocks[b].disjoint:
            return Spectrum(d, copies, self.spectra + max(self.spectrum_end[b] - d, 0), NULL)
        cdef const double* values = self.spectra + max(self.spectrum_end[b] - d * d - d, 0)
        return Spectrum(d, copies, values, values + d)

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """The Hessian, or a bound above it, among every `copies`-th coefficient of a block."""
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """For a disjoint block: a diagonal above `block_hessian`."""
        return 0

    cdef void load(self, const double* state) noexcept nogil:
        """Begin a run of moves from a state, or from no change if it is NULL."""
        self.loaded = state
        if state:
            copy(self.state_size, state, self.working)
        else:
            zero(self.state_size, self.working)

    cdef void add_gradient(self, Py_ssize_t b, double* out) noexcept nogil:
        """Add the block's part of H dx. For the moves since `load`, a bound above H may stand in."""

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead) noexcept nogil:
        """Change one block. The active block `ahead` will be read next."""

    cdef int store(self, double* state) except -1 nogil:
        """Write the exact state of the moves since `load`."""
        copy(self.state_size, self.working, state)
        if self.loaded:
            axpy(self.state_size, -1, self.loaded, state)
        return 0

    cdef double inner(self, Step first, Step second) noexcept nogil:
        """first' H second"""

    cdef int freeze(self) except -1 nogil:
        self.frozen = True
        return 0

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        """out[i + j * stride] = directions[i]' H directions[j], for first <= i < count and j <= i."""
        return 0

    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil:
        """Note that a coupled direction has new entries."""

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        """Note that only these of the coupled directions remain."""

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        """Add direction' H dx for each direction."""
        cdef Py_ssize_t i
        for i in range(count):
            if i == 0 or directions[i].block != directions[i - 1].block:
                zero(self.ws.blocks[directions[i].block].size, self.ws.work)
                self.add_gradient(directions[i].block, self.ws.work)
            out[i] += dot_direction(directions + i, entries, self.ws.work)

    cdef int move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                        const double* dx) except -1 nogil:
        """Move by those amounts of the directions, which is dx over the active blocks."""
        cdef Py_ssize_t i
        for i in range(self.ws.n_active):
            self.move(self.ws.active[i].block, dx + self.ws.active[i].offset, self.ws.active[i].block)
        return 0

    cdef double subspace_cost(self, double directions) noexcept nogil:
        """The work of `add_slopes` and `move_along`."""
        return self.pass_cost * (1 if self.keeps_gradient else 2)

    cdef double coupling_cost(self, double directions) noexcept nogil:
        """The work of coupling that many directions, spread over the active blocks, with each other."""
