# Proximal Newton on the screened blocks, for a run of lambdas.

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.005
cdef double JUMP_MARGIN = 0.03  # the same for a gradient from the last lambda
cdef double GRAM_MARGIN = 0.08  # and where visiting a block is far cheaper than another evaluation
cdef int LONGEST_FOLLOWED = 6  # sweeps; in a longer descent, large steps may have cancelled and left float32's errors


# The arrays of `solve`, with a row for each lambda.
cdef struct Run:
    const double* lambdas
    const double* tols
    double* solutions
    double* values
    double* kkt
    Py_ssize_t* sweeps
    double* residuals  # NULL if they are not wanted
    Py_ssize_t most_sweeps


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
    cdef bint plain
    cdef bint may_mix, mixed
    cdef bint follows  # the line search takes eta from the model
    cdef bint precise  # float32, or another rough Hessian, has proved too coarse
    cdef readonly double overhead  # what the last run's mixed precision cost whatever its length
    cdef double refreshed_at
    cdef double past_work  # of the models before this one
    cdef double* origin
    cdef double* guess
    cdef double* spare_residuals
    cdef Predictor predictor  # None if it does not suit the loss or the penalty
    cdef Run run
    cdef double wasted      # on evaluations that a fresh Hessian might have saved
    cdef CrossProducts cross
    cdef Hessian hessian

    def __init__(self, WorkingSet ws, Loss loss, offset, bint plain=False):
        """A `plain` solver works in float64 from the rows, and takes the exact Hessian afresh at every step."""
        self.ws, self.loss, self.quadratic, self.gram = ws, loss, loss is None or loss.quadratic, GramEvaluator(ws)
        self.precise, self.extrapolates = "float32" in switches.off, "extrapolation" not in switches.off
        self.allows_mixed = "mixed precision" not in switches.off
        self.plain = plain
        if plain:
            self.precise = True
            self.extrapolates = self.allows_mixed = False
        if loss is None:
            self.use(GRAM)
        else:
            self.rows = RowEvaluator(ws, loss, offset)
            self.cross, self.hessian = CrossProducts(ws.columns), loss.hessian()
            self.predictor = None if self.quadratic or ws.regularizer.has_faces else Predictor(self.rows)

    @property
    def work(self):
        """Done so far, in the units of the cost model."""
        return self.spent()

    cdef double spent(self) noexcept nogil:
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
              bint wants_residuals, double check_cost=INFINITY):
        """Fill the solutions and loss values from row `known` on. Returns their certificates, sweeps and residuals.

        Earlier rows are solutions at the earlier lambdas. Rows from `known` to `n_warm` hold warm_starts.
        The run ends early at a loss below `low_enough`, or if going on would likely waste more than `check_cost`.
        The residuals are None if they are not wanted, or no rows were read.
        """
        cdef Py_ssize_t row = known, count = lambdas.shape[0], size = self.ws.n_coefs, first_mixed = count
        cdef Py_ssize_t predicted = 0, held = self.ws.count_nonzero(&solutions[known - 1, 0]) if known else 0
        cdef double began
        cdef double[::1] kkt = np.full(count, INFINITY)
        cdef Py_ssize_t[::1] sweeps = np.zeros(count, np.intp)
        cdef double[:, ::1] warm_starts = np.array(solutions[:n_warm])
        self.doubles(&self.origin, size)
        self.doubles(&self.guess, size)
        self.choose_evaluation()
        cdef bint keeps_residuals = wants_residuals and not self.by_gram
        cdef double[:, ::1] residuals = np.empty((count, self.rows.size if keeps_residuals else 1))
        self.run = Run(&lambdas[0], &tols[0], &solutions[0, 0], &values[0], &kkt[0], &sweeps[0], NULL, most_sweeps)
        if keeps_residuals:
            self.run.residuals = &residuals[0, 0]
        self.may_mix, self.overhead = self.allows_mixed, 0
        if self.predictor is not None:
            self.predictor.begin(&lambdas[0], &solutions[0, 0])
        with nogil:
            for row in range(known, count):
                began = self.spent()
                if row >= max(predicted, n_warm) and self.may_predict(row, count - row):
                    predicted = self.predict(row, count)
                self.ws.set_lambda(lambdas[row], tols[row])
                if row < predicted:
                    copy(size, &solutions[row, 0], self.ws.x)
                elif row < n_warm:
                    correct(self.ws, &warm_starts[row, 0], &warm_starts[row - 1, 0], &solutions[row - 1, 0])
                elif row > 0 and self.extrapolates:
                    extrapolate(self.ws, &lambdas[0], &solutions[0, 0], row, self.quadratic)
                elif row > 0:
                    copy(size, &solutions[row - 1, 0], self.ws.x)
                else:
                    zero(size, self.ws.x)
                if not kkt[row] <= tols[row]:
                    # A quadratic model is exact, so it can reach the start from the last solution without reading X.
                    self.solve_row(row, self.quadratic and row > known and self.kind == SINGLE_RESIDUAL)
                if self.mixed:
                    first_mixed = min(first_mixed, row)
                if values[row] < low_enough or (row >= predicted and check_cost < INFINITY and worth_checking_early(
                        self.ws.count_nonzero(self.ws.x) - held, self.ws.n_screened - held,
                        (self.spent() - began) * (count - row - 1), check_cost)):
                    count = row + 1
                    break
            self.end_mixed_precision()
            if first_mixed < count:
                self.certify(first_mixed, count)
        found = residuals.base[known:count].reshape(count - known, self.ws.K, -1) if keeps_residuals else None
        return kkt.base[known:count], sweeps.base[known:count], found

    def residuals(self, const double[:, ::1] solutions):
        """Minus the loss's gradient in eta at each solution, with shape (solutions, K, n)."""
        cdef Py_ssize_t count = solutions.shape[0]
        cdef double[:, ::1] result = np.empty((count, self.rows.size))
        cdef double[::1] values = np.empty(count)
        with nogil:
            self.rows.find_residuals(&solutions[0, 0], count, &values[0], &result[0, 0])
        return result.base.reshape(count, self.ws.K, -1)

    def predictors(self, const double[:, ::1] solutions):
        """The linear predictor of each solution, for one response."""
        cdef double[:, ::1] result = np.empty((solutions.shape[0], self.rows.size))
        with nogil:
            self.rows.find_predictors(&solutions[0, 0], solutions.shape[0], &result[0, 0])
        return result.base

    cdef double* solution(self, Py_ssize_t row) noexcept nogil:
        return self.run.solutions + row * self.ws.n_coefs

    cdef int solve_row(self, Py_ssize_t row, bint jumps) except -1 nogil:
        """Start from the working set's x, or from the last solution if that is better."""
        self.ws.make_feasible()
        if jumps:
            copy(self.ws.n_coefs, self.ws.x, self.guess)
        else:
            self.evaluator.evaluate()
        if jumps or (row > 0 and not (self.evaluator.value + self.ws.penalty(self.ws.x)
                                      <= self.run.values[row - 1] + self.ws.penalty(self.solution(row - 1)))):
            copy(self.ws.n_coefs, self.solution(row - 1), self.ws.x)
            if not jumps:
                self.evaluator.evaluate()
        return self.finish_row(row, jumps)

    cdef int finish_row(self, Py_ssize_t row, bint jumps) except -1 nogil:
        self.run.kkt[row] = self.converge(self.run.tols[row], self.run.most_sweeps, self.run.sweeps + row, jumps)
        copy(self.ws.n_coefs, self.ws.x, self.solution(row))
        self.run.values[row] = self.evaluator.value
        if self.run.residuals:
            copy(self.rows.size, self.rows.residual, self.run.residuals + row * self.rows.size)
        if self.predictor is not None:
            self.predictor.remember(row)
        return 0

    cdef bint may_predict(self, Py_ssize_t row, Py_ssize_t left) noexcept nogil:
        return (self.predictor is not None and self.kind == GRAM and self.extrapolates and row > 1
                and self.run.most_sweeps > 50 and (self.predictor.first >= 0 or left > 2))

    cdef Py_ssize_t predict(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Fill some rows from `first` on, and return where they end. Any that are certified have their `kkt`."""
        cdef Py_ssize_t row
        self.ws.list_screened()
        cdef double reading = self.ws.listed_cost(), loss = self.loss.cost * self.rows.size
        if self.predictor.first < 0:
            self.predictor.recall(first)
            self.overhead += 4 * reading + PAST * loss
        stop = min(stop, first + (window_size(reading, loss, self.ws.K) if self.may_use_single() else 1))
        for row in range(first, stop):
            self.ws.set_lambda(self.run.lambdas[row], self.run.tols[row])
            self.predictor.extrapolate(row)
            if not self.descend_row(row, 0):
                return row
        if stop - first > 2:
            self.correct_window(first, stop, 3 * reading, loss)
        return stop

    cdef int descend_row(self, Py_ssize_t row, double kkt) except -1 nogil:
        """Set the row to the model's optimum, from the working set's x and gradient. False if the model won't do."""
        self.ws.choose_active(GRAM_MARGIN)
        if self.best_kind() != GRAM:
            return False
        self.model.prepare()
        self.run.sweeps[row] += self.descent.solve(max(0.3 * self.run.tols[row], 0.002 * kkt), 10, NULL, True)
        # Far out, a bounded penalty and a separated loss are both flat, so nothing later would undo a wild step.
        if not self.ws.regularizer.is_convex and (dot(self.descent.size, self.descent.total.dx, self.descent.total.dx)
                                                  > 9 * dot(self.ws.n_coefs, self.ws.x, self.ws.x)):
            return False
        self.predictor.store(row, self.descent)
        return True

    cdef int correct_window(self, Py_ssize_t first, Py_ssize_t stop, double reading, double loss) except -1 nogil:
        """Take full Newton steps on these rows together, for as long as enough of them gain by it."""
        cdef Py_ssize_t[WINDOW] chosen
        cdef double[WINDOW] values
        cdef Py_ssize_t i, row, rounds, left, count = stop - first
        cdef double kkt
        for i in range(count):
            chosen[i] = first + i
        for rounds in range(4):
            self.predictor.evaluate(chosen, count, values)
            self.model.spend(reading + count * loss)
            self.wasted += waste(reading + count * loss, rounds)
            if rounds == 0 and worth_refreshing(self.wasted, self.model.refresh_cost):
                self.predictor.load(chosen[count * 3 // 4])
                self.rows.evaluate()
                self.refresh()
            left = 0
            for i in range(count):
                row = chosen[i]
                self.ws.set_lambda(self.run.lambdas[row], self.run.tols[row])
                self.predictor.load(row)
                kkt = self.ws.certificate()
                if kkt <= self.run.tols[row]:
                    self.run.values[row] = values[i]
                    if self.run.residuals:
                        copy(self.rows.size, self.predictor.residuals + i * self.rows.size,
                             self.run.residuals + row * self.rows.size)
                elif kkt < 0.5 * min(self.run.kkt[row], 1) and self.descend_row(row, kkt):
                    chosen[left], left = row, left + 1
                self.run.kkt[row] = kkt if kkt == kkt else INFINITY
            count = left
            if count < 2:
                break
        return 0

    cdef int refresh(self) except -1 nogil:
        """Take the Hessian at the point last evaluated."""
        self.model.refresh(self.rows.eta)
        self.wasted, self.refreshed_at = 0, self.model.work + self.model.refresh_cost
        return 0

    cdef int certify(self, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Evaluate mixed-precision solutions exactly, from two readings of the columns, and mend any that fail."""
        cdef Py_ssize_t row, count = stop - first
        if self.run.residuals == NULL:
            self.enlarge(&self.spare_residuals, count * self.rows.size, sizeof(double))
        cdef double* residuals = (
            self.run.residuals + first * self.rows.size if self.run.residuals else self.spare_residuals)
        self.rows.find_residuals(self.solution(first), count, self.run.values + first, residuals)
        self.ws.list_screened()
        poll_interrupt(&self.model.unpolled, count * self.ws.listed_cost())
        self.rows.correlate(residuals, count)
        for row in range(first, stop):
            self.ws.set_lambda(self.run.lambdas[row], self.run.tols[row])
            copy(self.ws.n_coefs, self.solution(row), self.ws.x)
            self.rows.read_gradient(row - first, count)
            self.run.kkt[row] = self.ws.certificate()
        for row in range(first, stop):
            if not self.run.kkt[row] <= self.run.tols[row]:
                self.ws.set_lambda(self.run.lambdas[row], self.run.tols[row])
                copy(self.ws.n_coefs, self.solution(row), self.ws.x)
                self.evaluator.evaluate()
                self.finish_row(row, False)
        return 0

    cdef void end_mixed_precision(self) noexcept nogil:
        if self.mixed:
            with gil:
                self.rows.singles = None
        self.mixed = self.may_mix = False

    cdef double converge(self, double tol, Py_ssize_t most_sweeps, Py_ssize_t* sweeps, bint jumps) except -1 nogil:
        """Take proximal Newton steps from an evaluated point, and return the certificate.

        With `jumps`, the gradient is known too and the first descent begins by going to `guess`.
        """
        cdef double kkt, previous = INFINITY, best = INFINITY, length = 1, target, share, margin, work = 0
        cdef Py_ssize_t spent
        cdef int idle = 0, struggles = 0, forgiven
        cdef bint fell = True, thinned = False
        self.consider_mixed_precision(tol, jumps)
        while True:
            if not jumps:
                work = self.evaluator.differentiate()
                if self.model is not None:
                    self.model.spend(work)
            kkt = self.ws.certificate()
            idle = 0 if kkt < 0.9 * best or fell else idle + 1
            if kkt <= tol or kkt == INFINITY or sweeps[0] >= most_sweeps or idle > 6:
                return kkt
            struggles = struggles + 1 if length < 1 or (kkt > 0.3 * previous and not thinned) else 0
            self.precise |= self.model is not None and self.model.is_rough and (
                idle > 1 or struggles > (3 if self.quadratic or self.kind == GRAM else 10))
            margin = GRAM_MARGIN if self.kind == GRAM and not self.quadratic else JUMP_MARGIN if jumps else MARGIN
            self.ws.choose_active(margin)
            thinned = self.ws.thin_active(margin)
            self.wasted += waste(work, 1 + (previous < INFINITY))
            # One slow step is more often due to groups that entered than to a Hessian that is dear to renew.
            forgiven = self.kind == GRAM and self.model.refresh_cost > 2 * work
            self.prepare_model(self.plain or length < 1 or struggles > forgiven, tol)
            share = 0.3 if work > 10 * self.model.pass_cost else 1  # a closer descent is cheaper than one more step
            target = max(0.8 * share * tol * 0.4 ** min(struggles, 3),
                         kkt * (100 * self.model.precision if self.quadratic else 0.02 * share * share))
            if thinned and not jumps:
                target = max(target, 0.03 * kkt)
            # Huge means magnify the intercept's error in the certificate, which then overstates what descent sees.
            if self.ws.needs_exact_intercept:
                target = min(target, tol)
            self.descent.overshot = length < 1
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
        self.cross.may_round = not (self.quadratic or self.precise)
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
        elif not self.quadratic and (struggling or worth_refreshing(
                self.wasted if kind == GRAM else self.model.work - self.refreshed_at, self.model.refresh_cost)):
            self.refresh()
        if kind == GRAM:
            self.gram.model.cross.may_round = self.cross.may_round
        self.consider_mixed_precision(tol, True)
        return self.model.prepare()

    cdef int consider_mixed_precision(self, double tol, bint differentiated) except -1 nogil:
        """At an evaluated point, change to mixed precision if that pays."""
        if self.kind != SINGLE_RESIDUAL or self.mixed or not self.may_mix:
            return 0
        self.ws.list_screened()
        if worth_mixed_precision(tol, self.ws.n_listed, self.ws.n_active_coefs, self.ws.columns.n):
            with gil:
                self.rows.singles, self.mixed = (<SingleModel>self.model).singles, True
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
        cdef double cost = self.ws.listed_cost() / max(self.ws.n_listed - (self.ws.n_intercepts > 0), 1)
        # A network's neurons move on narrow faces, in so few sweeps that a large Gram matrix is never repaid.
        if self.ws.regularizer.has_faces and not self.precise and self.ws.n_listed and (
                self.ws.columns.at[self.ws.listed[self.ws.n_listed - 1]].storage == GATED):
            return min(cost, 600)
        return cost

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

    cdef int go(self, double length, bint departs) except -1 nogil:
        """Evaluate that share of the way from `origin` to the descent's result."""
        cdef Py_ssize_t i, k, start
        cdef const Active* active
        for i in range(self.ws.n_active if length > 0 else 0):
            active = self.ws.active + i
            start = self.ws.blocks[active.block].start
            for k in range(start, start + active.size):
                self.ws.x[k] = (1 - length) * self.origin[k] + length * self.descent.x[active.offset + k - start]
        if length == 0:
            copy(self.ws.n_coefs, self.origin, self.ws.x)
        if self.follows:  # the second half of the model's state is the change in eta
            return self.rows.follow(self.descent.total.state + self.rows.size, length, departs)
        return self.evaluator.evaluate()

    cdef int choose_evaluation(self) except -1:
        """Decide whether this run of lambdas reads rows, and if not, bring the Gram matrix up to date."""
        cdef Py_ssize_t held = 0
        if self.kind == GRAM:
            held = self.gram.model.n_columns
        elif self.kind == SINGLE_RESIDUAL:
            held = (<SingleModel>self.model).singles.count
        self.end_mixed_precision()  # one that an exception cut short
        self.ws.list_screened()
        if self.loss is not None and worth_renewing(self.kind, held, self.ws.n_listed, self.ws.columns.n):
            self.use(self.kind)  # most of the model is columns that have since left
        self.by_gram = self.loss is None or (self.quadratic and not self.plain and skips_rows(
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
