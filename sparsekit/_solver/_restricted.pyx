"""Proximal Newton on the watched blocks, for a run of lambdas."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs

from .._buffers cimport Arena, copy, zero
from .._vector cimport dot, short_dot
from ..families._loss cimport Loss
from ..matrix._columns cimport DOUBLE, SINGLE, Column
from ._descent cimport Descent
from ._gram cimport GivenGramModel, GramModel
from ._model cimport Model
from ._residual cimport ResidualModel
from ._single cimport SingleModel
from ._strategy cimport (
    GRAM, RESIDUAL, SINGLE_RESIDUAL, Kind, choose_model, column_cost, single_fits, skips_rows, worth_refreshing
)
from ._working_set cimport Block, Live, WorkingSet

from . import switches

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.005
cdef double JUMP_MARGIN = 0.03  # the same for a gradient from the last lambda


@cython.final
cdef class Restricted(Arena):
    """The problem restricted to a working set.

    The loss and its gradient are always exact; the model's Hessian may be old. A quadratic loss is evaluated
    through its Gram matrix when that is cheaper, and must be when `loss` is None.
    """

    cdef WorkingSet ws
    cdef Loss loss
    cdef Descent descent
    cdef Model model
    cdef Kind kind
    cdef bint quadratic, by_gram, extrapolates
    cdef bint precise  # float32 has proved too coarse
    cdef const double[::1] offset
    cdef Py_ssize_t size, n_linear
    cdef double value, base_value, refreshed_at
    cdef double past_work  # of the models before this one
    cdef double* eta
    cdef double* residual
    cdef double* table  # a row for each listed column, and an entry in it for each response
    cdef double* linear  # minus the gradient at zero
    cdef double* origin
    cdef double* guess

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws, self.loss, self.quadratic = ws, loss, loss is None or loss.quadratic
        self.precise, self.extrapolates = "float32" in switches.off, "extrapolation" not in switches.off
        if loss is None:
            self.use(GRAM)
            return
        self.offset, self.size = offset.ravel(), offset.size
        self.doubles(&self.eta, self.size)
        self.doubles(&self.residual, self.size)

    @property
    def work(self):
        """Done so far, in the units of the cost model."""
        return self.past_work + (0 if self.model is None else self.model.work)

    def give(self, indices, const double[:] linear, double base_value):
        """Without a loss: say which columns of the Gram matrix the working set holds, and their linear terms."""
        self.model.locate(indices)
        self.doubles(&self.linear, linear.shape[0])
        self.n_linear, self.base_value = linear.shape[0], base_value
        for i in range(self.n_linear):
            self.linear[i] = linear[i]

    cdef int use(self, Kind kind) except -1:
        self.past_work = self.work
        if self.loss is None:
            self.model = GivenGramModel(self.ws, None)
        else:
            model = {GRAM: GramModel, RESIDUAL: ResidualModel, SINGLE_RESIDUAL: SingleModel}[kind]
            self.model = model(self.ws, self.loss)
            self.model.refresh(self.eta)
        self.kind, self.descent, self.refreshed_at = kind, Descent(self.model), 0
        return 0

    def solve(self, const double[::1] lambdas, const double[::1] tols, double[:, ::1] solutions, double[::1] values,
              Py_ssize_t known, Py_ssize_t guessed, Py_ssize_t most_sweeps, double low_enough):
        """Fill the solutions and loss values from row `known` on; return their certificates and sweeps.

        Earlier rows are solutions at the earlier lambdas. Rows from `known` to `guessed` hold guesses.
        The run ends early at a loss below `low_enough`.
        """
        cdef Py_ssize_t row, count = lambdas.shape[0], size = self.ws.n_coefs
        cdef double[::1] kkt = np.zeros(count)
        cdef Py_ssize_t[::1] sweeps = np.zeros(count, np.intp)
        cdef double[:, ::1] guesses = np.array(solutions[:guessed])
        cdef bint jumps
        self.doubles(&self.origin, size)
        self.doubles(&self.guess, size)
        self.choose_evaluation()
        with nogil:
            for row in range(known, count):
                self.ws.set_lambda(lambdas[row], tols[row])
                if row < guessed:
                    self.correct(&guesses[row, 0], &guesses[row - 1, 0], &solutions[row - 1, 0])
                elif row > 0:
                    self.extrapolate(&lambdas[0], &solutions[0, 0], row)
                else:
                    zero(size, self.ws.x)
                self.ws.make_feasible()
                # A quadratic model is exact, so it can reach the start from the last solution without reading X.
                jumps = self.quadratic and row > known and self.kind == SINGLE_RESIDUAL
                if jumps:
                    copy(size, self.ws.x, self.guess)
                else:
                    self.evaluate()
                if jumps or (row > 0 and not (self.value + self.ws.penalty(self.ws.x)
                                              <= values[row - 1] + self.ws.penalty(&solutions[row - 1, 0]))):
                    copy(size, &solutions[row - 1, 0], self.ws.x)
                    if not jumps:
                        self.evaluate()
                kkt[row] = self.converge(tols[row], most_sweeps, &sweeps[row], jumps)
                copy(size, self.ws.x, &solutions[row, 0])
                values[row] = self.value
                if self.value < low_enough:
                    count = row + 1
                    break
        return kkt.base[known:count], sweeps.base[known:count]

    def residuals(self, const double[:, ::1] solutions):
        """Minus the loss's gradient in eta at each solution, with shape (solutions, K, n)."""
        cdef Py_ssize_t row, count = solutions.shape[0], size = self.size
        cdef double[:, ::1] result = np.repeat([self.offset.base], count, axis=0)
        cdef double value
        with nogil:
            self.add_predictors(&solutions[0, 0], count, &result[0, 0])
            for row in range(count):
                self.loss.evaluate(&result[row, 0], &value, self.residual)
                copy(size, self.residual, &result[row, 0])
        return result.base.reshape(count, self.ws.K, -1)

    cdef void extrapolate(self, const double* lambdas, const double* solutions, Py_ssize_t row) noexcept nogil:
        """Continue each block's polynomial through the last two or three solutions."""
        cdef Py_ssize_t i, k, stride = self.ws.n_coefs
        cdef const Block* block
        cdef const double* last
        cdef double* x
        cdef bint curved
        cdef double ahead = lambdas[row - 1] - lambdas[row], behind, before, linear, bend = 0, earlier = 0, slope
        copy(stride, solutions + (row - 1) * stride, self.ws.x)
        behind = lambdas[row - 2] - lambdas[row - 1] if row > 1 else 0
        before = lambdas[row - 3] - lambdas[row - 2] if row > 2 else 0
        if not (self.extrapolates and 0 < ahead <= 4 * behind < INFINITY):
            return
        linear, curved = ahead / behind, not self.quadratic or self.ws.l1_ratio < 1
        if behind / 2 < before < INFINITY:
            bend, earlier = linear * (ahead + behind) / (behind + before), behind / before
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            x, last = self.ws.x + block.start, solutions + (row - 1) * stride + block.start
            if short_dot(block.size, last, last) == 0:
                continue
            for k in range(block.size):
                slope = last[k] - last[k - stride]
                x[k] += linear * slope
                if bend != 0 and last[k - 2 * stride] != 0 and last[k - stride] != 0 and (curved or block.size > 1):
                    x[k] += bend * (slope - earlier * (last[k - stride] - last[k - 2 * stride]))
            if block.threshold > 0 and short_dot(block.size, x, last) <= 0:
                zero(block.size, x)

    cdef void correct(self, const double* guess, const double* last_guess, const double* last) noexcept nogil:
        """Start from a guess, moved as far as the last one had to move."""
        cdef Py_ssize_t i, k, start
        cdef const Block* block
        copy(self.ws.n_coefs, guess, self.ws.x)
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            start = block.start
            if short_dot(block.size, last + start, last + start) == 0:
                continue
            if (short_dot(block.size, guess + start, guess + start) != 0
                    or short_dot(block.size, last_guess + start, last_guess + start) == 0):
                for k in range(start, start + block.size):
                    self.ws.x[k] = guess[k] + last[k] - last_guess[k]

    cdef double converge(self, double tol, Py_ssize_t most_sweeps, Py_ssize_t* sweeps, bint jumps) except -1 nogil:
        """Take proximal Newton steps from an evaluated point, and return the certificate.

        With `jumps`, the gradient is known too and the first descent begins by going to `guess`.
        """
        cdef double kkt, previous = INFINITY, best = INFINITY, length = 1, target
        cdef Py_ssize_t spent
        cdef int idle = 0, struggles = 0
        cdef bint fell = True
        while True:
            if not jumps:
                self.differentiate()
            kkt = self.ws.certificate()
            idle = 0 if kkt < 0.9 * best or fell else idle + 1
            if kkt <= tol or kkt == INFINITY or sweeps[0] >= most_sweeps or idle > 6:
                return kkt
            struggles = struggles + 1 if length < 1 or kkt > 0.3 * previous else 0
            self.precise |= self.kind == SINGLE_RESIDUAL and (idle > 1 or struggles > (3 if self.quadratic else 10))
            self.ws.choose_live(JUMP_MARGIN if jumps else MARGIN)
            self.prepare_model(struggles > 0)
            target = max(0.8 * tol, kkt * (100 * self.model.precision if self.quadratic else 0.01))
            spent = self.descent.solve(target, most_sweeps - sweeps[0], self.guess if jumps else NULL)
            self.precise |= self.kind == SINGLE_RESIDUAL and spent > 50 and self.descent.subspace.engaged
            sweeps[0] += spent
            length = self.step(&fell)
            previous, best, jumps = kkt, min(best, kkt), False

    cdef int prepare_model(self, bint struggling) except -1 nogil:
        cdef Kind kind = GRAM
        if not self.by_gram:
            self.ws.list_live()
            kind = choose_model(self.kind, self.quadratic, self.may_round(),
                                self.ws.n_listed * (1 if self.quadratic else self.ws.K), self.listed_column_cost())
        if kind != self.kind:
            with gil:
                self.use(kind)
        elif not self.quadratic and (
                struggling or worth_refreshing(self.model.work - self.refreshed_at, self.model.refresh_cost)):
            self.model.refresh(self.eta)
            self.model.prepare()
            self.refreshed_at = self.model.work
            return 0
        return self.model.prepare()

    cdef bint may_round(self) noexcept nogil:
        """Whether the listed columns may be copied to float32: they are dense already, and not too many."""
        cdef Py_ssize_t i, dense = 0
        cdef const Column* column
        for i in range(self.ws.n_listed):
            column = self.ws.columns.at + self.ws.listed[i]
            dense += column.storage == DOUBLE or column.storage == SINGLE
        return (not self.precise and 3 * dense >= 2 * self.ws.n_listed
                and single_fits(<double>self.ws.n_listed * self.ws.columns.n))

    cdef double listed_column_cost(self) noexcept nogil:
        cdef double cost = 0
        cdef Py_ssize_t i
        for i in range(self.ws.n_listed):
            cost += column_cost(self.ws.columns.at + self.ws.listed[i])
        return cost / max(self.ws.n_listed - (self.ws.n_intercepts > 0), 1)

    cdef double step(self, bint* fell) except -1 nogil:
        """Backtrack from the descent's result until the objective falls, and return the step length."""
        cdef Py_ssize_t i, k, start
        cdef const Live* live
        cdef double penalty = self.ws.penalty(self.ws.x), before = self.value + penalty, length = 1, promised = 0, after
        cdef double noise = 1e-13 * (fabs(before) + fabs(self.base_value))
        cdef int tries
        for i in range(0 if self.by_gram else self.size):
            noise += 1e-14 * (self.model.hessian.diagonal[i] * (not self.quadratic) + fabs(self.residual[i])) * (
                1 + fabs(self.eta[i]) if not self.quadratic else fabs(self.eta[i]))
        copy(self.ws.n_coefs, self.ws.x, self.origin)
        for tries in range(60):
            for i in range(self.ws.n_live):
                live = self.ws.live + i
                start = self.ws.blocks[live.block].start
                for k in range(start, start + live.size):
                    self.ws.x[k] = (1 - length) * self.origin[k] + length * self.descent.x[live.offset + k - start]
            self.evaluate()
            after = self.ws.penalty(self.ws.x)
            if tries == 0:
                promised = dot(self.descent.size, self.descent.start_gradient, self.descent.total.dx) + after - penalty
            after += self.value
            if after <= before + 1e-4 * length * min(promised, 0) + noise:
                fell[0] = after < before - 10 * noise
                return length
            length *= 0.5 if tries < 8 else 0.1
        copy(self.ws.n_coefs, self.origin, self.ws.x)
        self.evaluate()
        fell[0] = False
        return 0

    cdef int choose_evaluation(self) except -1:
        """Decide whether this run of lambdas reads rows, and if not, bring the Gram matrix up to date."""
        cdef Py_ssize_t admitted = (<GramModel>self.model).n_columns if self.kind == GRAM else 0
        self.ws.list_watched()
        self.by_gram = self.loss is None or (
            self.quadratic and skips_rows(self.ws.n_listed, admitted, self.listed_column_cost()))
        if not self.by_gram:
            return 0
        if self.kind != GRAM:
            self.use(GRAM)
        with nogil:
            if self.n_linear < self.ws.n_coefs:
                self.find_linear_terms()
                self.ws.list_watched()
            (<GramModel>self.model).admit_listed()
        return 0

    cdef int find_linear_terms(self) except -1 nogil:
        cdef Py_ssize_t b, i
        self.loss.evaluate(&self.offset[0], &self.base_value, self.residual)
        self.doubles(&self.linear, self.ws.n_coefs)
        self.ws.n_listed = 0
        for b in range(self.ws.n_blocks):
            if self.ws.blocks[b].start >= self.n_linear:
                self.ws.list_columns(b)
        self.correlate_listed()
        for i in range(self.n_linear, self.ws.n_coefs):
            self.linear[i] = self.table[self.ws.place[self.ws.column[i]] * self.ws.K + self.ws.response[i]]
        self.n_linear = self.ws.n_coefs
        return 0

    cdef int correlate_listed(self) except -1 nogil:
        self.doubles(&self.table, self.ws.n_listed * self.ws.K)
        return self.ws.columns.dots(self.ws.listed, self.ws.n_listed, self.residual, self.ws.K, self.table)

    cdef int add_predictors(self, const double* solutions, Py_ssize_t count, double* out) except -1 nogil:
        """Add X b for each solution b to out, of shape (count, K, n)."""
        cdef Py_ssize_t i, k, row, place, K = self.ws.K, stride = self.ws.n_coefs
        cdef const Block* block
        cdef const double* x
        self.ws.n_listed = 0
        self.doubles(&self.table, self.ws.columns.count * count * K)
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            for row in range(count):
                x, k = solutions + row * stride + block.start, self.ws.n_listed
                if short_dot(block.size, x, x) == 0:
                    continue
                self.ws.list_columns(self.ws.watched[i])
                zero((self.ws.n_listed - k) * count * K, self.table + k * count * K)
                for k in range(block.start, block.start + block.size):
                    place = self.ws.place[self.ws.column[k]]
                    self.table[(place * count + row) * K + self.ws.response[k]] = x[k - block.start]
        return self.ws.columns.combine(self.ws.listed, self.ws.n_listed, self.table, count * K, out)

    cdef int evaluate(self) except -1 nogil:
        """Find the loss at the working set's x."""
        cdef Py_ssize_t i, k
        cdef const Block* block
        if not self.by_gram:
            copy(self.size, &self.offset[0], self.eta)
            self.add_predictors(self.ws.x, 1, self.eta)
            return self.loss.evaluate(self.eta, &self.value, self.residual)
        self.model.load(NULL)
        for i in range(self.ws.n_watched):
            self.model.move(self.ws.watched[i], self.ws.x + self.ws.blocks[self.ws.watched[i]].start, 0)
        self.value = self.base_value
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            for k in range(block.start, block.start + block.size):
                self.ws.gradient[k] = -self.linear[k]
            self.model.add_gradient(self.ws.watched[i], self.ws.gradient + block.start)
            for k in range(block.start, block.start + block.size):
                self.value += self.ws.x[k] * (self.ws.gradient[k] - self.linear[k]) / 2
        return 0

    cdef int differentiate(self) except -1 nogil:
        """Find the watched blocks' gradient at the point last evaluated."""
        cdef Py_ssize_t i, k
        cdef const Block* block
        if self.by_gram:
            return self.model.spend(<double>self.model.state_size * self.model.state_size / self.ws.K)
        self.ws.list_watched()
        self.correlate_listed()
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            for k in range(block.start, block.start + block.size):
                self.ws.gradient[k] = -self.table[self.ws.place[self.ws.column[k]] * self.ws.K + self.ws.response[k]]
        if self.model is not None:
            self.model.spend(2 * self.ws.n_listed * self.listed_column_cost() + 20 * self.size)
        return 0
