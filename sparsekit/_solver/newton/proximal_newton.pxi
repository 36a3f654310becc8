"""Proximal Newton on the watched blocks, for a run of lambdas."""

import numpy as np

cimport cython
from libc.math cimport INFINITY

from ..._core.buffers cimport Arena, copy, zero
from ..._core.interrupt cimport poll_interrupt
from ..._core.vector cimport dot
from ...families._loss cimport Loss
from ...matrix._columns cimport PACKED, SPARSE, Column
from ..descent.descent cimport Descent
from .evaluation cimport Evaluator, GramEvaluator, RowEvaluator
from ..models.gram cimport GivenGramModel, GramModel
from ..models.model cimport Model
from ..models.residual cimport ResidualModel
from ..models.single cimport SingleModel
from .starts cimport correct, extrapolate
from ..costs cimport (
    GRAM, RESIDUAL, SINGLE_RESIDUAL, Kind, choose_model, single_fits, skips_rows, worth_drafting, worth_refreshing,
    worth_renewing
)
from ..working_set cimport Live, WorkingSet

from .. import switches

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.005
cdef double JUMP_MARGIN = 0.03  # the same for a gradient from the last lambda
cdef int LONGEST_FOLLOWED = 6  # sweeps; in a longer descent, large steps may have cancelled and left float32's errors


@cython.final
cdef class Restricted(Arena):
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
    cdef bint quadratic, by_gram, extrapolates, allows_drafts
    cdef bint may_draft, drafting
    cdef bint follows  # the line search takes eta from the model
    cdef bint precise  # float32 has proved too coarse
    cdef readonly double overhead  # what the last run's draft cost whatever its length
    cdef double refreshed_at
    cdef double past_work  # of the models before this one
    cdef double* origin
    cdef double* guess

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws, self.loss, self.quadratic, self.gram = ws, loss, loss is None or loss.quadratic, GramEvaluator(ws)
        self.precise, self.extrapolates = "float32" in switches.off, "extrapolation" not in switches.off
        self.allows_drafts = "drafts" not in switches.off
        if loss is None:
            self.use(GRAM)
        else:
            self.rows = RowEvaluator(ws, loss, offset)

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
              Py_ssize_t known, Py_ssize_t guessed, Py_ssize_t most_sweeps, double low_enough):
        """Fill the solutions and loss values from row `known` on. Returns their certificates, sweeps and residuals.

        Earlier rows are solutions at the earlier lambdas. Rows from `known` to `guessed` hold guesses.
        The run ends early at a loss below `low_enough`. The residuals are None if no rows were read.
        """
        cdef Py_ssize_t row, count = lambdas.shape[0], size = self.ws.n_coefs, first_draft = count
        cdef double[::1] kkt = np.zeros(count)
        cdef Py_ssize_t[::1] sweeps = np.zeros(count, np.intp)
        cdef double[:, ::1] guesses = np.array(solutions[:guessed])
        cdef bint jumps
        self.doubles(&self.origin, size)
        self.doubles(&self.guess, size)
        self.choose_evaluation()
        cdef double[:, ::1] residuals = np.empty((count - known, 1 if self.by_gram else self.rows.size))
        self.may_draft, self.overhead = self.allows_drafts, 0
        with nogil:
            for row in range(known, count):
                self.ws.set_lambda(lambdas[row], tols[row])
                if row < guessed:
                    correct(self.ws, &guesses[row, 0], &guesses[row - 1, 0], &solutions[row - 1, 0])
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
                if self.drafting:
                    first_draft = min(first_draft, row)
                if values[row] < low_enough:
                    count = row + 1
                    break
            self.end_draft()
            if first_draft < count:
                self.certify(count - first_draft, &lambdas[first_draft], &tols[first_draft], &solutions[first_draft, 0],
                             &values[first_draft], &residuals[first_draft - known, 0], &kkt[first_draft])
            for row in range(first_draft, count):
                if not kkt[row] <= tols[row]:
                    self.ws.set_lambda(lambdas[row], tols[row])
                    copy(size, &solutions[row, 0], self.ws.x)
                    self.evaluator.evaluate()
                    kkt[row] = self.converge(tols[row], most_sweeps, &sweeps[row], False)
                    self.record(&solutions[row, 0], &values[row], &residuals[row - known, 0])
        found = None if self.by_gram else residuals.base[:count - known].reshape(count - known, self.ws.K, -1)
        return kkt.base[known:count], sweeps.base[known:count], found

    def residuals(self, const double[:, ::1] solutions):
        """Minus the loss's gradient in eta at each solution, with shape (solutions, K, n)."""
        cdef Py_ssize_t count = solutions.shape[0]
        cdef double[:, ::1] result = np.empty((count, self.rows.size))
        cdef double[::1] values = np.empty(count)
        with nogil:
            self.rows.find_residuals(&solutions[0, 0], count, &values[0], &result[0, 0])
        return result.base.reshape(count, self.ws.K, -1)

    cdef void record(self, double* solution, double* value, double* residual) noexcept nogil:
        copy(self.ws.n_coefs, self.ws.x, solution)
        value[0] = self.evaluator.value
        if not self.by_gram:
            copy(self.rows.size, self.rows.residual, residual)

    cdef int certify(self, Py_ssize_t count, const double* lambdas, const double* tols, const double* solutions,
                     double* values, double* residuals, double* kkt) except -1 nogil:
        """Evaluate drafted solutions exactly, all in one reading of the columns for eta and one for the gradient."""
        cdef Py_ssize_t row
        self.rows.find_residuals(solutions, count, values, residuals)
        self.ws.list_watched()
        poll_interrupt(&self.model.unpolled, count * self.ws.listed_cost())
        self.rows.correlate(residuals, count)
        for row in range(count):
            self.ws.set_lambda(lambdas[row], tols[row])
            copy(self.ws.n_coefs, solutions + row * self.ws.n_coefs, self.ws.x)
            self.rows.read_gradient(row, count)
            kkt[row] = self.ws.certificate()
        return 0

    cdef void end_draft(self) noexcept nogil:
        if self.drafting:
            with gil:
                self.rows.rounded = None
        self.drafting = self.may_draft = False

    cdef double converge(self, double tol, Py_ssize_t most_sweeps, Py_ssize_t* sweeps, bint jumps) except -1 nogil:
        """Take proximal Newton steps from an evaluated point, and return the certificate.

        With `jumps`, the gradient is known too and the first descent begins by going to `guess`.
        """
        cdef double kkt, previous = INFINITY, best = INFINITY, length = 1, target, work
        cdef Py_ssize_t spent
        cdef int idle = 0, struggles = 0
        cdef bint fell = True
        self.consider_draft(tol, jumps)
        while True:
            if not jumps:
                work = self.evaluator.differentiate()
                if self.model is not None:
                    self.model.spend(work)
            kkt = self.ws.certificate()
            idle = 0 if kkt < 0.9 * best or fell else idle + 1
            if kkt <= tol or kkt == INFINITY or sweeps[0] >= most_sweeps or idle > 6:
                return kkt
            struggles = struggles + 1 if length < 1 or kkt > 0.3 * previous else 0
            self.precise |= self.kind == SINGLE_RESIDUAL and (idle > 1 or struggles > (3 if self.quadratic else 10))
            self.ws.choose_live(JUMP_MARGIN if jumps else MARGIN)
            self.prepare_model(struggles > 0, tol)
            target = max(0.8 * tol * 0.4 ** min(struggles, 3),
                         kkt * (100 * self.model.precision if self.quadratic else 0.02))
            spent = self.descent.solve(target, most_sweeps - sweeps[0], self.guess if jumps else NULL,
                                       previous == INFINITY)
            self.precise |= self.kind == SINGLE_RESIDUAL and spent > 50 and self.descent.subspace.engaged
            sweeps[0] += spent
            self.follows = self.drafting and spent <= LONGEST_FOLLOWED
            length = self.step(&fell)
            previous, best, jumps = kkt, min(best, kkt), False

    cdef int prepare_model(self, bint struggling, double tol) except -1 nogil:
        cdef Kind kind = GRAM
        if not self.by_gram:
            self.ws.list_live()
            kind = choose_model(self.kind, self.quadratic, self.may_round(),
                                self.ws.n_listed * (1 if self.quadratic else self.ws.K), self.mean_column_cost())
        if kind != self.kind:
            if self.drafting:
                self.end_draft()
                self.rows.evaluate()
                self.rows.differentiate()
            with gil:
                self.use(kind)
        elif not self.quadratic and (
                struggling or worth_refreshing(self.model.work - self.refreshed_at, self.model.refresh_cost)):
            self.model.refresh(self.rows.eta)
            self.refreshed_at = self.model.work + self.model.refresh_cost
        self.consider_draft(tol, True)
        return self.model.prepare()

    cdef int consider_draft(self, double tol, bint differentiated) except -1 nogil:
        """At an evaluated point, begin a draft if that pays."""
        if self.kind != SINGLE_RESIDUAL or self.drafting or not self.may_draft:
            return 0
        self.ws.list_watched()
        if worth_drafting(tol, self.ws.n_listed, self.ws.n_live_coefs, self.ws.columns.n):
            with gil:
                self.rows.rounded, self.drafting = (<SingleModel>self.model).rounded, True
            self.overhead = 3 * self.ws.listed_cost()
            self.rows.begin_draft(differentiated)
        return 0

    cdef bint may_round(self) noexcept nogil:
        """Whether the listed columns may be copied to float32: they are dense already, and not too many."""
        cdef Py_ssize_t i, dense = 0
        cdef const Column* column
        for i in range(self.ws.n_listed):
            column = self.ws.columns.at + self.ws.listed[i]
            dense += column.storage != SPARSE and column.storage != PACKED
        return (not self.precise and 3 * dense >= 2 * self.ws.n_listed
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

    cdef int go(self, double length, bint departs) except -1 nogil:
        """Evaluate that share of the way from `origin` to the descent's result."""
        cdef Py_ssize_t i, k, start
        cdef const Live* live
        for i in range(self.ws.n_live if length > 0 else 0):
            live = self.ws.live + i
            start = self.ws.blocks[live.block].start
            for k in range(start, start + live.size):
                self.ws.x[k] = (1 - length) * self.origin[k] + length * self.descent.x[live.offset + k - start]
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
            held = (<SingleModel>self.model).rounded.count
        self.end_draft()  # one that an exception cut short
        self.ws.list_watched()
        if self.loss is not None and worth_renewing(self.kind, held, self.ws.n_listed, self.ws.columns.n):
            self.use(self.kind)  # most of the model is columns that have since left
        self.by_gram = self.loss is None or (self.quadratic and skips_rows(
            self.ws.n_listed, held if self.kind == GRAM else 0, self.mean_column_cost()))
        if not self.by_gram:
            self.evaluator = self.rows
            return 0
        self.evaluator = self.gram
        if self.kind != GRAM:
            self.use(GRAM)
        with nogil:
            if self.gram.n_linear < self.ws.n_coefs:
                self.gram.find_linear_terms(self.rows)
                self.ws.list_watched()
            self.gram.model.admit_listed()
        return 0
