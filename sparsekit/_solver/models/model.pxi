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


cdef inline Py_ssize_t apart(Py_ssize_t count) noexcept nogil:
    """Room for that many doubles, such that no two threads write to neighbouring cache lines."""
    return (count // 16 + 2) * 16


cdef class Model(Arena):
    """Subclasses differ in the *state* by which they know H dx, the change in gradient after a step dx.

    Some can copy that state into *lanes*, numbered from 1, in which threads make moves unseen by each other.
    Lane 0 is the model's own.
    """

    cdef WorkingSet ws
    cdef Hessian hessian
    cdef Py_ssize_t copies      # K if the Hessian is the same for every response, else 1
    cdef Py_ssize_t state_size
    cdef double* working        # the state that moves change, and
    cdef const double* loaded   # what it was before them
    cdef double precision       # curvature below this share of the diagonal is rounding
    cdef double coarseness      # the correlation that may be left between a block's eigenvectors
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
    cdef int n_lanes            # that suit a pass over the active blocks; 1 if it is better done in lane 0
    cdef double lane_cost       # of reading one lane's state

    cdef double* spectra
    cdef Py_ssize_t* spectrum_end
    cdef Py_ssize_t spectra_used
    cdef double* square
    cdef Py_ssize_t* waiting    # the blocks whose spectra are being found
    cdef double* scratch        # for each lane, room for a block
    cdef Py_ssize_t scratch_size

    def __init__(self, WorkingSet ws, Loss loss):
        self.ws, self.copies, self.precision, self.coarseness, self.n_lanes = ws, 1, 1e-13, 1e-13, 1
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
        self.scratch_size = apart(2 * self.ws.widest)
        self.doubles(&self.scratch, (self.n_lanes + 1) * self.scratch_size)
        return self.indices(&self.spectrum_end, self.ws.n_blocks)

    cdef int find_spectra(self) except -1 nogil:
        """Of the active blocks that have none yet."""
        cdef Py_ssize_t i, b, d, count = 0
        cdef double work = 0
        cdef int lane, lanes
        self.indices(&self.waiting, self.ws.n_active)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            d = self.spectrum(b).order
            self.refresh_cost += CALL * d if self.ws.blocks[b].disjoint else eigen_cost(d)
            if self.spectrum_end[b]:
                continue
            self.spectra_used += d if self.ws.blocks[b].disjoint else d + d * d
            self.enlarge(&self.spectra, self.spectra_used, sizeof(double))
            self.spectrum_end[b] = self.spectra_used
            if d <= JACOBI_ORDER:  # these need no GIL and cannot fail
                self.waiting[count], count, work = b, count + 1, work + eigen_cost(d)
                continue
            self.doubles(&self.square, 0 if self.ws.blocks[b].disjoint else d * d)
            self.find_spectrum(b, self.square, 0)
            self.spend(0 if self.ws.blocks[b].disjoint else eigen_cost(d))
        lanes = useful_threads(work + self.pass_cost * count / self.ws.n_active, self.n_lanes) if count else 1
        if lanes == 1:
            self.find_small_spectra(0, count, 0)
        else:
            for lane in prange(lanes, num_threads=team(lanes), schedule="static"):
                self.find_small_spectra(count * lane // lanes, count * (lane + 1) // lanes, lane)
        return self.spend(work)

    cdef void find_small_spectra(self, Py_ssize_t first, Py_ssize_t stop, int lane) noexcept nogil:
        cdef double[JACOBI_ORDER * JACOBI_ORDER] square
        cdef Py_ssize_t i
        for i in range(first, stop):
            self.find_spectrum(self.waiting[i], square, lane)

    cdef int find_spectrum(self, Py_ssize_t b, double* square, int lane) except -1 nogil:
        cdef Spectrum spectrum = self.spectrum(b)
        cdef double* values = <double*>spectrum.values
        if self.ws.blocks[b].disjoint:
            self.block_diagonal(b, spectrum.copies, values)
            raise_to_floor(spectrum.order, values)
            return 0
        self.block_hessian(b, spectrum.copies, square, lane)
        return decompose(spectrum.order, square, self.coarseness, values, values + spectrum.order)

    cdef Spectrum spectrum(self, Py_ssize_t b) noexcept nogil:
        cdef Py_ssize_t start = self.ws.blocks[b].start, d = self.ws.blocks[b].size, copies = 1
        if self.copies > 1 and self.ws.response[start] != self.ws.response[start + d - 1]:
            copies, d = self.copies, d // self.copies
        if self.ws.blocks[b].disjoint:
            return Spectrum(d, copies, self.spectra + max(self.spectrum_end[b] - d, 0), NULL)
        cdef const double* values = self.spectra + max(self.spectrum_end[b] - d * d - d, 0)
        return Spectrum(d, copies, values, values + d)

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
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

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        """The block's part of H dx. For the moves since `load`, a bound above H may stand in."""

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        """Change one block. The active block `ahead` will be read next."""

    cdef void move_all(self, const double* dx) noexcept nogil:
        """Change every active block."""
        cdef int lane
        if self.n_lanes == 1:
            self.move_part(0, self.ws.n_active, dx, 0)
            return
        for lane in prange(1, self.n_lanes + 1, num_threads=team(self.n_lanes), schedule="static"):
            self.open_lane(lane)
            self.move_part(self.ws.n_active * (lane - 1) // self.n_lanes, self.ws.n_active * lane // self.n_lanes, dx,
                           lane)
        self.merge_lanes()
        self.adopt_lanes()

    cdef void move_part(self, Py_ssize_t first, Py_ssize_t stop, const double* dx, int lane) noexcept nogil:
        cdef const Active* active = self.ws.active
        cdef Py_ssize_t i
        for i in range(first, stop):
            self.move(active[i].block, dx + active[i].offset, active[min(i + 1, stop - 1)].block, lane)

    cdef void open_lane(self, int lane) noexcept nogil:
        """Copy the state to it."""

    cdef double merge_lanes(self) noexcept nogil:
        """Gather all lanes' moves in the first. Returns what they add to the objective by being made together."""

    cdef void adopt_lanes(self) noexcept nogil:
        """Make the merged moves the model's own."""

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
        cdef int lane, lanes = self.n_lanes
        if lanes == 1:
            self.add_some_slopes(directions, entries, count, out, self.scratch)
            return
        for lane in prange(lanes, num_threads=team(lanes), schedule="static"):
            self.add_some_slopes(directions + count * lane // lanes, entries,
                                 count * (lane + 1) // lanes - count * lane // lanes, out + count * lane // lanes,
                                 self.scratch + lane * self.scratch_size)

    cdef void add_some_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count, double* out,
                              double* gradient) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(count):
            if i == 0 or directions[i].block != directions[i - 1].block:
                self.find_gradient(directions[i].block, gradient, 0)
            out[i] += dot_direction(directions + i, entries, gradient)

    cdef int move_along(self, const Direction* directions, const double* amounts, Py_ssize_t count,
                        const double* dx) except -1 nogil:
        """Move by those amounts of the directions, which is dx over the active blocks."""
        self.move_all(dx)
        return 0

    cdef double subspace_cost(self, double directions) noexcept nogil:
        """The work of `add_slopes` and `move_along`."""
        return self.pass_cost * (1 if self.keeps_gradient else 2)

    cdef double coupling_cost(self, double directions) noexcept nogil:
        """The work of coupling that many directions, spread over the active blocks, with each other."""
