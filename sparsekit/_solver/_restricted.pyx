"""Proximal Newton on the watched blocks, for a run of lambdas."""

import numpy as np

from libc.math cimport INFINITY, fabs

from .._buffers cimport Arena, copy, zero
from .._vector cimport dot, short_dot
from ..families._loss cimport Loss
from ._descent cimport Descent
from ._gram cimport GivenGramModel, GramModel
from ._model cimport Model
from ._residual cimport ResidualModel
from ._strategy cimport column_cost, prefers_gram, skips_rows, worth_refreshing
from ._working_set cimport Block, Live, WorkingSet

# Blocks this near their threshold join a descent, since the others' moves may push them over it.
cdef double MARGIN = 0.01


cdef class Restricted(Arena):
    """The problem restricted to a working set.

    The loss and its gradient are always exact; the model's Hessian may be old. A quadratic loss is evaluated
    through its Gram matrix when that is cheaper, and must be when `loss` is None.
    """

    cdef WorkingSet ws
    cdef Loss loss
    cdef Descent descent
    cdef Model model
    cdef bint quadratic, using_gram, by_gram
    cdef const double[::1] offset
    cdef Py_ssize_t size, n_linear
    cdef double value, base_value, refreshed_at
    cdef double* eta
    cdef double* residual
    cdef double* table  # a row for each listed column, and an entry in it for each response
    cdef double* state
    cdef double* linear  # minus the gradient at zero
    cdef double* origin

    def __init__(self, WorkingSet ws, Loss loss, offset):
        self.ws, self.loss, self.quadratic = ws, loss, loss is None or loss.quadratic
        if loss is None:
            self.use(GivenGramModel(ws, None))
            return
        self.offset, self.size = offset.ravel(), offset.size
        self.doubles(&self.eta, self.size)
        self.doubles(&self.residual, self.size)

    def give(self, indices, const double[:] linear, double base_value):
        """Without a loss: say which columns of the Gram matrix the working set holds, and their linear terms."""
        self.model.locate(indices)
        self.doubles(&self.linear, linear.shape[0])
        self.n_linear, self.base_value = linear.shape[0], base_value
        for i in range(self.n_linear):
            self.linear[i] = linear[i]

    cdef int use(self, Model model) except -1:
        self.model, self.descent, self.using_gram = model, Descent(model), isinstance(model, GramModel)
        self.refreshed_at = 0
        if self.loss is not None:
            model.refresh(self.eta)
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
        self.doubles(&self.origin, size)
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
                self.evaluate()
                if row > 0 and not (self.value + self.ws.penalty(self.ws.x)
                                    <= values[row - 1] + self.ws.penalty(&solutions[row - 1, 0])):
                    copy(size, &solutions[row - 1, 0], self.ws.x)
                    self.evaluate()
                kkt[row] = self.converge(tols[row], most_sweeps, &sweeps[row])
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
        cdef double ahead = lambdas[row - 1] - lambdas[row], behind, before, linear, bend = 0, earlier = 0, slope
        copy(stride, solutions + (row - 1) * stride, self.ws.x)
        behind = lambdas[row - 2] - lambdas[row - 1] if row > 1 else 0
        before = lambdas[row - 3] - lambdas[row - 2] if row > 2 else 0
        if not 0 < ahead <= 4 * behind < INFINITY:
            return
        linear = ahead / behind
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
                if bend != 0 and last[k - 2 * stride] != 0 and last[k - stride] != 0 and not self.quadratic:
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

    cdef double converge(self, double tol, Py_ssize_t most_sweeps, Py_ssize_t* sweeps) except -1 nogil:
        """Take proximal Newton steps from an evaluated point, and return the certificate."""
        cdef double kkt, previous = INFINITY, best = INFINITY, length = 1, target
        cdef int idle = 0
        cdef bint fell = True
        while True:
            self.differentiate()
            kkt = self.ws.certificate()
            idle = 0 if kkt < 0.9 * best or fell else idle + 1
            if kkt <= tol or kkt == INFINITY or sweeps[0] >= most_sweeps or idle > 5:
                return kkt
            self.ws.choose_live(MARGIN)
            self.prepare_model(length < 1 or kkt > 0.3 * previous)
            target = max(0.6 * tol, kkt * (1e-6 if self.quadratic else 0.003))
            sweeps[0] += self.descent.solve(target, most_sweeps - sweeps[0])
            length = self.step(&fell)
            previous, best = kkt, min(best, kkt)

    cdef int prepare_model(self, bint struggling) except -1 nogil:
        cdef Py_ssize_t i
        cdef bint gram = True
        if not self.by_gram:
            self.ws.n_listed = 0
            for i in range(self.ws.n_live):
                self.ws.list_columns(self.ws.live[i].block)
            gram = prefers_gram(self.quadratic, self.using_gram or self.model is None,
                                self.ws.n_listed * (1 if self.quadratic else self.ws.K), self.listed_column_cost())
        if self.model is None or gram != self.using_gram:
            with gil:
                self.use(GramModel(self.ws, self.loss) if gram else ResidualModel(self.ws, self.loss))
        elif not self.quadratic and (
                struggling or worth_refreshing(self.model.work - self.refreshed_at, self.model.refresh_cost)):
            self.model.refresh(self.eta)
            self.model.prepare()
            self.refreshed_at = self.model.work
            return 0
        return self.model.prepare()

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
        cdef Py_ssize_t admitted = (<GramModel>self.model).n_columns if self.using_gram else 0
        self.list_watched()
        self.by_gram = self.loss is None or (
            self.quadratic and skips_rows(self.ws.n_listed, admitted, self.listed_column_cost()))
        if not self.by_gram:
            return 0
        if not self.using_gram:
            self.use(GramModel(self.ws, self.loss))
        with nogil:
            if self.n_linear < self.ws.n_coefs:
                self.find_linear_terms()
                self.list_watched()
            (<GramModel>self.model).admit_listed()
            self.doubles(&self.state, self.model.state_size)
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

    cdef void list_watched(self) noexcept nogil:
        cdef Py_ssize_t i
        self.ws.n_listed = 0
        for i in range(self.ws.n_watched):
            self.ws.list_columns(self.ws.watched[i])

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
        zero(self.model.state_size, self.state)
        for i in range(self.ws.n_watched):
            self.model.move(self.ws.watched[i], self.ws.x + self.ws.blocks[self.ws.watched[i]].start, self.state)
        self.value = self.base_value
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            for k in range(block.start, block.start + block.size):
                self.ws.gradient[k] = -self.linear[k]
            self.model.add_gradient(self.ws.watched[i], self.state, self.ws.gradient + block.start)
            for k in range(block.start, block.start + block.size):
                self.value += self.ws.x[k] * (self.ws.gradient[k] - self.linear[k]) / 2
        return 0

    cdef int differentiate(self) except -1 nogil:
        """Find the watched blocks' gradient at the point last evaluated."""
        cdef Py_ssize_t i, k
        cdef const Block* block
        if self.by_gram:
            return self.model.spend(<double>self.model.state_size * self.model.state_size / self.ws.K)
        self.list_watched()
        self.correlate_listed()
        for i in range(self.ws.n_watched):
            block = self.ws.blocks + self.ws.watched[i]
            for k in range(block.start, block.start + block.size):
                self.ws.gradient[k] = -self.table[self.ws.place[self.ws.column[k]] * self.ws.K + self.ws.response[k]]
        if self.model is not None:
            self.model.spend(2 * self.ws.n_listed * self.listed_column_cost() + 20 * self.size)
        return 0
