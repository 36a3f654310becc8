# Newton steps in the span of the slow directions of the blocks that are not zero. A block moves only along its face.
#
# Uses: costs/units.pxi, costs/descent.pxi, working_set/blocks.pxi, working_set/working_set.pxi, models/model.pxi,
# Uses: descent/point.pxi, descent/cholesky.pxi, descent/directions.pxi

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport uint64_t

from sparsekit._core.buffers cimport Arena, zero
from sparsekit._core.vector cimport axpy, short_dot, total
from sparsekit.penalties._compiled cimport Curvature, Regularizer, Spectrum

from sparsekit._solver import switches


# What the subspace holds for one block.
cdef struct SubspaceMember:
    Py_ssize_t count       # of its directions; 0 if it is not in the factor
    Py_ssize_t offset      # of the block among the active coefficients; -1 if it is to be dropped
    Curvature curvature    # the penalty's, when it joined
    uint64_t face          # where it was then
    bint is_radial         # its one direction is the radial one, which turns with the block
    double loss_curvature  # the mean of its eigenvalues


# How the present descent is going.
cdef struct DescentPace:
    Py_ssize_t sweeps  # so far; 0 for a step that does not directly follow one
    double spent       # its work so far
    double cycle_cost  # the work of a cycle without a Newton step
    bint is_fast       # the last cycle removed most of the violation, so the factor is good enough


cdef inline bint is_in_support(const Block* block, double norm) noexcept nogil:
    return norm > 0 or block.term.threshold == 0


@cython.final
cdef class Subspace(Arena):
    """Keeps a factor of the objective's Hessian on the slow directions. It may be stale, as it only proposes steps."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
    cdef QuadraticModel model
    cdef DescentPoint point
    cdef GrowingCholesky factor
    cdef bint allowed
    cdef bint engaged         # there is a factor, which follows the support
    cdef bint exact           # the penalty's curvature in it cannot have changed
    cdef double cutoff
    cdef double built_at      # the model's work when the factor was built, and
    cdef Py_ssize_t built_on  # its count of refreshes
    cdef double delay         # sweeps that a descent takes before its first Newton step, unless
    cdef Py_ssize_t patience  # this is positive
    cdef SubspaceMember* members  # one for each block of the working set
    cdef Direction* directions
    cdef Py_ssize_t n_directions
    cdef double* entries      # of the directions
    cdef Py_ssize_t n_entries
    cdef Py_ssize_t* kept
    cdef double* amounts      # of each direction in a step

    def __init__(self, DescentPoint point):
        self.point = point
        self.model = point.model
        self.ws = point.ws
        self.regularizer = self.ws.regularizer
        self.factor = GrowingCholesky(self.ws.columns.threads)
        self.cutoff = CUTOFFS[N_CUTOFFS - 1]
        self.allowed = "newton" not in switches.off

    cdef int update(self, DescentPace pace) except -1 nogil:
        """Follow the support, and build anew once sweeps have cost as much. Return whether a step can be taken."""
        self.reserve(&self.members, self.ws.n_blocks, sizeof(SubspaceMember))
        self.note_pace(pace)
        if not self.allowed or (self.delay > 0 and self.patience <= 0):
            return False
        if self.engaged and not self.model.frozen:
            self.restart(self.cutoff)
        elif pace.sweeps > 0 and pace.sweeps % RECONSIDER_EVERY == 0 and not self.is_good_enough(pace):
            self.reconsider(pace.spent)
        if self.engaged:
            self.drop_stale()
            self.append_missing()
        return self.engaged and self.n_directions > 0

    cdef void note_pace(self, DescentPace pace) noexcept nogil:
        """Decide after a descent's first sweep how long Newton steps must wait, and note when that wait is over."""
        cdef double count
        if pace.sweeps == 1:
            count = self.count(self.cutoff)
            self.delay = sweeps_before_newton(self.model.subspace_cost(count) + count * count, pace.cycle_cost)
            self.patience -= 1
        if pace.sweeps > self.delay > 0:
            self.patience = PATIENCE

    cdef bint is_good_enough(self, DescentPace pace) noexcept nogil:
        """Return whether a new factor could do no better than the present one."""
        return self.engaged and (pace.is_fast or (self.exact and self.built_on == self.model.refreshes))

    cdef int reconsider(self, double spent) except -1 nogil:
        """Restart on the widest subspace that the work so far pays for, if any. This descent has `spent` some."""
        cdef double work_since = self.model.work.total - self.built_at
        cdef double count, cost, present = INFINITY
        cdef bint pays
        cdef int i
        for i in range(N_CUTOFFS):
            count = self.count(CUTOFFS[i])
            if count > LARGEST_ORDER:
                continue
            if self.engaged and CUTOFFS[i] == self.cutoff:
                present = count
            elif not worth_narrowing(present, count):
                continue
            cost = self.model.coupling_cost(count) + cholesky_cost(count)
            if CUTOFFS[i] < self.cutoff:  # it is wider than the last
                pays = cost < min(spent, work_since)
            elif i == N_CUTOFFS - 1 or count == present:
                pays = worth_factoring(work_since, cost, self.engaged)
            else:
                pays = worth_factoring(work_since, cost, self.engaged) and descent_repays(cost, spent)
            if pays:
                return self.restart(CUTOFFS[i])
        return 0

    cdef double count(self, double cutoff) noexcept nogil:
        """Return how many directions a cutoff would take."""
        cdef Py_ssize_t i, slow, count = 0
        cdef const Active* active
        cdef const Block* block
        cdef Spectrum spectrum
        cdef double across
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            block = self.ws.blocks + active.block
            if not is_in_support(block, self.point.norms[i]):
                continue
            spectrum = self.model.spectrum(active.block)
            across = self.regularizer.curvature(&block.term, self.point.norms[i]).across
            slow = count_directions(self.ws, block, &spectrum, cutoff, across)
            if block.term.has_faces:
                slow = min(slow, self.regularizer.face_dimension(&block.term, self.point.x + active.offset))
            count += slow
        return count

    cdef int restart(self, double cutoff) except -1 nogil:
        """Empty the factor, for `append_missing` to fill."""
        cdef Py_ssize_t i
        for i in range(self.n_directions):
            self.members[self.directions[i].block].count = 0
        self.n_directions = 0
        self.n_entries = 0
        self.factor.clear()
        self.engaged = True
        self.exact = True
        self.cutoff = cutoff
        self.built_on = self.model.refreshes
        return self.model.freeze()

    cdef int is_stale(self, const Active* active, double norm) except -1 nogil:
        """Return whether a block has left the face on which it joined, or its penalty's curvature has moved far."""
        cdef const SubspaceMember* member = self.members + active.block
        cdef const Block* block = self.ws.blocks + active.block
        cdef double ratio, change
        cdef uint64_t face
        if block.term.has_faces:
            self.regularizer.find_face(&block.term, self.point.x + active.offset, &face)
            if face != member.face:
                return True
        if block.size > 1 and member.curvature.across > 0 and not member.is_radial:
            ratio = self.regularizer.curvature(&block.term, norm).across / member.curvature.across
            if not LEAST_CURVATURE_RATIO < ratio < MOST_CURVATURE_RATIO:
                return True
        if self.regularizer.is_convex:
            return False
        change = self.regularizer.curvature(&block.term, norm).along - member.curvature.along
        return fabs(change) > MOST_RADIAL_CHANGE * member.loss_curvature

    cdef int drop_stale(self) except -1 nogil:
        """Remove the blocks that have left the support, or are stale."""
        cdef Py_ssize_t i, count = 0
        cdef SubspaceMember* member
        cdef const Active* active
        cdef double work = 0
        for i in range(self.n_directions):
            self.members[self.directions[i].block].offset = -1
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if not is_in_support(self.ws.blocks + active.block, self.point.norms[i]):
                continue
            if not self.is_stale(active, self.point.norms[i]):
                self.members[active.block].offset = active.offset
        self.indices(&self.kept, self.n_directions)
        for i in range(self.n_directions):
            member = self.members + self.directions[i].block
            if member.offset < 0:
                member.count = 0
                work += <double>(self.n_directions - i) * (self.n_directions - i)  # of the rotations that drop a row
            else:
                self.kept[count] = i
                self.directions[count] = self.directions[i]
                count += 1
        if count < self.n_directions:
            self.factor.keep(self.kept, count)
            self.model.keep(self.kept, count)
            self.n_directions = count
        return self.model.work.spend(work)

    cdef int append_missing(self) except -1 nogil:
        """Extend the factor to the whole support, or give it up if that would make it too large."""
        cdef Py_ssize_t i, first = self.n_directions, count
        cdef const Active* active
        cdef double norm
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            norm = self.point.norms[i]
            if is_in_support(self.ws.blocks + active.block, norm) and not self.members[active.block].count:
                self.append(active, norm)
            if self.n_directions > LARGEST_ORDER:
                self.restart(CUTOFFS[N_CUTOFFS - 1])
                self.engaged = False
                self.built_at = self.model.work.total
                return 0
        count = self.n_directions
        if count == first:
            return 0
        self.factor.make_room(count)
        self.doubles(&self.amounts, count)
        self.model.couple(self.directions, self.entries, first, count, self.factor.lower, self.factor.stride)
        self.add_penalty(first)
        self.factor.extend(count, self.model.precision)
        self.model.work.spend(cholesky_cost(count) - cholesky_cost(first))
        if first == 0:
            self.built_at = self.model.work.total
        return 0

    cdef void add_penalty(self, Py_ssize_t first) noexcept nogil:
        """Add the penalty's Hessian to the rows from `first` on, which are yet to be factored."""
        cdef Py_ssize_t i, j, b, size
        cdef const SubspaceMember* member
        cdef const double* radial
        cdef double* row
        cdef double excess, share, identity
        for i in range(first, self.n_directions):
            b = self.directions[i].block
            size = self.ws.blocks[b].size
            member = self.members + b
            row = self.factor.lower + i
            row[i * self.factor.stride] += member.curvature.along
            # The rest of it is `excess` times the projection at right angles to the block.
            excess = member.curvature.across - member.curvature.along
            if excess == 0 or size == 1 or member.is_radial:
                continue
            radial = self.point.x + member.offset
            share = dot_direction(self.directions + i, self.entries, radial) / short_dot(size, radial, radial)
            j = i
            while j >= first and self.directions[j].block == b:
                identity = 1 if i == j else 0
                row[j * self.factor.stride] += excess * (
                    identity - share * dot_direction(self.directions + j, self.entries, radial))
                j -= 1

    cdef int append(self, const Active* active, double norm) except -1 nogil:
        """Add an orthonormal basis of a block's slow directions, within its face."""
        cdef const Block* block = self.ws.blocks + active.block
        cdef const double* x = self.point.x + active.offset
        cdef SubspaceMember* member = self.members + active.block
        cdef Spectrum spectrum = self.model.spectrum(active.block)
        cdef Curvature curvature = self.regularizer.curvature(&block.term, norm)
        cdef Py_ssize_t i, size = block.size
        cdef Py_ssize_t count = count_directions(self.ws, block, &spectrum, self.cutoff, curvature.across)
        cdef Py_ssize_t n_orthonormal = count - 1 if count < size else count  # all but a radial direction
        cdef bint deflected = False
        self.reserve(&self.directions, self.n_directions + count, sizeof(Direction))
        self.doubles(&self.entries, self.n_entries + count * size)
        cdef double* basis = self.entries + self.n_entries
        zero(count * size, basis)
        if count == size:
            # Take coordinates, because a Cholesky factor in them does not mind columns of very different sizes.
            for i in range(size):
                basis[i * (size + 1)] = 1
        else:
            if block.disjoint:
                write_level_directions(self.ws, block, basis)
            else:
                write_eigenvectors(&spectrum, self.cutoff * curvature.across, basis)
            if norm > 0:
                axpy(size, 1 / norm, x, basis + (count - 1) * size)
        if block.term.has_faces:
            self.regularizer.find_face(&block.term, x, &member.face)
            for i in range(count):
                deflected |= self.regularizer.keep_on_face(&block.term, x, basis + i * size)
        member.offset = active.offset
        member.curvature = curvature
        member.loss_curvature = total(spectrum.order, spectrum.values) / spectrum.order
        member.is_radial = count == 1 and size > 1 and norm > 0 and not deflected
        member.count = orthonormalize(basis, count, size, 0 if deflected else n_orthonormal)
        for i in range(member.count):
            self.directions[self.n_directions] = Direction(active.block, self.n_entries, 0, size)
            if not member.is_radial:  # a radial direction will turn
                trim_zeros(self.directions + self.n_directions, self.entries)
            self.n_directions += 1
            self.n_entries += size
        if not (curvature.across == 0 or (size == 1 and curvature.along == 0)):
            self.exact = False
        return 0

    cdef void turn_radial_directions(self) noexcept nogil:
        """Turn those that lag far enough behind their blocks to meet the penalty's curvature."""
        cdef Py_ssize_t i, k
        cdef const SubspaceMember* member
        cdef const Block* block
        cdef const double* x
        cdef double* direction
        cdef double square, overlap, added
        cdef Curvature curvature
        for i in range(self.n_directions):
            member = self.members + self.directions[i].block
            if not member.is_radial:
                continue
            block = self.ws.blocks + self.directions[i].block
            x = self.point.x + member.offset
            direction = self.entries + self.directions[i].offset
            square = short_dot(block.size, x, x)
            overlap = short_dot(block.size, x, direction)
            curvature = self.regularizer.curvature(&block.term, sqrt(square))
            added = (curvature.across - curvature.along) * (square - overlap * overlap)
            if added > MOST_LAG * member.loss_curvature * square:
                for k in range(block.size):
                    direction[k] = x[k] / sqrt(square)
                self.model.redirect(self.directions, self.entries, i)

    cdef int newton_step(self, const double* slope, Step step) except -1 nogil:
        """Fill in the step, for an objective whose gradient is `slope` plus what the point's total records."""
        cdef Py_ssize_t i, k, count = self.n_directions
        cdef const Direction* direction
        cdef double* dx
        self.turn_radial_directions()
        for i in range(count):
            direction = self.directions + i
            self.amounts[i] = dot_direction(direction, self.entries, slope + self.members[direction.block].offset)
        self.model.load(self.point.total.state)
        self.model.add_slopes(self.directions, self.entries, count, self.amounts)
        self.factor.solve(self.amounts)
        zero(self.ws.n_active_coefs, step.dx)
        for i in range(count):
            direction = self.directions + i
            dx = step.dx + self.members[direction.block].offset
            self.amounts[i] = -self.amounts[i]
            for k in range(direction.first, direction.stop):
                dx[k] += self.amounts[i] * self.entries[direction.offset + k]
        self.model.load(NULL)
        self.model.move_along(self.directions, self.amounts, count, step.dx)
        self.model.store(step.state)
        return self.model.work.spend(self.model.subspace_cost(count) + <double>count * count)
