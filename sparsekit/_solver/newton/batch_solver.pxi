# The way into the compiled solver: each lambda of a batch in turn, on the screened blocks.
#
# Uses: costs/evaluation.pxi, costs/schedule.pxi, working_set/working_set.pxi, newton/batch.pxi, newton/warm_starts.pxi,
# Uses: newton/model_choice.pxi, newton/evaluator_choice.pxi, newton/proximal_newton.pxi, newton/predictor.pxi

import numpy as np

cimport cython
from libc.math cimport INFINITY

from sparsekit._core.blas cimport solve_rows
from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit.families._loss cimport Loss

from sparsekit._solver import switches


@cython.final
cdef class BatchSolver(Arena):
    """Solves the problem restricted to a working set. Its certificates always come from the exact gradient.

    `loss` is None if the working set holds columns of a Gram matrix: see `give`. A `plain` solver takes no shortcut. It
    works in float64 from the rows, and takes the exact Hessian afresh at every step.
    """

    cdef WorkingSet ws
    cdef ModelChoice models
    cdef EvaluatorChoice evaluators
    cdef ProximalNewton newton
    cdef Predictor predictor  # None if it does not suit the loss or the penalty
    cdef bint extrapolates
    cdef bint allows_mixing
    cdef double* guess        # where a descent jumps to
    cdef double* residuals    # of rows that are certified together, if the batch has no room for them

    def __init__(self, WorkingSet ws, Loss loss, offset, bint plain=False):
        cdef Precision precision = ROUGH
        if plain:
            precision = FRESH
        elif "float32" in switches.off:
            precision = EXACT
        self.ws = ws
        self.extrapolates = not plain and "extrapolation" not in switches.off
        self.allows_mixing = not plain and "mixed precision" not in switches.off
        self.models = ModelChoice(ws, loss, precision)
        self.evaluators = EvaluatorChoice(self.models, offset)
        self.newton = ProximalNewton(self.models, self.evaluators)
        if self.extrapolates and not self.models.quadratic and not ws.regularizer.has_faces:
            self.predictor = Predictor(self.models, self.evaluators)

    @property
    def work(self):
        """The work done so far, in the unit of the cost model."""
        return self.models.work()

    @property
    def overhead(self):
        """The work of the last batch that did not grow with its length."""
        return self.evaluators.overhead

    @property
    def model_name(self):
        """The name of the present model's class, or None before the first step."""
        return None if self.models.model is None else type(self.models.model).__name__

    def give(self, indices, const double[:] linear, double loss_at_zero):
        """Tell a solver without a loss which columns of the Gram matrix the working set has, and their linear terms."""
        self.models.model.locate(indices)
        self.evaluators.gram.give_linear_terms(linear, loss_at_zero)

    def solve(self, LambdaBatch batch, *, bint wants_residuals, double low_enough=-INFINITY,
              double check_cost=INFINITY):
        """Solve the new rows of a batch, and return their certificates, their sweeps and their residuals.

        The batch ends early at a loss below `low_enough`, or if going on would likely waste more than `check_cost`.
        The residuals have shape (rows, K, n). They are None if they are not wanted, or if no rows of X were read.
        """
        cdef Py_ssize_t stop
        self.doubles(&self.guess, self.ws.n_coefs)
        self.evaluators.begin_batch(self.allows_mixing)
        if self.predictor is not None:
            self.predictor.begin_batch()
        if wants_residuals and not self.evaluators.uses_gram():
            batch.keep_residuals(self.evaluators.rows.size)
        with nogil:
            stop = self.solve_rows(batch, low_enough, check_cost)
        return batch.outcome(stop, self.ws.K)

    def residuals_at(self, const double[:, ::1] solutions):
        """Return the residual of each solution, with shape (solutions, K, n)."""
        cdef Py_ssize_t count = solutions.shape[0]
        cdef double[:, ::1] result = np.empty((count, self.evaluators.rows.size))
        cdef double[::1] losses = np.empty(count)
        with nogil:
            self.evaluators.rows.find_residuals(&solutions[0, 0], count, &losses[0], &result[0, 0])
        return result.base.reshape(count, self.ws.K, -1)

    def predictors_at(self, const double[:, ::1] solutions):
        """Return the linear predictor of each solution, with shape (solutions, K * n)."""
        cdef double[:, ::1] result = np.empty((solutions.shape[0], self.evaluators.rows.size))
        with nogil:
            self.evaluators.rows.find_predictors(&solutions[0, 0], solutions.shape[0], &result[0, 0])
        return result.base

    cdef Py_ssize_t solve_rows(self, LambdaBatch batch, double low_enough, double check_cost) except -1 nogil:
        """Solve each new row in turn, and return where the solved ones end."""
        cdef Py_ssize_t row, stop = batch.lambdas.shape[0]
        cdef Py_ssize_t first_mixed = stop  # the first row that was solved in mixed precision
        cdef Py_ssize_t predicted = 0       # the rows before this hold predictions
        cdef Py_ssize_t held = 0            # the blocks that were not zero when the batch began
        cdef double began, work_left
        if batch.n_known:
            held = self.ws.count_nonzero(batch.solution(batch.n_known - 1))
        for row in range(batch.n_known, batch.lambdas.shape[0]):
            began = self.models.work()
            if row >= max(predicted, batch.n_warm) and self.predictor is not None and self.predictor.suits(batch, row):
                predicted = self.predictor.predict(batch, row)
            batch.select(row, self.ws)
            self.find_start(batch, row, row < predicted)
            if not batch.is_certified(row):
                self.solve_row(batch, row)
            if self.evaluators.is_mixed():
                first_mixed = min(first_mixed, row)
            work_left = (self.models.work() - began) * (stop - row - 1)
            if batch.losses[row] < low_enough or (row >= predicted and self.needs_check(held, work_left, check_cost)):
                stop = row + 1
                break
        self.evaluators.end_mixing()
        if first_mixed < stop:
            self.certify(batch, first_mixed, stop)
        return stop

    cdef void find_start(self, LambdaBatch batch, Py_ssize_t row, bint is_predicted) noexcept nogil:
        """Set the working set's x to the best guess at a row's solution."""
        if is_predicted:
            batch.load(row, self.ws)
        elif row < batch.n_warm:
            shift_warm_start(self.ws, batch, row)
        elif row == 0:
            zero(self.ws.n_coefs, self.ws.x)
        elif self.extrapolates:
            extrapolate_solutions(self.ws, batch, row, self.models.quadratic)
        else:
            batch.load(row - 1, self.ws)

    cdef int solve_row(self, LambdaBatch batch, Py_ssize_t row) except -1 nogil:
        """Solve a row from the working set's x, or from the last solution if that is better."""
        self.ws.make_feasible()
        if row > batch.n_known and self.models.can_jump():  # the last solution is still evaluated
            copy(self.ws.n_coefs, self.ws.x, self.guess)
            batch.load(row - 1, self.ws)
            return self.converge(batch, row, self.guess)
        self.evaluators.current.evaluate()
        if row > 0 and not self.improves_on(batch, row - 1):
            batch.load(row - 1, self.ws)
            self.evaluators.current.evaluate()
        return self.converge(batch, row, NULL)

    cdef bint improves_on(self, LambdaBatch batch, Py_ssize_t row) noexcept nogil:
        """Return whether the evaluated x is at least as good as a row's solution, at the present lambda."""
        cdef double objective = self.evaluators.current.loss_value + self.ws.penalty(self.ws.x)
        return objective <= batch.losses[row] + self.ws.penalty(batch.solution(row))

    cdef int converge(self, LambdaBatch batch, Py_ssize_t row, const double* guess) except -1 nogil:
        """Run proximal Newton from the evaluated x, and record its result in a row."""
        cdef Schedule schedule = new_schedule(batch.tols[row], batch.most_sweeps - batch.sweeps[row])
        self.newton.converge(&schedule, guess)
        batch.record_solution(row, self.ws.x)
        batch.record_sweeps(row, schedule.sweeps)
        batch.record_certificate(row, schedule.kkt)
        batch.record_loss(row, self.evaluators.current.loss_value, self.evaluators.residual())
        if self.predictor is not None:
            self.predictor.remember(row)
        return 0

    cdef bint needs_check(self, Py_ssize_t held, double work_left, double check_cost) noexcept nogil:
        """Return whether so many blocks have left zero, beyond those `held`, that screening has likely missed some."""
        if check_cost == INFINITY:
            return False
        cdef Py_ssize_t entered = self.ws.count_nonzero(self.ws.x) - held
        return worth_checking_early(entered, self.ws.n_screened - held, work_left, check_cost)

    cdef int certify(self, LambdaBatch batch, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Certify rows that were solved in mixed precision, and solve again in float64 any that fail."""
        cdef Py_ssize_t row, count = stop - first
        self.correlate_rows(batch, first, count)
        for row in range(first, stop):
            batch.select(row, self.ws)
            batch.load(row, self.ws)
            self.evaluators.rows.read_gradient(row - first, count)
            batch.record_certificate(row, self.ws.certificate())
        for row in range(first, stop):
            if not batch.is_certified(row):
                batch.select(row, self.ws)
                batch.load(row, self.ws)
                self.evaluators.rows.evaluate()
                self.converge(batch, row, NULL)
        return 0

    cdef int correlate_rows(self, LambdaBatch batch, Py_ssize_t first, Py_ssize_t count) except -1 nogil:
        """Evaluate some rows exactly and multiply their residuals by the screened columns, in two readings of those."""
        cdef double* residuals
        if batch.keeps_residuals:
            residuals = &batch.residuals[first, 0]
        else:
            self.enlarge(&self.residuals, count * self.evaluators.rows.size, sizeof(double))
            residuals = self.residuals
        self.evaluators.rows.find_residuals(batch.solution(first), count, &batch.losses[first], residuals)
        self.models.model.work.poll(count * self.ws.screened_columns.cost())
        return self.evaluators.rows.correlate(self.ws.screened_columns, residuals, count)
