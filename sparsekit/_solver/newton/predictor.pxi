# Solutions of a GLM found with few readings of X, for when the Hessian is a matrix and descent costs little.
#
# Extrapolating the last solutions *and their gradients* follows the loss's curvature along the path. Descent from
# there follows the groups that enter and leave, without reading X. Where reading is dear, a *window* of lambdas is
# predicted in this way, and then evaluated and corrected together.
#
# Uses: costs/models.pxi, costs/evaluation.pxi, costs/schedule.pxi, working_set/working_set.pxi, models/model.pxi,
# Uses: descent/descent.pxi, newton/batch.pxi, newton/evaluators.pxi, newton/model_choice.pxi,
# Uses: newton/evaluator_choice.pxi

cimport cython
from libc.math cimport INFINITY, isnan

from sparsekit._core.buffers cimport Arena, copy, zero
from sparsekit._core.vector cimport axpy, dot


cdef enum:
    KEPT_GRADIENTS = PAST + WINDOW


@cython.final
cdef class Predictor(Arena):
    """Fills rows of a batch with predictions, some of which it certifies. It uses the working set's x and gradient."""

    cdef WorkingSet ws
    cdef ModelChoice models
    cdef EvaluatorChoice evaluators
    cdef RowEvaluator rows
    cdef bint has_started   # in this batch
    cdef Py_ssize_t first   # the first row whose gradient has been found
    cdef double* gradients  # a ring of those of the last rows
    cdef double* points     # the solutions that are evaluated together, and
    cdef double* residuals  # their residuals

    def __init__(self, ModelChoice models, EvaluatorChoice evaluators):
        self.ws = models.ws
        self.models = models
        self.evaluators = evaluators
        self.rows = evaluators.rows

    cdef void begin_batch(self) noexcept nogil:
        self.has_started = False

    cdef bint suits(self, LambdaBatch batch, Py_ssize_t row) noexcept nogil:
        """Return whether this row can be predicted, and enough rows are left to repay starting."""
        if self.models.kind != GRAM or row < 2 or batch.most_sweeps <= FEW_SWEEPS:
            return False
        return self.has_started or batch.lambdas.shape[0] - row >= SMALLEST_WINDOW

    cdef Py_ssize_t predict(self, LambdaBatch batch, Py_ssize_t first) except -1 nogil:
        """Fill some rows from `first` on, perhaps none, and return where they end."""
        cdef Py_ssize_t row, size = 1
        cdef double reading = self.ws.screened_columns.cost()
        if not self.has_started:
            self.start(batch, first)
            self.evaluators.add_overhead(prediction_overhead(reading, self.rows.loss_cost()))
        if self.models.may_use_single(self.ws.screened_columns):  # they are dense, so a window shares their reading
            size = window_size(reading, self.rows.loss_cost(), self.ws.K)
        cdef Py_ssize_t stop = min(batch.lambdas.shape[0], first + size)
        for row in range(first, stop):
            batch.select(row, self.ws)
            self.extrapolate(batch, row)
            if not self.descend_row(batch, row, 0):
                return row
        if stop - first >= SMALLEST_WINDOW:
            self.correct_window(batch, first, stop)
        return stop

    cdef void remember(self, Py_ssize_t row) noexcept nogil:
        """Keep the working set's gradient as that of this row."""
        if self.has_started:
            copy(self.ws.n_coefs, self.ws.gradient, self.gradient(row))

    cdef inline double* gradient(self, Py_ssize_t row) noexcept nogil:
        return self.gradients + row % KEPT_GRADIENTS * self.ws.n_coefs

    cdef int start(self, LambdaBatch batch, Py_ssize_t row) except -1 nogil:
        """Find the gradients of the rows before this one, since more blocks may now have passed screening."""
        cdef Py_ssize_t[PAST] chosen
        cdef double[PAST] losses
        cdef Py_ssize_t i
        self.doubles(&self.gradients, KEPT_GRADIENTS * self.ws.n_coefs)
        self.has_started = True
        self.first = max(row - PAST, 0)
        for i in range(row - self.first):
            chosen[i] = self.first + i
        return self.evaluate(batch, chosen, row - self.first, losses)

    cdef int evaluate(self, LambdaBatch batch, const Py_ssize_t* chosen, Py_ssize_t count,
                      double* losses) except -1 nogil:
        """Find the losses, residuals and gradients of some rows, from two readings of the columns."""
        cdef Py_ssize_t i, size = self.ws.n_coefs
        self.doubles(&self.points, count * size)
        self.enlarge(&self.residuals, count * self.rows.size, sizeof(double))
        for i in range(count):
            copy(size, batch.solution(chosen[i]), self.points + i * size)
        self.rows.find_residuals(self.points, count, losses, self.residuals)
        self.rows.correlate(self.ws.screened_columns, self.residuals, count)
        for i in range(count):
            self.rows.read_gradient(i, count)
            self.remember(chosen[i])
        return 0

    cdef void extrapolate(self, LambdaBatch batch, Py_ssize_t row) noexcept nogil:
        """Set the working set's x and gradient by Lagrange's polynomial through the last few evenly spread rows."""
        cdef Py_ssize_t i, j
        cdef Py_ssize_t count = 1
        cdef Py_ssize_t size = self.ws.n_coefs
        cdef Py_ssize_t most = min(row - self.first, <Py_ssize_t>PAST)
        cdef double weight, ahead = batch.gap_above(row)
        while count < most and 0 < ahead < FURTHEST_PREDICTION * batch.gap_above(row - count) < INFINITY:
            count += 1
        zero(size, self.ws.x)
        zero(size, self.ws.gradient)
        for i in range(row - count, row):
            weight = 1
            for j in range(row - count, row):
                if j != i:
                    weight *= (batch.lambdas[row] - batch.lambdas[j]) / (batch.lambdas[i] - batch.lambdas[j])
            axpy(size, weight, batch.solution(i), self.ws.x)
            axpy(size, weight, self.gradient(i), self.ws.gradient)

    cdef int descend_row(self, LambdaBatch batch, Py_ssize_t row, double kkt) except -1 nogil:
        """Set a row to the model's optimum from the working set's x and gradient, and return whether that was done.

        The row's gradient becomes the one that the model expects there. `kkt` is that of x, or 0 if it is not known.
        """
        self.ws.choose_active(GRAM_MARGIN)
        if self.models.best_kind() != GRAM:
            return False
        self.models.model.prepare()
        cdef DescentGoal goal = DescentGoal(target=prediction_target(batch.tols[row], kkt),
                                            most_sweeps=PREDICTION_SWEEPS, guess=NULL, is_first=True, overshot=False)
        batch.record_sweeps(row, self.models.descent.solve(goal))
        cdef Step step = self.models.descent.point.total
        if self.is_wild(step):
            return False
        self.models.descent.point.write_to(self.ws.x)
        batch.record_solution(row, self.ws.x)
        self.remember(row)
        self.models.model.add_gradient_change(step, self.gradient(row))
        return True

    cdef bint is_wild(self, Step step) noexcept nogil:
        """Return whether a step is too long to trust.

        Far out, a bounded penalty and a separated loss are both flat, so nothing later would undo it.
        """
        if self.ws.regularizer.is_convex:
            return False
        return dot(self.ws.n_active_coefs, step.dx, step.dx) > WILD_STEP * dot(self.ws.n_coefs, self.ws.x, self.ws.x)

    cdef int correct_window(self, LambdaBatch batch, Py_ssize_t first, Py_ssize_t stop) except -1 nogil:
        """Take full Newton steps on these rows together, for as long as two or more of them gain by it."""
        cdef Py_ssize_t[WINDOW] chosen
        cdef double[WINDOW] losses
        cdef Py_ssize_t i, rounds, n_left, count = stop - first
        cdef double work, reading = self.ws.screened_columns.cost()
        for i in range(count):
            chosen[i] = first + i
        for rounds in range(WINDOW_ROUNDS):
            self.evaluate(batch, chosen, count, losses)
            work = window_cost(reading, self.rows.loss_cost(), count)
            self.models.spend(work)
            self.models.note_evaluation(work, rounds)
            if rounds == 0 and self.models.refresh_is_due():
                batch.load(chosen[refresh_place(count)], self.ws)
                self.rows.evaluate()
                self.models.refresh(self.rows.eta)
            n_left = 0
            for i in range(count):
                if self.correct_row(batch, chosen[i], losses[i], self.residuals + i * self.rows.size):
                    chosen[n_left] = chosen[i]
                    n_left += 1
            count = n_left
            if count < 2:
                break
        return 0

    cdef int correct_row(self, LambdaBatch batch, Py_ssize_t row, double loss, const double* residual) except -1 nogil:
        """Certify a row that has just been evaluated, or else try a Newton step. Return whether it took one."""
        batch.select(row, self.ws)
        batch.load(row, self.ws)
        copy(self.ws.n_coefs, self.gradient(row), self.ws.gradient)
        cdef double previous = batch.kkt[row]
        cdef double kkt = self.ws.certificate()
        batch.record_certificate(row, INFINITY if isnan(kkt) else kkt)
        if batch.is_certified(row):
            batch.record_loss(row, loss, residual)
            return False
        return worth_correcting(kkt, previous) and self.descend_row(batch, row, kkt)
