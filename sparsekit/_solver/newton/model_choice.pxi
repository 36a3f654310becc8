# Which quadratic model descent works on, how precise it must be, and when its Hessian is taken anew.
#
# Uses: costs/models.pxi, costs/evaluation.pxi, costs/schedule.pxi, working_set/column_list.pxi,
# Uses: working_set/working_set.pxi, models/model.pxi, models/gram.pxi, models/residual.pxi, models/single.pxi,
# Uses: descent/descent.pxi

cimport cython

from sparsekit.families._loss cimport Hessian, Loss
from sparsekit.matrix._columns cimport CrossProducts


# What is asked of a model's Hessian. It only ever moves down this list.
cdef enum Precision:
    ROUGH  # float32 will do, or a bound that is close
    EXACT  # a rough one has stalled, so it is exact in float64, though it may be old
    FRESH  # for a second try: it is exact, and is taken anew at every step


@cython.final
cdef class ModelChoice:
    """Owns the present model and its descent, and replaces them when another kind would be cheaper."""

    cdef WorkingSet ws
    cdef Loss loss             # None if the caller gave a Gram matrix
    cdef bint quadratic
    cdef ModelKind kind
    cdef Precision precision
    cdef QuadraticModel model  # None until the first step, as is
    cdef Descent descent
    cdef double past_work      # of the models before this one
    cdef double refreshed_at   # the model's work, once the last refresh was paid for
    cdef double wasted         # work since then on evaluations that a fresh Hessian might have saved
    cdef CrossProducts cross   # these two only price a Gram matrix
    cdef Hessian hessian

    def __init__(self, WorkingSet ws, Loss loss, Precision precision):
        self.ws = ws
        self.loss = loss
        self.quadratic = loss is None or loss.quadratic
        self.precision = precision
        if loss is None:
            self.use(GRAM, NULL)
        else:
            self.cross = CrossProducts(ws.columns)
            self.hessian = loss.hessian()

    cdef double work(self) noexcept nogil:
        """Return the work done so far, with every model."""
        if self.model is None:
            return self.past_work
        return self.past_work + self.model.work.total

    cdef int spend(self, double work) except -1 nogil:
        """Count the work of an evaluation, unless it comes before the first model."""
        if self.model is not None:
            self.model.work.spend(work)
        return 0

    cdef int use(self, ModelKind kind, const double* eta) except -1:
        """Start a new model, with the loss's Hessian at eta."""
        self.past_work = self.work()
        if kind == GRAM:
            self.model = GramModel(self.ws, self.loss)
        elif kind == RESIDUAL:
            self.model = ResidualModel(self.ws, self.loss)
        else:
            self.model = SingleModel(self.ws, self.loss)
        if self.loss is not None:
            self.model.refresh(eta)
        self.kind = kind
        self.descent = Descent(self.model)
        self.refreshed_at = 0
        return 0

    cdef int prepare(self) except -1 nogil:
        """Get the model ready to move the active blocks."""
        self.model.allow_rounding(self.may_round())
        return self.model.prepare()

    # The kind of model.

    cdef ModelKind best_kind(self) noexcept nogil:
        """Return the cheapest kind of model for the blocks that are now active."""
        cdef Py_ssize_t width = 1 if self.quadratic else self.ws.K
        cdef Py_ssize_t count = self.ws.active_columns.count
        cdef double reading = self.ws.active_columns.cost()
        cdef double forming
        cdef bint may_use_single = self.may_use_single(self.ws.active_columns)
        if not may_use_single:
            self.cross.may_round = self.may_round()
            forming = gram_cost_by_rows(self.cross, self.hessian, width, self.ws.active_columns.at, count)
            if sparse_gram_pays(self.kind, count * width, forming, reading * self.ws.K, self.loss.n * self.ws.K):
                return GRAM
        return cheapest_model(self.kind, self.quadratic, may_use_single, count * width,
                              self.mean_column_cost(self.ws.active_columns, reading))

    cdef int choose_for_batch(self, const double* eta) except -1:
        """Renew or replace the model before a batch, and return whether its Gram matrix should evaluate the loss."""
        if self.loss is None:
            return True
        cdef ColumnList screened = self.ws.screened_columns
        cdef Py_ssize_t held = 0 if self.model is None else self.model.columns_held()
        if worth_renewing(self.kind, held, screened.count, self.ws.columns.n):
            self.use(self.kind, eta)
        if not self.quadratic or self.precision == FRESH:
            return False
        cdef double reading = screened.cost()
        cdef double forming = self.cross.cost(screened.at, screened.count)
        cdef double column = self.mean_column_cost(screened, reading)
        cdef Py_ssize_t admitted = held if self.kind == GRAM else 0
        if not worth_evaluating_by_gram(screened.count, admitted, column, forming, reading):
            return False
        if self.kind != GRAM:
            self.use(GRAM, eta)
        return True

    cdef double mean_column_cost(self, ColumnList columns, double reading) noexcept nogil:
        """Return what the choice of model takes one of these columns to cost, if `reading` is the cost of all."""
        cdef Py_ssize_t count = columns.count - 1 if self.ws.n_intercepts else columns.count
        cdef double cost = reading / max(count, 1)
        if self.ws.regularizer.has_faces and self.precision == ROUGH and columns.ends_gated():
            return min(cost, GATED_COLUMN_COST)
        return cost

    cdef bint can_jump(self) noexcept nogil:
        """Return whether descent should move to a warm start itself. An exact model can, without reading X."""
        return self.quadratic and self.kind == SINGLE_RESIDUAL

    # Its precision.

    cdef bint may_use_single(self, ColumnList columns) noexcept nogil:
        """Return whether these columns may be copied to float32."""
        if self.precision != ROUGH or self.ws.has_disjoint:
            return False
        return worth_copying_to_single(columns.count_dense(), columns.count, self.ws.columns.n)

    cdef bint may_round(self) noexcept nogil:
        """Return whether a Gram matrix may be rough. That of a quadratic loss never is, since it also certifies."""
        return self.precision == ROUGH and not self.quadratic

    cdef void judge_steps(self, const Schedule* schedule) noexcept nogil:
        """Ask for exact Hessians from now on, if steps have stalled on a rough one."""
        if self.precision == ROUGH and self.model is not None and self.model.is_rough:
            if rough_model_has_stalled(schedule, self.kind, self.quadratic):
                self.precision = EXACT

    cdef void judge_descent(self, Py_ssize_t sweeps) noexcept nogil:
        """Ask for exact Hessians from now on, if a descent in float32 was slow in spite of Newton steps."""
        if self.kind == SINGLE_RESIDUAL and sweeps > MOST_SINGLE_SWEEPS and self.descent.takes_newton_steps():
            self.precision = EXACT

    # The age of its Hessian.

    cdef void note_evaluation(self, double work, Py_ssize_t earlier) noexcept nogil:
        """Note that an evaluation came after that many others at its lambda."""
        self.wasted += wasted_work(work, earlier)

    cdef bint refresh_is_due(self) noexcept nogil:
        """Return whether the old Hessian has cost enough to pay for a new one."""
        if self.kind == GRAM:  # descent costs little here, so only evaluations count
            return worth_refreshing(self.wasted, self.model.refresh_cost)
        return worth_refreshing(self.model.work.total - self.refreshed_at, self.model.refresh_cost)

    cdef bint wants_refresh(self, const Schedule* schedule) noexcept nogil:
        """Return whether to take the Hessian anew before the next step."""
        if self.quadratic:
            return False
        return (self.precision == FRESH or hessian_is_stale(schedule, self.kind, self.model.refresh_cost)
                or self.refresh_is_due())

    cdef int refresh(self, const double* eta) except -1 nogil:
        """Take the Hessian at eta."""
        self.model.refresh(eta)
        self.wasted = 0
        self.refreshed_at = self.model.work.total + self.model.refresh_cost
        return 0
