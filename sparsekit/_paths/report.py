"""Converts solutions between the solver's units and the caller's."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from .._core import threads
from .._core.types import Floats, Indices, Mask
from .._solver.path import PathLoop, Solution
from .._solver.problem import DataProblem, Point, Problem, widen
from .._solver.refit import Refits
from ..families import Cox, Gaussian, MultiGaussian
from ..families._base import by_response
from ..families._cox import Baseline
from ..penalties import GroupLasso
from ..penalties._base import Penalty
from . import rounding
from .criteria.freedom import Divergence, Support, is_lasso
from .criteria.observations import Observations
from .criteria.record import Pending
from .levels.flat import FlatDirections
from .orthonormal import Basis, convert
from .path import Path, blend, log_jumps
from .path_file import REFITTED
from .settings import Settings


@dataclass
class Reporter:
    """A problem and its path loop, with what it takes to put their solutions in the caller's terms.

    ``start`` is the intercept folded into its offset. With a ``basis``, the problem's columns are not the caller's.
    """

    problem: Problem
    shape: tuple[int, ...]
    start: Floats
    settings: Settings
    observations: Observations | None
    penalty: Penalty
    standardize: bool | str = False
    basis: Basis | None = None
    flat: FlatDirections | None = None  # None if the model has no constant for a factor to share
    keeps_criteria: bool = True

    def __post_init__(self) -> None:
        response = None if self.observations is None else self.observations.response
        self.family, self.classes = (Gaussian(), None) if response is None else (response.family, response.classes)
        self.has_own_loss = response is not None and response.has_own_loss
        self.sums_to_zero = response is not None and response.traits.sums_to_zero
        self.loop = PathLoop(self.problem, self.settings.tol, self.settings.max_iter, self.settings.screen)
        self.solutions: list[Solution] = []
        self._is_solving = False
        self._refit = Refits(self.problem, self.settings.tol, self.settings.max_iter)

    def solving(self) -> AbstractContextManager[None]:
        """The solver's threads. Asking BLAS for its count is a share of a small fit, so inner blocks do not."""
        return nullcontext() if self._is_solving else self._outermost_solving()

    @contextmanager
    def _outermost_solving(self) -> Iterator[None]:
        with threads.solving(self.settings.n_threads):
            self._is_solving = True
            try:
                yield
            finally:
                self._is_solving = False

    def _warm_start(self, lambdas: Floats) -> tuple[Indices, Floats, Floats]:
        """The warm start's nearest solutions, in the solver's units."""
        warm, K = self.settings.warm_start, len(self.start)
        assert warm is not None
        rows = np.abs(warm.lambdas - lambdas[:, None]).argmin(axis=1)
        block = warm.coef_sparse[rows] if self.basis is None else convert(warm.coef_sparse[rows], self.basis.backward)
        coefficients = np.unique(block.indices).astype(np.intp)
        values, columns = block[:, coefficients].toarray(), coefficients // K
        intercepts = warm.intercept[rows].reshape(len(rows), K) - self.start + self._shifts(values, coefficients)
        scaling = self.problem.scaling.take(columns)
        solver_values = values * (scaling.factors != 0) / scaling.units
        return coefficients, solver_values, intercepts * self.problem.intercept

    def _shifts(self, values: Floats, coefficients: Indices) -> Floats:
        """What centring the columns takes out of the linear predictor, for coefficients in the caller's units."""
        K = len(self.start)
        centres = self.problem.scaling.centres[coefficients // K]
        if K == 1:
            return np.einsum("ij,j->i", values, centres)[:, None]
        terms = values * centres
        return np.stack([terms[:, coefficients % K == k].sum(axis=1) for k in range(K)], axis=1)

    def report(self, found: list[Solution], stop_reason: str) -> Path:
        with self.solving():
            if stop_reason == "out of memory":
                return self.bare(found, stop_reason)
            path = self._with_criteria(found, stop_reason, False)
            if self.settings.relax:
                path = replace(path, relaxed=self._relaxed(path, found))
        return path

    def _relaxed(self, path: Path, found: list[Solution]) -> Path:
        refits = self._with_criteria([self._refit(solution.point) for solution in found], REFITTED, True)
        if saturated := np.count_nonzero(refits.deviance_explained > 1 - 1e-6):
            cause = "the response is fitted exactly" if self.classes is None else "the classes are separated"
            refits.stop_reason += f"; at {saturated} of them {cause}, and other coefficients may do as well"
        zeros = np.zeros(len(self.problem.groups.sizes))
        return replace(refits, lambdas=path.lambdas, multipliers=None, penalty=GroupLasso(), group_weights=zeros)

    def blend(self, path: Path, share: float) -> Path:
        """That share of a path of this fit, and the rest of its relaxed path."""
        if path.relaxed is None or share in (0, 1) or log_jumps(path) is None:
            return blend(path, share)
        known, size, mixed = {each.point.lam: each for each in self.solutions}, self.problem.ws.n_coefs, []
        for solution in map(known.__getitem__, path.lambdas):
            x = share * widen(solution.point.x, size) + (1 - share) * widen(self._refit(solution.point).point.x, size)
            mixed.append(solution._replace(point=solution.point._replace(x=x)))
        with self.solving():
            return blend(path, share, log_jumps(self.bare(mixed)))

    def _with_criteria(self, found: list[Solution], stop_reason: str, refitted: bool) -> Path:
        path, problem, points = self.bare(found, stop_reason, refitted), self.problem, [each.point for each in found]
        if not (self.keeps_criteria and found):
            return path
        freedom: Support | Divergence
        if is_lasso(problem) and (refitted or points[-1].lam > 0):
            freedom = Support(path.coef_sparse, problem.intercept, self._detached)
        else:
            source = problem.matrix if self.basis is None else self.basis.original
            freedom = Divergence(problem, points, source, self._detached, self.start)
        path._criteria = Pending(freedom, [point.value for point in points], self._detached, self.settings.n_threads)
        return path

    @cached_property
    def _detached(self) -> Observations | None:
        return None if self.observations is None else self.observations.detached()

    def bare(self, found: list[Solution], stop_reason: str = "", refitted: bool = False) -> Path:
        """A path with neither refits nor criteria."""
        problem, groups, K = self.problem, self.problem.groups, len(self.start)
        constraints, null = problem.constraints, self.loop.null
        points, certificates, sweeps, n_screened = map(list, zip(*found, strict=True)) if found else ([], [], [], [])
        lambdas, losses = np.array([point.lam for point in points]), np.array([point.value for point in points])
        solutions = problem.stack(points)
        used = np.argsort(problem.coefficients)
        coefficients, terms = problem.coefficients[used], problem.terms[used]
        scaling, loose = problem.scaling.take(coefficients // K), np.ones(len(terms), bool)
        if constraints is None:
            values = solutions.take(K + used, axis=1) * scaling.factors
        else:
            coupled, loose = constraints.coupled[terms // groups.split], constraints.counts[terms] == 0
            values = solutions.take(K + used, axis=1) * np.where(coupled, scaling.units, scaling.factors)
            constraints.tidy(values, coefficients)
        if self.sums_to_zero:  # coefficients that nothing else pins down are centred across responses
            free = values != 0 if refitted else (lambdas == 0)[:, None] | problem.penalty.unpenalized[terms]
            _centre(values, free & loose, coefficients, K)
        shifts = self._shifts(values, coefficients)
        intercept = (self.start + solutions[:, :K] - shifts) * problem.intercept
        if self.sums_to_zero:
            intercept -= intercept.mean(axis=1, keepdims=True)
        del solutions  # with a wide factor, each table of this size is much of a fit's memory
        coefs = _compressed(values, coefficients, self.shape[0] * K)
        scales = None if (problem.scaling.units == 1).all() else 1 / problem.scaling.units
        if self.basis is not None:
            coefs, scales = convert(coefs, self.basis.forward), self.basis.deviations
        kkt = np.array(certificates)
        exposed = problem.intercept and problem.penalty.selects and len(found) > 0
        if self.observations is not None and exposed and rounding.may_drift(problem, lambdas, self.settings.tol):
            # The noise of a loss that is not quadratic is 20 roundings of at least its curvature.
            curvature = 1 if isinstance(self.family, Gaussian | MultiGaussian) else problem.noise / np.spacing(16.0)
            sizes = curvature * np.abs(values) @ np.abs(scaling.centres)
            sums = partial(self._residual_sums, self.observations, coefficients, values, intercept)
            kkt = rounding.with_drift(problem, points, kkt, self.settings.tol, sizes, sums)
        if self.flat is not None and found:
            coefs, gains = self.flat.settle(coefs, lambdas, refitted)
            intercept += gains * problem.intercept
            shifts -= gains
        explained = np.zeros_like(losses) if null.value <= problem.noise**2 else 1 - losses / null.value
        return Path(
            family=self.family,
            lambdas=lambdas,
            coef_sparse=coefs,
            intercept=intercept.reshape(len(lambdas), *self.shape[1:]) + 0.0,
            kkt=kkt,
            converged=kkt <= self.settings.tol,
            deviance_explained=explained,
            stop_reason=stop_reason,
            groups=groups.labels[groups.codes],
            n_iter=np.array(sweeps, np.intp),
            n_screened=np.array(n_screened, np.intp),
            n_passes=problem.passes,
            multipliers=constraints and constraints.multipliers([point.multipliers for point in points]),
            feature_names=problem.matrix.feature_names,
            classes=self.classes,
            penalty=self.penalty,
            l1_ratio=problem.penalty.l1_ratio,
            group_weights=groups.weights[:: groups.split].copy(),
            standardize=self.standardize,
            _null_above=null.point.lam,
            _baseline=self._baseline(points, shifts),
            _layout=problem.matrix.layout,
            _scales=scales,
            _had_offset=self.observations is not None and bool(self.observations.offset.any()),
            _has_intercept=bool(problem.intercept),
            _from_gram=self.observations is None,
        )

    def _residual_sums(
        self, observations: Observations, coefficients: Indices, values: Floats, intercept: Floats, row: int
    ) -> Floats:
        """Minus the gradient in the intercepts, from one fit's numbers in the caller's units."""
        (response, weights, offset, _), K = observations, len(self.start)
        columns, places = np.unique(coefficients // K, return_inverse=True)
        table = np.zeros((len(columns), K))
        table[places, coefficients % K] = values[row]
        eta = (self.problem.matrix.combine(columns, table) + intercept[row]).T + by_response(offset)
        return response.loss(weights)(np.ascontiguousarray(eta))[1].sum(axis=-1)

    def _baseline(self, points: list[Point], shifts: Floats) -> Baseline | None:
        if self.observations is None or not (isinstance(self.family, Cox) and isinstance(self.problem, DataProblem)):
            return None
        predictors = (eta + shift for eta, shift in zip(self.problem.predictors(points), shifts, strict=True))
        return self.observations.response.baseline(self.observations.weights, predictors)


def _compressed(values: Floats, coefficients: Indices, width: int) -> sp.csr_array:
    """Return sparse rows of that width, from a table with a column for each of these sorted coefficients."""
    kept = values != 0
    starts = np.zeros(len(values) + 1, np.intp)
    kept.sum(axis=1).cumsum(out=starts[1:])
    indices = np.broadcast_to(coefficients, values.shape)[kept]
    return sp.csr_array((values[kept], indices, starts), shape=(len(values), width))


def _centre(values: Floats, free: Mask, coefficients: Indices, K: int) -> None:
    """Take out each column's mean over the responses, in the rows where all K of its sorted coefficients are free."""
    whole = np.bincount(coefficients // K)[coefficients // K] == K if free.any() else np.zeros(0, bool)
    if whole.any():
        block, movable = (part[:, whole].reshape(len(values), -1, K) for part in (values, free))
        block -= block.mean(axis=2, keepdims=True) * movable.all(axis=2, keepdims=True)
        values[:, whole] = block.reshape(len(values), -1)
