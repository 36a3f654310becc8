# Proximal Newton at one lambda, on the screened blocks.
#
# Each step finds the gradient and stops if that certifies the point. Otherwise it minimises a quadratic model of the
# loss plus the penalty, and backtracks from there until the true objective falls. The model only proposes steps, so its
# Hessian may be old or rough.
#
# Uses: costs/models.pxi, costs/evaluation.pxi, costs/schedule.pxi, working_set/blocks.pxi, working_set/working_set.pxi,
# Uses: descent/descent.pxi, newton/model_choice.pxi, newton/evaluator_choice.pxi

cimport cython

from sparsekit._core.buffers cimport Arena, copy


@cython.final
cdef class ProximalNewton(Arena):
    """Moves the working set's x to the optimum at its present lambda."""

    cdef WorkingSet ws
    cdef ModelChoice models
    cdef EvaluatorChoice evaluators
    cdef double* origin  # x where the present line search began

    def __init__(self, ModelChoice models, EvaluatorChoice evaluators):
        self.ws = models.ws
        self.models = models
        self.evaluators = evaluators

    cdef int converge(self, Schedule* schedule, const double* guess) except -1 nogil:
        """Take steps from an evaluated point until the schedule ends. It then has the certificate and the sweeps.

        If `guess` is not NULL, the gradient is known too, and the first descent begins with a jump to the guess.
        """
        cdef Py_ssize_t sweeps
        self.evaluators.consider_mixing(schedule.tol, guess != NULL)
        while True:
            if guess == NULL:
                schedule.evaluation_work = self.evaluators.current.differentiate()
                self.models.spend(schedule.evaluation_work)
            note_certificate(schedule, self.ws.certificate())
            if is_finished(schedule):
                return 0
            self.choose_active(schedule, guess != NULL)
            self.prepare_model(schedule)
            sweeps = self.descend(schedule, guess)
            self.search_line(schedule, sweeps)
            guess = NULL

    cdef int choose_active(self, Schedule* schedule, bint jumps) except -1 nogil:
        """Choose the blocks that the next descent may move."""
        cdef double margin = active_margin(self.models.kind, self.models.quadratic, jumps)
        self.ws.choose_active(margin)
        schedule.thinned = self.ws.thin_active(margin)
        return 0

    cdef int prepare_model(self, const Schedule* schedule) except -1 nogil:
        """Replace or refresh the model if that pays, and get it ready for the active blocks."""
        self.models.judge_steps(schedule)
        self.models.note_evaluation(schedule.evaluation_work, schedule.steps + 1)
        cdef ModelKind kind = GRAM if self.evaluators.uses_gram() else self.models.best_kind()
        if kind != self.models.kind:
            self.evaluators.make_exact()
            with gil:
                self.models.use(kind, self.evaluators.eta())
        elif self.models.wants_refresh(schedule):
            self.models.refresh(self.evaluators.eta())
        self.evaluators.consider_mixing(schedule.tol, True)
        return self.models.prepare()

    cdef Py_ssize_t descend(self, const Schedule* schedule, const double* guess) except -1 nogil:
        """Minimise the model plus the penalty as closely as the schedule asks, and return the number of sweeps."""
        cdef DescentGoal goal
        goal.target = descent_target(schedule, self.models.quadratic, guess != NULL, self.models.model.pass_cost,
                                     self.models.model.precision)
        if self.ws.needs_exact_intercept:
            # Huge means magnify the intercept's error in the certificate, which then overstates what descent sees.
            goal.target = min(goal.target, schedule.tol)
        goal.most_sweeps = schedule.most_sweeps - schedule.sweeps
        goal.guess = guess
        goal.is_first = schedule.steps == 0
        goal.overshot = schedule.was_cut
        cdef Py_ssize_t sweeps = self.models.descent.solve(goal)
        self.models.judge_descent(sweeps)
        return sweeps

    cdef int search_line(self, Schedule* schedule, Py_ssize_t sweeps) except -1 nogil:
        """Backtrack from the result of a descent of that many sweeps until the objective falls, and note the step."""
        cdef const double* curvature = NULL if self.models.quadratic else &self.models.model.hessian.diagonal[0]
        cdef double start_penalty = self.ws.penalty(self.ws.x)
        cdef double before = self.evaluators.current.loss_value + start_penalty
        cdef double noise = self.evaluators.current.noise(before, curvature)
        cdef double penalty, after
        cdef double length = 1
        cdef double promised = 0
        cdef int tries
        self.doubles(&self.origin, self.ws.n_coefs)
        copy(self.ws.n_coefs, self.ws.x, self.origin)
        for tries in range(MOST_BACKTRACKS):
            self.try_length(length, sweeps, tries == 0)
            penalty = self.ws.penalty(self.ws.x)
            if tries == 0:
                promised = self.models.descent.point.linear_change() + penalty - start_penalty
            after = penalty + self.evaluators.current.loss_value
            if after <= before + ARMIJO * length * min(promised, 0) + noise:
                note_step(schedule, sweeps, length, after < before - CLEAR_FALL * noise)
                return 0
            length = backtracked(length, tries)
        self.try_length(0, sweeps, False)
        note_step(schedule, sweeps, 0, False)
        return 0

    cdef int try_length(self, double length, Py_ssize_t sweeps, bint is_first) except -1 nogil:
        """Set x to that share of the way from `origin` to the descent's result, and evaluate it."""
        cdef Py_ssize_t i, k, start
        cdef const Active* active
        cdef const double* result
        if length == 0:  # the result may not be finite
            copy(self.ws.n_coefs, self.origin, self.ws.x)
        else:
            for i in range(self.ws.n_active):
                active = self.ws.active + i
                start = self.ws.blocks[active.block].start
                result = self.models.descent.point.x + active.offset
                for k in range(active.size):
                    self.ws.x[start + k] = (1 - length) * self.origin[start + k] + length * result[k]
        if sweeps > LONGEST_FOLLOWED:
            return self.evaluators.current.evaluate()
        return self.evaluators.current.evaluate_along(self.models.descent.point.total, length, is_first)
