# A quadratic model of the loss on the active blocks: all that descent knows of X and the family.
#
# Uses: costs/units.pxi, working_set/blocks.pxi, working_set/working_set.pxi

from cython.parallel cimport prange

from sparsekit._core.buffers cimport Arena
from sparsekit._core.openmp cimport team, useful_threads
from sparsekit._core.vector cimport short_dot
from sparsekit.families._loss cimport Hessian, Loss
from sparsekit.penalties._compiled cimport JACOBI_ORDER, Spectrum, decompose, raise_to_floor

# The share of a Hessian's diagonal below which its curvature is rounding. They were chosen by hand.
cdef double DOUBLE_PRECISION = 1e-13
cdef double SINGLE_PRECISION = 1e-6


# A change in the active coefficients, with the model's record of it. Both are linear in the change.
cdef struct Step:
    double* dx
    double* state


# A vector that is zero outside one block. Its entries start at `offset` in an array passed beside it.
cdef struct Direction:
    Py_ssize_t block
    Py_ssize_t offset
    Py_ssize_t first, stop  # the block's entries outside this range are zero too


cdef inline double dot_direction(const Direction* direction, const double* entries, const double* v) noexcept nogil:
    """Return the product of a direction with a vector over its block."""
    cdef Py_ssize_t first = direction.first
    return short_dot(direction.stop - first, entries + direction.offset + first, v + first)


cdef inline Py_ssize_t thread_stride(Py_ssize_t count) noexcept nogil:
    """Return how far apart to put arrays of that many doubles, so that no threads write to neighbouring cache lines."""
    return (count // 16 + 2) * 16


cdef class QuadraticModel(Arena):
    """The loss's Hessian H in the coefficients. Subclasses differ in the *state* by which they know H dx.

    A run of moves begins with `load`, and `store` gives the state of their sum. Some models can copy their state into
    *lanes*, numbered from 1, in which threads make moves unseen by each other. Lane 0 is the model's own.
    """

    cdef WorkingSet ws
    cdef Hessian hessian
    cdef WorkMeter work         # done by this model, and by the layers that use it
    cdef Py_ssize_t copies      # K if the Hessian is the same for every response, else 1
    cdef Py_ssize_t state_size
    cdef const double* loaded   # the state before the present run of moves, or NULL for zero
    cdef double precision       # curvature below this share of the diagonal is rounding
    cdef double coarseness      # the correlation that may be left between a block's eigenvectors
    cdef bint is_rough          # its Hessian is not exactly the one at the last refresh
    cdef bint keeps_gradient    # reading a block's gradient is free
    cdef bint relative          # adding one vector to every response's eta does not change the loss
    cdef bint frozen            # `couple` still uses the Hessian that it had at the last `freeze`
    cdef Py_ssize_t refreshes
    cdef double pass_cost       # of moving every active block once
    cdef double product_cost    # with the loss's Hessian, beyond a diagonal's, for each entry of eta
    cdef double refresh_cost
    cdef int n_lanes            # that suit a pass over the active blocks; 1 if it is better done in lane 0
    cdef double lane_cost       # of reading one lane's state
    cdef double* scratch        # for each lane, room for a block
    cdef Py_ssize_t scratch_size

    cdef double* spectra           # each block's eigenvalues and then its eigenvectors, as found since the last refresh
    cdef Py_ssize_t* spectrum_end  # of each block in those; 0 if it has none
    cdef Py_ssize_t spectra_used
    cdef double* square            # the Hessian of a large block, while it is decomposed
    cdef Py_ssize_t* waiting       # the small blocks whose spectra are being found

    def __init__(self, WorkingSet ws, Loss loss):
        self.ws = ws
        self.work = WorkMeter()
        self.copies = 1
        self.precision = DOUBLE_PRECISION
        self.coarseness = DOUBLE_PRECISION
        self.n_lanes = 1
        if loss is not None:
            self.hessian = loss.hessian()
            self.copies = loss.K if loss.quadratic else 1
            self.relative = loss.relative
            self.product_cost = 0 if self.hessian.is_diagonal else loss.cost / 2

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
        self.scratch_size = thread_stride(2 * self.ws.widest)
        self.doubles(&self.scratch, (self.n_lanes + 1) * self.scratch_size)
        return self.indices(&self.spectrum_end, self.ws.n_blocks)

    cdef void allow_rounding(self, bint allowed) noexcept nogil:
        """Say whether a model that has the choice may form a rough Hessian from now on."""

    cdef Py_ssize_t columns_held(self) noexcept nogil:
        """Return how many columns the model has copied or multiplied out, whether or not they are still in use."""
        return 0

    # The spectra of blocks.

    cdef int find_spectra(self) except -1 nogil:
        """Decompose the Hessians of the active blocks that have no spectrum yet."""
        cdef Py_ssize_t i, b, order, n_small = 0
        cdef double small_work = 0
        cdef bint disjoint
        self.indices(&self.waiting, self.ws.n_active)
        for i in range(self.ws.n_active):
            b = self.ws.active[i].block
            order = self.spectrum(b).order
            disjoint = self.ws.blocks[b].disjoint
            self.refresh_cost += CALL * order if disjoint else eigen_cost(order)
            if self.spectrum_end[b]:
                continue
            self.spectra_used += order if disjoint else order + order * order
            self.enlarge(&self.spectra, self.spectra_used, sizeof(double))
            self.spectrum_end[b] = self.spectra_used
            if order <= JACOBI_ORDER:  # these need no GIL and cannot fail, so threads may share them
                self.waiting[n_small] = b
                n_small += 1
                small_work += eigen_cost(order)
            elif disjoint:
                self.find_spectrum(b, NULL, 0)
            else:
                self.doubles(&self.square, order * order)
                self.find_spectrum(b, self.square, 0)
                self.work.spend(eigen_cost(order))
        if n_small:
            self.share_small_spectra(n_small, small_work)
        return self.work.spend(small_work)

    cdef void share_small_spectra(self, Py_ssize_t count, double work) noexcept nogil:
        """Find the spectra of the waiting blocks, on as many threads as their work repays."""
        cdef int lane
        cdef int lanes = useful_threads(work + self.pass_cost * count / self.ws.n_active, self.n_lanes)
        if lanes == 1:
            self.find_small_spectra(0, count, 0)
            return
        for lane in prange(lanes, num_threads=team(lanes), schedule="static"):
            self.find_small_spectra(count * lane // lanes, count * (lane + 1) // lanes, lane)

    cdef void find_small_spectra(self, Py_ssize_t first, Py_ssize_t stop, int lane) noexcept nogil:
        cdef double[JACOBI_ORDER * JACOBI_ORDER] square
        cdef Py_ssize_t i
        for i in range(first, stop):
            self.find_spectrum(self.waiting[i], square, lane)

    cdef int find_spectrum(self, Py_ssize_t b, double* square, int lane) except -1 nogil:
        """Fill in a block's spectrum. `square` is room for its Hessian, which a disjoint block does not need."""
        cdef Spectrum spectrum = self.spectrum(b)
        cdef double* values = <double*>spectrum.values
        if self.ws.blocks[b].disjoint:
            self.block_diagonal(b, spectrum.copies, values)
            raise_to_floor(spectrum.order, values)
            return 0
        self.block_hessian(b, spectrum.copies, square, lane)
        return decompose(spectrum.order, square, self.coarseness, values, values + spectrum.order)

    cdef Spectrum spectrum(self, Py_ssize_t b) noexcept nogil:
        """Return a block's spectrum. Only its order and copies mean anything before `find_spectra`."""
        cdef const Block* block = self.ws.blocks + b
        cdef Py_ssize_t order = block.size
        cdef Py_ssize_t copies = 1
        if self.copies > 1 and self.ws.responses_of(block) > 1:
            copies = self.copies
            order //= copies
        if block.disjoint:
            return Spectrum(order, copies, self.spectra + max(self.spectrum_end[b] - order, 0), NULL)
        cdef const double* values = self.spectra + max(self.spectrum_end[b] - order * order - order, 0)
        return Spectrum(order, copies, values, values + order)

    cdef int block_hessian(self, Py_ssize_t b, Py_ssize_t copies, double* out, int lane) except -1 nogil:
        """Write the Hessian, or a bound above it, among every `copies`-th coefficient of a block."""
        return 0

    cdef int block_diagonal(self, Py_ssize_t b, Py_ssize_t copies, double* out) except -1 nogil:
        """Write a diagonal that is above the `block_hessian` of a disjoint block."""
        return 0

    # Moves.

    cdef void load(self, const double* state) noexcept nogil:
        """Begin a run of moves from a state, or from no change if it is NULL."""

    cdef void find_gradient(self, Py_ssize_t b, double* out, int lane) noexcept nogil:
        """Write a block's part of H dx. For the moves since `load`, a bound above H may stand in."""

    cdef void move(self, Py_ssize_t b, const double* delta, Py_ssize_t ahead, int lane) noexcept nogil:
        """Change one block. The active block `ahead` will be read next."""

    cdef void move_all(self, const double* dx) noexcept nogil:
        """Change every active block."""
        cdef int lane, lanes = self.n_lanes
        cdef Py_ssize_t count = self.ws.n_active
        if lanes == 1:
            self.move_part(0, count, dx, 0)
            return
        for lane in prange(1, lanes + 1, num_threads=team(lanes), schedule="static"):
            self.open_lane(lane)
            self.move_part(count * (lane - 1) // lanes, count * lane // lanes, dx, lane)
        self.merge_lanes()
        self.adopt_lanes()

    cdef void move_part(self, Py_ssize_t first, Py_ssize_t stop, const double* dx, int lane) noexcept nogil:
        cdef const Active* active = self.ws.active
        cdef Py_ssize_t i
        for i in range(first, stop):
            self.move(active[i].block, dx + active[i].offset, active[min(i + 1, stop - 1)].block, lane)

    cdef void open_lane(self, int lane) noexcept nogil:
        """Copy the state to a lane."""

    cdef double merge_lanes(self) noexcept nogil:
        """Gather all lanes' moves in the first, and return what they add to the objective by being made together."""

    cdef void adopt_lanes(self) noexcept nogil:
        """Make the merged moves the model's own."""

    cdef int store(self, double* state) except -1 nogil:
        """Write the exact state of the moves since `load`."""
        return 0

    cdef double inner(self, Step first, Step second) noexcept nogil:
        """Return first' H second."""

    cdef void add_gradient_change(self, Step step, double* gradient) noexcept nogil:
        """Add H dx to a gradient over the working set, in the screened coefficients where the state has it for free."""

    # The directions of Newton steps.

    cdef int freeze(self) except -1 nogil:
        """Make `couple` use the present Hessian from now on, for as long as the model can."""
        self.frozen = True
        return 0

    cdef int couple(self, const Direction* directions, const double* entries, Py_ssize_t first, Py_ssize_t count,
                    double* out, Py_ssize_t stride) except -1 nogil:
        """Set out[i + j * stride] to directions[i]' H directions[j], for first <= i < count and j <= i."""
        return 0

    cdef void redirect(self, const Direction* directions, const double* entries, Py_ssize_t i) noexcept nogil:
        """Note that a coupled direction has new entries."""

    cdef void keep(self, const Py_ssize_t* kept, Py_ssize_t count) noexcept nogil:
        """Note that only these of the coupled directions remain."""

    cdef void add_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count,
                         double* out) noexcept nogil:
        """Add direction' H dx to out, for each direction."""
        cdef int lane, lanes = self.n_lanes
        cdef Py_ssize_t first, stop
        if lanes == 1:
            self.add_some_slopes(directions, entries, count, out, self.scratch)
            return
        for lane in prange(lanes, num_threads=team(lanes), schedule="static"):
            first = count * lane // lanes
            stop = count * (lane + 1) // lanes
            self.add_some_slopes(directions + first, entries, stop - first, out + first,
                                 self.scratch + lane * self.scratch_size)

    cdef void add_some_slopes(self, const Direction* directions, const double* entries, Py_ssize_t count, double* out,
                              double* gradient) noexcept nogil:
        """Do `add_slopes` on one thread. `gradient` is room for a block."""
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
        """Return the work of `add_slopes` and `move_along`."""
        return self.pass_cost * (1 if self.keeps_gradient else 2)

    cdef double coupling_cost(self, double directions) noexcept nogil:
        """Return the work of coupling that many directions, spread over the active blocks, with each other."""
