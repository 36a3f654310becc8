# Newton steps in the directions where block descent is slow.
#
# Across a group's own direction b / ||b|| a penalty has much curvature, which holds the group nearly
# independent of the others; along it there is little. So the slow directions are that radial one, and those
# eigenvectors of the group's Hessian whose eigenvalue exceeds `cutoff` times the penalty's curvature. With cutoff 0,
# or groups of one, that is every direction and the step is Newton's. A group moves only along its face.

# What the subspace holds for one block.
cdef struct Member:
    Py_ssize_t count   # its directions; 0 if it is not in the factor
    Py_ssize_t offset  # of the block among the active coefficients; -1 if it is off the support
    Curvature bend     # the penalty's when it joined
    uint64_t face      # where it was then
    bint follows       # its one direction is the radial one, which turns with the block
    double curvature   # the loss's, on average


cdef double[3] CUTOFFS = [0, 2, 16]


cdef inline bint supported(const Block* block, double norm) noexcept nogil:
    return norm > 0 or block.term.threshold == 0


cdef Py_ssize_t count_directions(const Spectrum* spectrum, double cutoff, double stiffness,
                                 Py_ssize_t responses, bint has_faces) noexcept nogil:
    """The radial direction and the eigenvectors above the cutoff, or the whole block if they would fill it.

    A disjoint block is slow where its levels move together, since the intercept or another factor can undo that.
    """
    cdef Py_ssize_t i, count = 1
    cdef double limit = cutoff * stiffness
    if spectrum.vectors == NULL and (cutoff > 0 or not spans_whole(spectrum.order * spectrum.copies, has_faces)):
        return responses + 1
    for i in range(spectrum.order):
        count += spectrum.copies * (spectrum.values[i] >= limit)
    return min(count, spectrum.order * spectrum.copies)


@cython.final
cdef class Subspace(Arena):
    """Keeps a factor of the Hessian on those directions. It may be stale: it only proposes steps."""

    cdef WorkingSet ws
    cdef Regularizer regularizer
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

    def __init__(self, Model model):
        self.model, self.ws, self.factor, self.cutoff = model, model.ws, Factor(model.ws.columns.threads), CUTOFFS[2]
        self.regularizer, self.allowed = self.ws.regularizer, "newton" not in switches.off

    cdef int update(self, const double* x, const double* norms, Py_ssize_t sweeps, double spent,
                    bint is_fast) except -1 nogil:
        """Follow the support, and build anew once sweeps have cost as much. Returns whether a step can be taken.

        `sweeps` and `spent` measure the present descent; `sweeps` is 0 for a step that does not follow one.
        While descent is `is_fast`, the factor is good enough.
        """
        cdef double count
        self.reserve(&self.members, self.ws.n_blocks, sizeof(Member))
        if sweeps == 1:
            count, self.patience = self.count(x, norms, self.cutoff), self.patience - 1
            self.delay = sweeps_before_newton(self.model.subspace_cost(count) + count * count, self.cycle_cost)
        if sweeps > self.delay > 0:
            self.patience = PATIENCE
        if not self.allowed or (self.delay > 0 and self.patience <= 0):
            return False
        if self.engaged and not self.model.frozen:
            self.rebuild(self.cutoff)
        elif sweeps % 2 == 0 and sweeps:
            if not (self.engaged and (is_fast or (self.exact and self.built_on == self.model.refreshes))):
                self.reconsider(x, norms, spent)
        if self.engaged:
            self.drop_stale(x, norms)
            self.append_missing(x, norms)
        return self.engaged and self.n_directions > 0

    cdef int reconsider(self, const double* x, const double* norms, double spent) except -1 nogil:
        """Build on the widest subspace that the work so far pays for."""
        cdef double debt = self.model.work - self.built_at, count, cost, present = INFINITY
        cdef int i
        for i in range(3):
            count = self.count(x, norms, CUTOFFS[i])
            if count > LARGEST_ORDER:
                continue
            if self.engaged and CUTOFFS[i] == self.cutoff:
                present = count
            elif not worth_narrowing(present, count):
                continue
            cost = self.model.coupling_cost(count) + cholesky_cost(count)
            if CUTOFFS[i] < self.cutoff:
                if cost < min(spent, debt):
                    return self.rebuild(CUTOFFS[i])
            elif worth_factoring(debt, cost, self.engaged) and (i == 2 or count == present or cost < 4 * spent):
                return self.rebuild(CUTOFFS[i])
        return 0

    cdef double count(self, const double* x, const double* norms, double cutoff) noexcept nogil:
        """The directions that a cutoff would take."""
        cdef Py_ssize_t i, slow, count = 0
        cdef const Block* block
        cdef Spectrum spectrum
        for i in range(self.ws.n_active):
            block = self.ws.blocks + self.ws.active[i].block
            if supported(block, norms[i]):
                spectrum = self.model.spectrum(self.ws.active[i].block)
                slow = count_directions(&spectrum, cutoff, self.regularizer.curvature(&block.term, norms[i]).across,
                                        self.ws.responses_of(block), block.term.has_faces)
                if block.term.has_faces:
                    slow = min(slow, self.regularizer.face_dimension(&block.term, x + self.ws.active[i].offset))
                count += slow
        return count

    cdef int rebuild(self, double cutoff) except -1 nogil:
        """Empty the factor, for `append_missing` to fill."""
        cdef Py_ssize_t i
        for i in range(self.n_directions):
            self.members[self.directions[i].block].count = 0
        self.n_directions = self.n_entries = self.factor.order = 0
        self.engaged = self.exact = True
        self.cutoff, self.built_on = cutoff, self.model.refreshes
        return self.model.freeze()

    cdef int drop_stale(self, const double* x, const double* norms) except -1 nogil:
        """Remove the blocks that have left the support or their face, or whose penalty curvature has moved far."""
        cdef Py_ssize_t i, count = 0
        cdef Member* member
        cdef const Block* block
        cdef double ratio, work = 0
        cdef uint64_t face
        for i in range(self.n_directions):
            self.members[self.directions[i].block].offset = -1
        for i in range(self.ws.n_active):
            member, block = self.members + self.ws.active[i].block, self.ws.blocks + self.ws.active[i].block
            if supported(block, norms[i]):
                member.offset = self.ws.active[i].offset
                if block.term.has_faces:
                    self.regularizer.find_face(&block.term, x + member.offset, &face)
                    if face != member.face:
                        member.offset = -1
                if block.size > 1 and member.bend.across > 0 and not member.follows:
                    ratio = self.regularizer.curvature(&block.term, norms[i]).across / member.bend.across
                    if not 0.4 < ratio < 2.5:
                        member.offset = -1
                if not self.regularizer.is_convex and 0.02 * member.curvature < fabs(
                        self.regularizer.curvature(&block.term, norms[i]).along - member.bend.along):
                    member.offset = -1
        self.indices(&self.kept, self.n_directions)
        for i in range(self.n_directions):
            member = self.members + self.directions[i].block
            if member.offset < 0:
                member.count, work = 0, work + <double>(self.n_directions - i) * (self.n_directions - i)
            else:
                self.kept[count], self.directions[count] = i, self.directions[i]
                count += 1
        if count < self.n_directions:
            self.factor.keep(self.kept, count)
            self.model.keep(self.kept, count)
            self.n_directions = count
        return self.model.spend(work)

    cdef int append_missing(self, const double* x, const double* norms) except -1 nogil:
        cdef Py_ssize_t i, first = self.n_directions, count
        cdef const Active* active
        for i in range(self.ws.n_active):
            active = self.ws.active + i
            if supported(self.ws.blocks + active.block, norms[i]) and not self.members[active.block].count:
                self.members[active.block].offset = active.offset
                self.append(active.block, x + active.offset, norms[i])
            if self.n_directions > LARGEST_ORDER:
                self.rebuild(CUTOFFS[2])
                self.engaged, self.built_at = False, self.model.work
                return 0
        count = self.n_directions
        if count == first:
            return 0
        self.factor.make_room(count)
        self.doubles(&self.solution, count)
        self.model.couple(self.directions, self.entries, first, count, self.factor.lower, self.factor.stride)
        self.add_penalty(x, first)
        self.factor.extend(count, self.model.precision)
        self.model.spend(cholesky_cost(count) - cholesky_cost(first))
        if first == 0:
            self.built_at = self.model.work
        return 0

    cdef void add_penalty(self, const double* x, Py_ssize_t first) noexcept nogil:
        """Add its Hessian to the new rows."""
        cdef Py_ssize_t i, j, b
        cdef const Block* block
        cdef const double* radial
        cdef double* row
        cdef double bend, share
        for i in range(first, self.n_directions):
            b, row = self.directions[i].block, self.factor.lower + i
            block, radial = self.ws.blocks + b, x + self.members[b].offset
            row[i * self.factor.stride] += self.members[b].bend.along
            bend, j = self.members[b].bend.across - self.members[b].bend.along, i
            if bend == 0 or block.size == 1 or self.members[b].follows:
                continue
            share = dot_direction(self.directions + i, self.entries, radial) / short_dot(block.size, radial, radial)
            while j >= first and self.directions[j].block == b:
                row[j * self.factor.stride] += bend * (
                    (i == j) - share * dot_direction(self.directions + j, self.entries, radial))
                j -= 1

    cdef int append(self, Py_ssize_t b, const double* x, double norm) except -1 nogil:
        """Add an orthonormal basis of the block's slow directions."""
        cdef const Block* block = self.ws.blocks + b
        cdef Member* member = self.members + b
        cdef Spectrum spectrum = self.model.spectrum(b)
        member.bend = self.regularizer.curvature(&block.term, norm)
        cdef double stiffness = member.bend.across
        cdef Py_ssize_t i, j, size = block.size, copies = spectrum.copies, order = spectrum.order, found = 0
        cdef Py_ssize_t count = count_directions(&spectrum, self.cutoff, stiffness, self.ws.responses_of(block),
                                                 block.term.has_faces)
        cdef bint deflected = False
        self.reserve(&self.directions, self.n_directions + count, sizeof(Direction))
        self.doubles(&self.entries, self.n_entries + count * size)
        cdef double* basis = self.entries + self.n_entries
        zero(count * size, basis)
        if count == size:
            # Coordinates, because a Cholesky factor in them does not mind columns of very different sizes.
            for i in range(size):
                basis[i * (size + 1)] = 1
        elif block.disjoint:
            self.ws.level_directions(block, basis)
            if norm > 0:
                axpy(size, 1 / norm, x, basis + (count - 1) * size)
        else:
            for i in range(size):
                if spectrum.values[i // copies] >= self.cutoff * stiffness:
                    for j in range(order):
                        basis[found * size + j * copies + i % copies] = spectrum.vectors[i // copies * order + j]
                    found += 1
            if norm > 0:
                axpy(size, 1 / norm, x, basis + found * size)
        if block.term.has_faces:
            self.regularizer.find_face(&block.term, x, &member.face)
            for i in range(count):
                deflected |= self.regularizer.keep_on_face(&block.term, x, basis + i * size)
        found = orthonormalize(basis, count, size, 0 if deflected else count - (count < size))
        for i in range(found):
            self.directions[self.n_directions + i] = spanning(b, self.entries, self.n_entries + i * size, size)
        member.count, member.curvature = found, total(order, spectrum.values) / order
        member.follows = count == 1 and size > 1 and norm > 0 and not deflected
        if member.follows:
            self.directions[self.n_directions].first, self.directions[self.n_directions].stop = 0, size
        self.exact &= stiffness == 0 or (size == 1 and member.bend.along == 0)
        self.n_directions += found
        self.n_entries += found * size
        return 0

    cdef void steer(self, const double* x) noexcept nogil:
        """Turn the radial directions that lag far enough behind their blocks to meet the penalty's curvature."""
        cdef Py_ssize_t i, k
        cdef const Member* member
        cdef const Block* block
        cdef double* direction
        cdef double square, overlap
        cdef Curvature bend
        for i in range(self.n_directions):
            member, block = self.members + self.directions[i].block, self.ws.blocks + self.directions[i].block
            if not member.follows:
                continue
            direction = self.entries + self.directions[i].offset
            square = short_dot(block.size, x + member.offset, x + member.offset)
            overlap = short_dot(block.size, x + member.offset, direction)
            bend = self.regularizer.curvature(&block.term, sqrt(square))
            if (bend.across - bend.along) * (square - overlap * overlap) > 0.008 * member.curvature * square:
                for k in range(block.size):
                    direction[k] = x[member.offset + k] / sqrt(square)
                self.model.redirect(self.directions, self.entries, i)

    cdef int newton_step(self, const double* x, const double* slope, const double* state, Step step) except -1 nogil:
        """Fill the step for an objective whose gradient is `slope` plus what `state` records."""
        cdef Py_ssize_t i, k, count = self.n_directions
        cdef const double* direction
        cdef double* dx
        self.steer(x)
        for i in range(count):
            self.solution[i] = dot_direction(self.directions + i, self.entries,
                                             slope + self.members[self.directions[i].block].offset)
        self.model.load(state)
        self.model.add_slopes(self.directions, self.entries, count, self.solution)
        self.factor.solve(self.solution)
        zero(self.ws.n_active_coefs, step.dx)
        for i in range(count):
            direction = self.entries + self.directions[i].offset
            dx, self.solution[i] = step.dx + self.members[self.directions[i].block].offset, -self.solution[i]
            for k in range(self.directions[i].first, self.directions[i].stop):
                dx[k] += self.solution[i] * direction[k]
        self.model.load(NULL)
        self.model.move_along(self.directions, self.solution, count, step.dx)
        self.model.store(step.state)
        return self.model.spend(self.model.subspace_cost(count) + <double>count * count)


cdef Direction spanning(Py_ssize_t b, const double* entries, Py_ssize_t offset, Py_ssize_t size) noexcept nogil:
    cdef Direction direction = Direction(b, offset, 0, size)
    while direction.first < size and entries[offset + direction.first] == 0:
        direction.first += 1
    while direction.stop > direction.first and entries[offset + direction.stop - 1] == 0:
        direction.stop -= 1
    return direction


cdef Py_ssize_t orthonormalize(double* basis, Py_ssize_t count, Py_ssize_t size, Py_ssize_t found) noexcept nogil:
    """Gram-Schmidt on vectors of norm at most 1, of which the first `found` are done. Returns how many are left."""
    cdef Py_ssize_t i, j, k
    cdef double* vector
    cdef double length
    for i in range(found, count):
        vector = basis + i * size
        for j in range(found):
            axpy(size, -short_dot(size, basis + j * size, vector), basis + j * size, vector)
        length = sqrt(short_dot(size, vector, vector))
        if length > 1e-3:
            for k in range(size):
                basis[found * size + k] = vector[k] / length
            found += 1
    return found
