"""Which lambdas a fit solves, how far down it must go, and why it stops."""

from collections.abc import Sequence

import numpy as np

from .._core import threads
from .._core.types import Floats
from .._inputs import Settings
from .._solver import DataProblem, Null, Problem, Solution
from .._validation import SATURATED, training_loss
from .stop import Stop

FIRST_RATIO = 0.01  # where a grid ends unless there is reason to go on; glmnet's, for wide data
_DEEPEST = 1e-20  # ridge starts higher the larger the units of y, so it can need this much
_FEWEST_STEPS = 4  # in a decade below the first grid


class LambdaGrid:
    """The lambdas of one fit. It reads the fit's growing list of ``solutions``, and never changes it.

    ``at_saturation`` is the reason to give when nearly all of the deviance is explained.

    Attributes
    ----------
    stop
        Why no more lambdas are fitted, or None if nothing has cut the grid short.
    """

    def __init__(
        self, problem: Problem, null: Null, settings: Settings, solutions: Sequence[Solution], at_saturation: Stop
    ) -> None:
        self.stop: Stop | None = None
        self._problem = problem
        self._null = null
        self._settings = settings
        self._solutions = solutions
        self._at_saturation = at_saturation
        self._saturation = SATURATED

    @property
    def fitted(self) -> Floats:
        """The lambdas that have been solved so far."""
        return np.array([solution.point.lam for solution in self._solutions])

    @property
    def may_diverge(self) -> bool:
        """Whether a saturated fit has no finite optimum."""
        return self._at_saturation is not Stop.SATURATED

    @property
    def is_open(self) -> bool:
        """Whether the settings leave the depth to the data."""
        ratio = self._settings.min_ratio
        return ratio == "auto" or (ratio is None and not self._problem.penalty_terms.selects)

    @property
    def can_go_deeper(self) -> bool:
        """Whether the grid is automatic, and nothing keeps it from going on. Some lambda must have been solved."""
        return self._settings.lambdas is None and self._settings.n_lambdas > 1 and self.obstacle() is None

    @property
    def explains_nearly_all(self) -> bool:
        """Whether the last solution leaves next to none of the deviance."""
        return self._solutions[-1].point.loss < (1 - SATURATED) * self._null.intercept_loss

    @property
    def saturated_loss(self) -> float:
        """The loss below which a walk ends early. Given lambdas are all fitted, so for them it is minus infinity."""
        if self._settings.lambdas is None and self._null.top > 0:
            return (1 - self._saturation) * self._null.intercept_loss
        return -np.inf

    def first(self) -> Floats:
        """Return the lambdas that the settings ask for, or the first of them if the depth is left open."""
        settings = self._settings
        if settings.lambdas is not None:
            return settings.lambdas
        ratio = settings.min_ratio if isinstance(settings.min_ratio, float) else FIRST_RATIO
        return self._null.grid(settings.n_lambdas, ratio)

    def deeper(self) -> Floats:
        """Return the next decade, or half of one at first, in steps three times as long as those of the first grid."""
        last = self._solutions[-1].point.lam
        decades = 0.5 if last > 0.5 * FIRST_RATIO * self._null.top else 1.0
        per_decade = max((self._settings.n_lambdas - 1) / 6, _FEWEST_STEPS)  # the first grid spans two decades
        count = int(np.ceil(decades * per_decade))
        return last * 10 ** (-decades * np.arange(1, count + 1) / count)

    def observe(self, batch: list[Solution], is_full: bool, n_wanted: int) -> None:
        """Note whether the batch that was just solved has ended a walk which was to reach ``n_wanted`` solutions."""
        if is_full:
            self.stop = Stop.TOO_MANY_ACTIVE
        elif batch and batch[-1].point.loss < self.saturated_loss and len(self._solutions) < n_wanted:
            self.stop = self._at_saturation

    def obstacle(self) -> Stop | None:
        """Return why an automatic grid cannot go on below its last solution, or None if it can."""
        if self.stop is not None:
            return self.stop
        last = self._solutions[-1]
        null = self._null
        if null.top == 0 or last.point.lam <= _DEEPEST * null.top:
            return Stop.ALL_FITTED
        if 0 <= last.point.loss < (1 - self._saturation) * null.intercept_loss:
            return self._at_saturation
        if not last.kkt <= self._settings.tol:
            return Stop.UNCERTIFIED
        return None

    def describe(self, stop: Stop) -> str:
        """Return a reason for stopping in words, with this grid's limits."""
        return stop.describe(self._saturation, self._settings.max_active)

    def saturate_at(self, share: float) -> None:
        """Let an automatic grid go on until this share of the deviance is explained, if it has an optimum there."""
        if self.may_diverge:
            return
        if share > self._saturation and self.stop is Stop.SATURATED:
            self.stop = None
        self._saturation = share

    def has_levelled_off(self) -> bool:
        """Return whether the last decade removed next to none of the loss."""
        losses = np.array([solution.point.loss for solution in self._solutions])
        return training_loss.has_levelled_off(self.fitted, losses, self._problem.knows_deviance)

    def holds_back(self, n_rows: float = np.inf) -> bool:
        """Return whether some group is still correlated with the residual, by more than chance in ``n_rows`` rows.

        This takes a pass over X.
        """
        with threads.solving(self._settings.n_threads):
            norms, variance = self._last_gradient()
        problem = self._problem
        groups = self._problem.groups
        counted = (problem.term_spreads > 0) & (groups.weights > 0)
        if problem.constraints is not None:  # a gradient against a bound is no promise
            x = self._solutions[-1].point.x
            is_active = np.isin(np.arange(len(norms)), problem.terms[np.flatnonzero(x[groups.K :])])
            counted &= ~(is_active & (problem.constraints.counts > 0))
        sizes = groups.for_terms(groups.sizes)[counted]
        gains = sizes * (norms[counted] / problem.term_spreads[counted]) ** 2
        return training_loss.is_any_held_back(gains, sizes, variance, len(norms), n_rows)

    def _last_gradient(self) -> tuple[Floats, float]:
        """Return each term's gradient norm at the last solution, and the variance of the residuals there."""
        problem = self._problem
        point = self._solutions[-1].point
        if isinstance(problem, DataProblem):
            residuals = problem.residuals([point])
            return problem.gradient_norms([point], residuals)[0][0], ((residuals * problem.whitener) ** 2).sum()
        variance = 2 * point.loss if problem.knows_deviance else problem.spread**2
        return problem.gradient_norms([point])[0][0], variance
