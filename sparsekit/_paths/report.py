"""Turns the solver's solutions into a `Path`."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._core import threads
from .._core.types import Floats
from .._solver import DataProblem, Null, Point, Refits, Solution, widen
from ..families import Gaussian
from ..families._internal import Baseline
from ..penalties import GroupLasso
from .criteria.freedom import Divergence, Support, is_lasso
from .criteria.observations import Observations
from .criteria.pending import Pending
from .path import Path, blend, log_jumps
from .posed import Posed
from .stop import Stop

_EXACT_FIT = 1 - 1e-6  # the share of the deviance that a refit explains when it interpolates


class Reporter:
    """Makes the paths of one posed problem, with their refits and criteria."""

    def __init__(self, posed: Posed, null: Null) -> None:
        self._posed = posed
        self._null = null
        self._refit = Refits(posed.problem, posed.settings.tol, posed.settings.max_iter)

    def full_path(self, found: list[Solution], stop_reason: str) -> Path:
        """Return some solutions as a path that has its criteria, and its refits if the settings ask for them."""
        path = self._with_criteria(found, stop_reason, refitted=False)
        if self._posed.settings.relax:
            return replace(path, relaxed=self._relaxed(path, found))
        return path

    def plain_path(self, found: list[Solution], stop_reason: str = "", refitted: bool = False) -> Path:
        """Return some solutions as a path with neither refits nor criteria."""
        posed = self._posed
        problem = posed.problem
        response = posed.response
        tol = posed.settings.tol
        groups = problem.groups
        points = [solution.point for solution in found]
        converted = posed.units.to_caller(points, np.array([solution.kkt for solution in found]), tol, refitted)
        multipliers = None
        if problem.constraints is not None:
            multipliers = problem.constraints.multipliers([point.multipliers for point in points])
        per_fit = () if response is None else response.eta_shape[1:]
        return Path(
            family=Gaussian() if response is None else response.family,
            lambdas=converted.lambdas,
            coef_sparse=converted.coef_sparse,
            intercept=converted.intercepts.reshape(len(points), *per_fit) + 0.0,  # which turns -0.0 into 0.0
            kkt=converted.kkt,
            converged=converted.kkt <= tol,
            deviance_explained=self._deviance_explained(points),
            stop_reason=stop_reason,
            groups=groups.labels[groups.codes],
            n_iter=np.array([solution.sweeps for solution in found], np.intp),
            n_screened=np.array([solution.n_screened for solution in found], np.intp),
            n_passes=problem.passes,
            multipliers=multipliers,
            feature_names=problem.matrix.feature_names,
            classes=None if response is None else response.classes,
            penalty=posed.objective.penalty,
            l1_ratio=problem.penalty_terms.l1_ratio,
            group_weights=groups.group_weights.copy(),
            standardize=posed.objective.standardize or False,
            _null_above=self._null.point.lam,
            _baseline=self._baseline(points, converted.shifts),
            _layout=problem.matrix.layout,
            _scales=posed.units.penalized_scales(),
            _had_offset=posed.observations is not None and bool(posed.observations.offset.any()),
            _has_intercept=bool(problem.intercept),
            _from_gram=response is None,
        )

    def blend(self, path: Path, solutions: list[Solution], share: float) -> Path:
        """Return that share of a path of some of these solutions, plus the rest of its relaxed path."""
        if path.relaxed is None or share in (0, 1) or log_jumps(path) is None:
            return blend(path, share)
        # A baseline hazard is not linear in the coefficients, so it is found from the blended ones.
        by_lambda = {solution.point.lam: solution for solution in solutions}
        size = self._posed.problem.ws.n_coefs
        blended = []
        for lam in path.lambdas:
            solution = by_lambda[lam]
            refit = self._refit(solution.point)
            x = share * widen(solution.point.x, size) + (1 - share) * widen(refit.point.x, size)
            blended.append(solution._replace(point=solution.point._replace(x=x)))
        with threads.solving(self._posed.settings.n_threads):
            return blend(path, share, log_jumps(self.plain_path(blended)))

    def _relaxed(self, path: Path, found: list[Solution]) -> Path:
        solutions = [self._refit(solution.point) for solution in found]
        refits = self._with_criteria(solutions, Stop.ALL_REFITTED.describe(), refitted=True)
        if n_exact := np.count_nonzero(refits.deviance_explained > _EXACT_FIT):
            cause = "the response is fitted exactly" if path.classes is None else "the classes are separated"
            refits.stop_reason += f"; at {n_exact} of them {cause}, and other coefficients may do as well"
        no_weights = np.zeros(len(self._posed.problem.groups.sizes))
        return replace(refits, lambdas=path.lambdas, multipliers=None, penalty=GroupLasso(), group_weights=no_weights)

    def _with_criteria(self, found: list[Solution], stop_reason: str, refitted: bool) -> Path:
        path = self.plain_path(found, stop_reason, refitted)
        if self._posed.is_only_scored or not found:
            return path
        problem = self._posed.problem
        units = self._posed.units
        freedom: Support | Divergence
        if is_lasso(problem) and (refitted or found[-1].point.lam > 0):
            freedom = Support(path.coef_sparse, problem.intercept, self._detached)
        else:
            points = [solution.point for solution in found]
            callers_X = problem.matrix if units.basis is None else units.basis.original
            freedom = Divergence(problem, points, callers_X, self._detached, units.first_intercept)
        losses = [solution.point.loss for solution in found]
        path._criteria = Pending(freedom, losses, self._detached, self._posed.settings.n_threads)
        return path

    @cached_property
    def _detached(self) -> Observations | None:
        """The observations for criteria that are worked out later, when the caller may have changed y."""
        observations = self._posed.observations
        return None if observations is None else observations.detached()

    def _deviance_explained(self, points: list[Point]) -> Floats:
        losses = np.array([point.loss for point in points])
        if self._null.intercept_loss <= self._posed.problem.noise**2:  # there was nothing to explain
            return np.zeros_like(losses)
        return 1 - losses / self._null.intercept_loss

    def _baseline(self, points: list[Point], shifts: Floats) -> Baseline | None:
        """Return the baseline hazard at each point, if the family has one and it is wanted."""
        problem = self._posed.problem
        observations = self._posed.observations
        if observations is None or self._posed.is_only_scored or not observations.response.traits.is_survival:
            return None
        assert isinstance(problem, DataProblem)
        predictors = (eta + shift for eta, shift in zip(problem.predictors(points), shifts, strict=True))
        return observations.response.baseline(observations.weights, predictors)
