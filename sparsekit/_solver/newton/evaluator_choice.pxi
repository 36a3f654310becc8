# Which of the three evaluators is in use.
#
# A batch begins with the rows or, for a quadratic loss, perhaps with a Gram matrix. From the rows it may change to
# mixed precision, and back, once.
#
# Uses: costs/models.pxi, costs/evaluation.pxi, working_set/working_set.pxi, newton/evaluators.pxi,
# Uses: newton/model_choice.pxi

cimport cython


@cython.final
cdef class EvaluatorChoice:
    """Owns the evaluators, and hands the last point from one to the next."""

    cdef WorkingSet ws
    cdef ModelChoice models
    cdef Evaluator current     # one of the next three
    cdef RowEvaluator rows     # None if the caller gave a Gram matrix
    cdef GramEvaluator gram
    cdef MixedEvaluator mixed  # None unless it is in use
    cdef bint may_mix          # in the rest of this batch
    cdef double overhead       # the work of this batch that does not grow with its length

    def __init__(self, ModelChoice models, offset):
        self.ws = models.ws
        self.models = models
        self.gram = GramEvaluator(self.ws)
        if models.loss is not None:
            self.rows = RowEvaluator(self.ws, models.loss, offset)

    cdef int begin_batch(self, bint may_mix) except -1:
        """Choose between the rows and a Gram matrix, and bring the latter up to date with the screened blocks."""
        self.end_mixing()  # an exception may have cut the last batch short
        self.may_mix = may_mix
        self.overhead = 0
        self.gram.use_model(None)
        if not self.models.choose_for_batch(self.eta()):
            self.current = self.rows
            return 0
        self.current = self.gram
        self.gram.use_model(self.models.model)
        self.gram.find_linear_terms(self.rows)
        with nogil:
            self.gram.model.admit(self.ws.screened_columns)
        return 0

    cdef inline bint uses_gram(self) noexcept nogil:
        return self.gram.model is not None

    cdef inline bint is_mixed(self) noexcept nogil:
        return self.mixed is not None

    cdef const double* eta(self) noexcept nogil:
        """Return the linear predictor that was last found, or NULL if there are no rows."""
        if self.is_mixed():
            return self.mixed.eta
        return NULL if self.rows is None else self.rows.eta

    cdef const double* residual(self) noexcept nogil:
        """Return the residual that was last found, or NULL if there are no rows."""
        if self.is_mixed():
            return self.mixed.residual
        return NULL if self.rows is None else self.rows.residual

    cdef void add_overhead(self, double work) noexcept nogil:
        self.overhead += work

    cdef int consider_mixing(self, double tol, bint has_gradient) except -1 nogil:
        """Change to mixed precision if that pays. The working set's x must have been evaluated."""
        if not self.may_mix or self.models.kind != SINGLE_RESIDUAL:
            return 0
        if not worth_mixed_precision(tol, self.ws.screened_columns.count, self.ws.n_active_coefs, self.ws.columns.n):
            return 0
        with gil:
            self.mixed = MixedEvaluator(self.rows, self.models.model, has_gradient)
            self.current = self.mixed
        self.may_mix = False
        self.overhead = mixed_precision_overhead(self.ws.screened_columns.cost())
        return self.mixed.model.singles.admit(self.ws.screened_columns)

    cdef int end_mixing(self) except -1 nogil:
        """Use no mixed precision in the rest of this batch."""
        self.may_mix = False
        if self.is_mixed():
            self.rows.take_over(self.mixed)
            with gil:
                self.current = self.rows
                self.mixed = None
        return 0

    cdef int make_exact(self) except -1 nogil:
        """If mixed precision is in use, end it, and find the loss and the gradient again in float64."""
        if self.is_mixed():
            self.end_mixing()
            self.rows.evaluate()
            self.rows.differentiate()
        return 0
