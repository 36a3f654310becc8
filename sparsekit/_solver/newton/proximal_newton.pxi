# Proximal Newton on the screened blocks, for a run of lambdas.

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.005
cdef double JUMP_MARGIN = 0.03  # the same for a gradient from the last lambda
cdef int LONGEST_FOLLOWED = 6  # sweeps; in a longer descent, large steps may have cancelled and left float32's errors


cdef enum:
    PAST = 3
import os
cdef double RENT = float(os.environ.get("RENT", 1))

@cython.final
cdef class ProximalNewton(Arena):
    """The problem restricted to a working set.

    Certificates always come from the exact gradient; the model's Hessian may be old. A quadratic loss is evaluated
    through its Gram matrix when that is cheaper, and must be when `loss` is None.
    """

    cdef WorkingSet ws
    cdef Loss loss
    cdef Evaluator evaluator  # one of the next two
    cdef RowEvaluator rows
    cdef GramEvaluator gram
    cdef Descent descent
    cdef Model model
    cdef Kind kind
    cdef bint quadratic, by_gram, extrapolates, allows_mixed
    cdef bint may_mix, mixed, keeps_residuals
    cdef bint follows  # the line search takes eta from the model
    cdef bint precise  # float32 has proved too coarse
    cdef readonly double overhead  # what the last run's mixed precision cost whatever its length
    cdef double refreshed_at
    cdef double past_work  # of the models before this one
    cdef double* origin
    cdef double* guess
    cdef double* spare_residuals
    cdef double* gradients  # at the rows of a run, from `first_gradient` on
    cdef Py_ssize_t first_gradient
    cdef double wasted      # on evaluations that a fresh Hessian might have saved
    cdef CrossProducts cross
    cdef Hessian hessian
    cdef public Py_ssize_t evaluations, refreshes

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws, self.loss, self.quadratic, self.gram = ws, loss, loss is None or loss.quadratic, GramEvaluator(ws)
        self.precise, self.extrapolates = "float32" in switches.off, "extrapolation" not in switches.off
        self.allows_mixed = "mixed precision" not in switches.off
        if loss is None:
            self.use(GRAM)
        else:
            self.rows, self.cross, self.hessian = RowEvaluator(ws, loss, offset), CrossProducts(ws.columns), loss.hessian()

    @property
    def work(self):
        """Done so far, in the units of the cost model."""
        return self.past_work + (0 if self.model is None else self.model.work)

    def give(self, indices, const double[:] linear, double base_value):
        """Without a loss: say which columns of the Gram matrix the working set holds, and their linear terms."""
        self.model.locate(indices)
        self.gram.doubles(&self.gram.linear, linear.shape[0])
        self.gram.n_linear, self.gram.base_value = linear.shape[0], base_value
        for i in range(linear.shape[0]):
            self.gram.linear[i] = linear[i]

    cdef int use(self, Kind kind) except -1:
        self.past_work = self.work
        if self.loss is None:
            self.model = GivenGramModel(self.ws, None)
        else:
            model = {GRAM: GramModel, RESIDUAL: ResidualModel, SINGLE_RESIDUAL: SingleModel}[kind]
            self.model = model(self.ws, self.loss)
            self.model.refresh(self.rows.eta)
        self.gram.model = self.model if kind == GRAM else None
        self.kind, self.descent, self.refreshed_at = kind, Descent(self.model), 0
        return 0

    def solve(self, const double[::1] lambdas, const double[::1] tols, double[:, ::1] solutions, double[::1] values,
              Py_ssize_t known, Py_ssize_t n_warm, Py_ssize_t most_sweeps, double low_enough,
              bint wants_residuals):
        """Fill the solutions and loss values from row `known` on. Returns their certificates, sweeps and residuals.

        Earlier rows are solutions at the earlier lambdas. Rows from `known` to `n_warm` hold warm_starts.
        The run ends early at a loss below `low_enough`. The residuals are None if they are not wanted,
        or no rows were read.
        """
        cdef Py_ssize_t row, count = lambdas.shape[0], size = self.ws.n_coefs, first_mixed = count
        cdef double[::1] kkt = np.zeros(count)
        cdef Py_ssize_t[::1] sweeps = np.zeros(count, np.intp)
        cdef double[:, ::1] warm_starts = np.array(solutions[:n_warm])
        cdef bint jumps
        self.doubles(&self.origin, size)
        self.doubles(&self.guess, size)
        self.choose_evaluation()
        self.keeps_residuals, self.first_gradient = wants_residuals and not self.by_gram, 1 << 30
        cdef double[:, ::1] residuals = np.empty((count - known, self.rows.size if self.keeps_residuals else 1))
        self.doubles(&self.gradients, 0 if self.quadratic else PAST * size)
        self.may_mix, self.overhead = self.allows_mixed, 0
        with nogil:
            for row in range(known, count):
                self.ws.set_lambda(lambdas[row], tols[row])
                if row < n_warm:
                    correct(self.ws, &warm_starts[row, 0], &warm_starts[row - 1, 0], &solutions[row - 1, 0])
                elif self.may_predict(row, count - row):
                    sweeps[row] = self.predict(&lambdas[0], &solutions[0, 0], row, tols[row], most_sweeps)
                elif row > 0 and self.extrapolates:
                    extrapolate(self.ws, &lambdas[0], &solutions[0, 0], row, self.quadratic)
                elif row > 0:
                    copy(size, &solutions[row - 1, 0], self.ws.x)
                else:
                    zero(size, self.ws.x)
                self.ws.make_feasible()
                # A quadratic model is exact, so it can reach the start from the last solution without reading X.
                jumps = self.quadratic and row > known and self.kind == SINGLE_RESIDUAL
                if jumps:
                    copy(size, self.ws.x, self.guess)
                else:
                    self.evaluator.evaluate()
                if jumps or (row > 0 and not (self.evaluator.value + self.ws.penalty(self.ws.x)
                                              <= values[row - 1] + self.ws.penalty(&solutions[row - 1, 0]))):
                    copy(size, &solutions[row - 1, 0], self.ws.x)
                    if not jumps:
                        self.evaluator.evaluate()
                kkt[row] = self.converge(tols[row], most_sweeps, &sweeps[row], jumps)
                self.record(&solutions[row, 0], &values[row], &residuals[row - known, 0])
                if row >= self.first_gradient:
                    copy(size, self.ws.gradient, self.gradients + row % PAST * size)
                if self.mixed:
                    first_mixed = min(first_mixed, row)
                if values[row] < low_enough:
                    count = row + 1
                    break
            self.end_mixed_precision()
            if first_mixed < count:
                self.certify(count - first_mixed, &lambdas[first_mixed], &tols[first_mixed], &solutions[first_mixed, 0],
                             &values[first_mixed], &residuals[first_mixed - known, 0] if self.keeps_residuals else NULL,
                             &kkt[first_mixed])
            for row in range(first_mixed, count):
                if not kkt[row] <= tols[row]:
                    self.ws.set_lambda(lambdas[row], tols[row])
                    copy(size, &solutions[row, 0], self.ws.x)
                    self.evaluator.evaluate()
                    kkt[row] = self.converge(tols[row], most_sweeps, &sweeps[row], False)
                    self.record(&solutions[row, 0], &values[row], &residuals[row - known, 0])
        found = residuals.base[:count - known].reshape(count - known, self.ws.K, -1) if self.keeps_residuals else None
        return kkt.base[known:count], sweeps.base[known:count], found

    def residuals(self, const double[:, ::1] solutions):
        """Minus the loss's gradient in eta at each solution, with shape (solutions, K, n)."""
        cdef Py_ssize_t count = solutions.shape[0]
        cdef double[:, ::1] result = np.empty((count, self.rows.size))
        cdef double[::1] values = np.empty(count)
        with nogil:
            self.rows.find_residuals(&solutions[0, 0], count, &values[0], &result[0, 0])
        return result.base.reshape(count, self.ws.K, -1)

    cdef bint may_predict(self, Py_ssize_t row, Py_ssize_t left) noexcept nogil:
        return (row > 1 and self.kind == GRAM and self.extrapolates and not self.quadratic
                and not self.ws.regularizer.has_faces and (row > self.first_gradient or left > 2))

    cdef Py_ssize_t predict(self, const double* lambdas, const double* solutions, Py_ssize_t row, double tol,
                            Py_ssize_t most_sweeps) except -1 nogil:
        """Set x to the model's optimum from an extrapolated solution *and gradient*, and return the sweeps.

        That follows the loss's curvature along the path, and the groups that enter, without reading X. The first
        evaluation at a lambda is then often the last.
        """
        cdef double[PAST] weights
        cdef Py_ssize_t i, sweeps, size = self.ws.n_coefs
        if self.first_gradient >= row:
            self.recall_gradients(solutions, max(row - PAST, 0), row)
        zero(size, self.ws.x)
        zero(size, self.ws.gradient)
        for i in range(extrapolation_weights(lambdas, row, min(row - self.first_gradient, PAST), weights)):
            axpy(size, weights[i], solutions + (row - 1 - i) * size, self.ws.x)
            axpy(size, weights[i], self.gradients + (row - 1 - i) % PAST * size, self.ws.gradient)
        self.ws.choose_active(JUMP_MARGIN)
        if self.best_kind() != GRAM:
            return 0
        self.model.prepare()
        sweeps = self.descent.solve(0.3 * tol, min(most_sweeps // 2, 50), NULL, True)
        copy(size, self.ws.x, self.origin)
        self.blend(1)
        return sweeps

    cdef int recall_gradients(self, const double* solutions, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Those of earlier solutions, on blocks that may since have passed screening."""
        cdef Py_ssize_t row, size = self.ws.n_coefs
        for row in range(first, stop):
            copy(size, solutions + row * size, self.ws.x)
            self.rows.evaluate()
            self.overhead += self.rows.differentiate()
            copy(size, self.ws.gradient, self.gradients + row % PAST * size)
        self.first_gradient = first
        return 0

    cdef void record(self, double* solution, double* value, double* residual) noexcept nogil:
        copy(self.ws.n_coefs, self.ws.x, solution)
        value[0] = self.evaluator.value
        if self.keeps_residuals:
            copy(self.rows.size, self.rows.residual, residual)

    cdef int certify(self, Py_ssize_t count, const double* lambdas, const double* tols, const double* solutions,
                     double* values, double* residuals, double* kkt) except -1 nogil:
        """Evaluate mixed-precision solutions exactly, all in one reading of the columns for eta and one for the gradient."""
        cdef Py_ssize_t row
        if residuals == NULL:
            self.enlarge(&self.spare_residuals, count * self.rows.size, sizeof(double))
            residuals = self.spare_residuals
        self.rows.find_residuals(solutions, count, values, residuals)
        self.ws.list_screened()
        poll_interrupt(&self.model.unpolled, count * self.ws.listed_cost())
        self.rows.correlate(residuals, count)
        for row in range(count):
            self.ws.set_lambda(lambdas[row], tols[row])
            copy(self.ws.n_coefs, solutions + row * self.ws.n_coefs, self.ws.x)
            self.rows.read_gradient(row, count)
            kkt[row] = self.ws.certificate()
        return 0

    cdef void end_mixed_precision(self) noexcept nogil:
        if self.mixed:
            with gil:
                self.rows.single_columns = None
        self.mixed = self.may_mix = False

    cdef double converge(self, double tol, Py_ssize_t most_sweeps, Py_ssize_t* sweeps, bint jumps) except -1 nogil:
        """Take proximal Newton steps from an evaluated point, and return the certificate.

        With `jumps`, the gradient is known too and the first descent begins by going to `guess`.
        """
        cdef double kkt, previous = INFINITY, best = INFINITY, length = 1, target, share, work = 0
        cdef Py_ssize_t spent
        cdef int idle = 0, struggles = 0
        cdef bint fell = True
        self.consider_mixed_precision(tol, jumps)
        while True:
            if not jumps:
                work = self.evaluator.differentiate()
                self.evaluations += 1
                if self.model is not None:
                    self.model.spend(work)
            kkt = self.ws.certificate()
            idle = 0 if kkt < 0.9 * best or fell else idle + 1
            if kkt <= tol or kkt == INFINITY or sweeps[0] >= most_sweeps or idle > 6:
                return kkt
            struggles = struggles + 1 if length < 1 or kkt > 0.3 * previous else 0
            self.precise |= self.kind == SINGLE_RESIDUAL and (idle > 1 or struggles > (3 if self.quadratic else 10))
            self.ws.choose_active(JUMP_MARGIN if jumps else MARGIN)
            self.wasted += work
            self.prepare_model(struggles > 0, tol)
            share = 0.3 if work > 10 * self.model.pass_cost else 1  # a closer descent is cheaper than one more step
            target = max(0.8 * share * tol * 0.4 ** min(struggles, 3),
                         kkt * (100 * self.model.precision if self.quadratic else 0.02 * share * share))
            spent = self.descent.solve(target, most_sweeps - sweeps[0], self.guess if jumps else NULL,
                                       previous == INFINITY)
            self.precise |= self.kind == SINGLE_RESIDUAL and spent > 50 and self.descent.subspace.engaged
            sweeps[0] += spent
            self.follows = self.mixed and spent <= LONGEST_FOLLOWED
            length = self.step(&fell)
            previous, best, jumps = kkt, min(best, kkt), False

    cdef Kind best_kind(self) noexcept nogil:
        """Of model, for the active blocks."""
        if self.by_gram:
            return GRAM
        self.ws.list_active()
        cdef Py_ssize_t width = 1 if self.quadratic else self.ws.K, count = self.ws.n_listed
        cdef bint single = self.may_use_single()
        if not single and sparse_gram_pays(
                count * width * (1 if self.kind == GRAM or self.kind == NO_MODEL else 1.5),
                cost_by_rows(self.cross, self.hessian, width, self.ws.listed, count),
                self.ws.listed_cost() * self.ws.K, self.rows.size):
            return GRAM
        return choose_model(self.kind, self.quadratic, single, count * width, self.mean_column_cost())

    cdef int prepare_model(self, bint struggling, double tol) except -1 nogil:
        cdef Kind kind = self.best_kind()
        if kind != self.kind:
            if self.mixed:
                self.end_mixed_precision()
                self.rows.evaluate()
                self.rows.differentiate()
            with gil:
                self.use(kind)
        elif not self.quadratic and (struggling or (
                self.wasted > RENT * self.model.refresh_cost if self.first_gradient < 1 << 30 and kind == GRAM
                else worth_refreshing(self.model.work - self.refreshed_at, self.model.refresh_cost))):
            self.wasted, self.refreshes = 0, self.refreshes + 1
            self.model.refresh(self.rows.eta)
            self.refreshed_at = self.model.work + self.model.refresh_cost
        self.consider_mixed_precision(tol, True)
        return self.model.prepare()

    cdef int consider_mixed_precision(self, double tol, bint differentiated) except -1 nogil:
        """At an evaluated point, change to mixed precision if that pays."""
        if self.kind != SINGLE_RESIDUAL or self.mixed or not self.may_mix:
            return 0
        self.ws.list_screened()
        if worth_mixed_precision(tol, self.ws.n_listed, self.ws.n_active_coefs, self.ws.columns.n):
            with gil:
                self.rows.single_columns, self.mixed = (<SingleModel>self.model).single_columns, True
            self.overhead = 3 * self.ws.listed_cost()
            self.rows.begin_mixed_precision(differentiated)
        return 0

    cdef bint may_use_single(self) noexcept nogil:
        """Whether the listed columns may be copied to float32: they are dense already, and not too many."""
        cdef Py_ssize_t i, dense = 0
        cdef const Column* column
        for i in range(self.ws.n_listed):
            column = self.ws.columns.at + self.ws.listed[i]
            dense += column.storage != SPARSE and column.storage != PACKED
        return (not (self.precise or self.ws.has_disjoint) and 3 * dense >= 2 * self.ws.n_listed
                and single_fits(<double>self.ws.n_listed * self.ws.columns.n))

    cdef double mean_column_cost(self) noexcept nogil:
        return self.ws.listed_cost() / max(self.ws.n_listed - (self.ws.n_intercepts > 0), 1)

    cdef double step(self, bint* fell) except -1 nogil:
        """Backtrack from the descent's result until the objective falls, and return the step length."""
        cdef double penalty = self.ws.penalty(self.ws.x), before = self.evaluator.value + penalty
        cdef double noise = self.evaluator.noise(before, NULL if self.quadratic else &self.model.hessian.diagonal[0])
        cdef double length = 1, promised = 0, after
        cdef int tries
        copy(self.ws.n_coefs, self.ws.x, self.origin)
        for tries in range(60):
            self.go(length, tries == 0)
            after = self.ws.penalty(self.ws.x)
            if tries == 0:
                promised = dot(self.descent.size, self.descent.start_gradient, self.descent.total.dx) + after - penalty
            after += self.evaluator.value
            if after <= before + 1e-4 * length * min(promised, 0) + noise:
                fell[0] = after < before - 10 * noise
                return length
            length *= 0.5 if tries < 8 else 0.1
        self.go(0, False)
        fell[0] = False
        return 0

    cdef void blend(self, double length) noexcept nogil:
        """Set x to that share of the way from `origin` to the descent's result."""
        cdef Py_ssize_t i, k, start
        cdef const Active* active
        for i in range(self.ws.n_active if length > 0 else 0):
            active = self.ws.active + i
            start = self.ws.blocks[active.block].start
            for k in range(start, start + active.size):
                self.ws.x[k] = (1 - length) * self.origin[k] + length * self.descent.x[active.offset + k - start]
        if length == 0:
            copy(self.ws.n_coefs, self.origin, self.ws.x)

    cdef int go(self, double length, bint departs) except -1 nogil:
        """Evaluate that share of the way."""
        self.blend(length)
        if self.follows:  # the second half of the model's state is the change in eta
            return self.rows.follow(self.descent.total.state + self.rows.size, length, departs)
        return self.evaluator.evaluate()

    cdef int choose_evaluation(self) except -1:
        """Decide whether this run of lambdas reads rows, and if not, bring the Gram matrix up to date."""
        cdef Py_ssize_t held = 0
        if self.kind == GRAM:
            held = self.gram.model.n_columns
        elif self.kind == SINGLE_RESIDUAL:
            held = (<SingleModel>self.model).single_columns.count
        self.end_mixed_precision()  # one that an exception cut short
        self.ws.list_screened()
        if self.loss is not None and worth_renewing(self.kind, held, self.ws.n_listed, self.ws.columns.n):
            self.use(self.kind)  # most of the model is columns that have since left
        self.by_gram = self.loss is None or (self.quadratic and skips_rows(
            self.ws.n_listed, held if self.kind == GRAM else 0, self.mean_column_cost(),
            self.cross.cost(self.ws.listed, self.ws.n_listed) < 30 * self.ws.listed_cost()))
        if not self.by_gram:
            self.evaluator = self.rows
            return 0
        self.evaluator = self.gram
        if self.kind != GRAM:
            self.use(GRAM)
        with nogil:
            if self.gram.n_linear < self.ws.n_coefs:
                self.gram.find_linear_terms(self.rows)
                self.ws.list_screened()
            self.gram.model.admit_listed()
        return 0
