"""Runs the path loop for a front end, and converts between the caller's units and the solver's."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks, threads
from .._core.errors import ConvergenceWarning
from .._core.progress import Progress
from .._core.types import Floats, Indices
from .._solver.path import PathLoop, Solution
from .._solver.problem import DataProblem, GramProblem, Point, Problem
from .._solver.screening import RULES
from ..families import Gaussian
from ..families._cox import Baseline
from ..families._response import Response
from .path import Path

_SATURATED = 0.999  # share of deviance explained at which an automatic grid stops

_warns = ContextVar("sparsekit_warns", default=True)


@contextmanager
def unreported() -> Iterator[None]:
    """For a caller that itself reports the fits that did not converge. Unlike a warning filter, it is thread-safe."""
    token = _warns.set(False)
    try:
        yield
    finally:
        _warns.reset(token)


@dataclass
class Settings:
    """The arguments that say how to walk the path, checked."""

    lambdas: Any
    n_lambdas: int
    min_ratio: float
    tol: float
    max_iter: int
    screen: str | None
    warm_start: Path | None
    progress: bool | None
    n_threads: int | None

    def __post_init__(self) -> None:
        if self.lambdas is not None:
            lambdas = checks.floats("lambdas", self.lambdas)
            if lambdas.ndim > 1 or lambdas.size == 0:
                raise ValueError(f"lambdas must be a number or a sequence of them, but has shape {lambdas.shape}")
            checks.reject("lambdas", lambdas, lambdas < 0, "not be negative")
            self.lambdas = -np.sort(-lambdas.ravel())
        self.n_lambdas = checks.integer("n_lambdas", self.n_lambdas, 1)
        if self.lambdas is not None:
            self.n_lambdas = len(self.lambdas)
        checks.fits_in_memory(f"a path with n_lambdas={self.n_lambdas}", 500.0 * self.n_lambdas, "ask for fewer")
        self.min_ratio = checks.number("min_ratio", self.min_ratio, 0, 1, strict=True)
        self.tol = checks.number("tol", self.tol, strict=True)
        self.max_iter = min(checks.integer("max_iter", self.max_iter, 1), 2**31 - 1)
        checks.choice("screen", self.screen, RULES)
        if self.n_threads is not None:
            checks.integer("n_threads", self.n_threads, 1)
        if self.progress is not None:
            checks.flag("progress", self.progress)
        if not (self.warm_start is None or isinstance(self.warm_start, Path)):
            raise TypeError(f"warm_start must be a Path, not {type(self.warm_start).__name__}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        return cls(*(arguments[name] for name in cls.__annotations__))

    def check_warm_start(self, shape: tuple[int, ...]) -> None:
        if self.warm_start is not None and self.warm_start._shape != shape:
            raise ValueError(f"warm_start has coefficients of shape {self.warm_start._shape}, but this fit has {shape}")


class Observations(NamedTuple):
    """What is known of the rows, besides X. Summary statistics have none."""

    response: Response
    weights: Floats
    offset: Floats


@dataclass
class Fit:
    """A path in the making: `run` fits all of it, or `extend` fits some at a time.

    ``start`` is the intercept folded into its offset.
    """

    problem: Problem
    shape: tuple[int, ...]
    start: Floats
    settings: Settings
    observations: Observations | None

    def __post_init__(self) -> None:
        response = None if self.observations is None else self.observations.response
        self.family, self.classes = (Gaussian(), None) if response is None else (response.family, response.classes)
        self.has_own_loss = response is not None and response.has_own_loss
        self.sums_to_zero = response is not None and response.sums_to_zero
        self.loop = PathLoop(self.problem, self.settings.tol, self.settings.max_iter, self.settings.screen)
        self.solutions: list[Solution] = []
        self.stop_reason: str | None = None  # why no more lambdas are fitted

    def grid(self) -> Floats:
        """The lambdas that the settings ask for."""
        given = self.settings.lambdas
        return self.loop.null.grid(self.settings.n_lambdas, self.settings.min_ratio) if given is None else given

    def run(self) -> Path:
        with Progress(self.settings.progress) as progress:
            self.extend(self.grid(), progress)
        path = self.path()
        self.warn(path, stacklevel=4)
        return path

    def extend(self, lambdas: Floats, progress: Progress | None = None) -> None:
        """Fit decreasing lambdas below those that are done. An automatic grid may stop early."""
        null, wanted = self.loop.null, len(self.solutions) + len(lambdas)
        low_enough = (1 - _SATURATED) * null.value if self.settings.lambdas is None and null.top > 0 else -np.inf
        warm_start = None if self.settings.warm_start is None else self._warm_start
        try:
            with threads.solving(self.settings.n_threads):
                for batch in self.loop.walk(lambdas, low_enough, warm_start):
                    self.solutions += batch
                    fitted = len(self.solutions)
                    if batch and batch[-1].point.value < low_enough and fitted < wanted:
                        self.stop_reason = f"{_SATURATED:.1%} of the deviance is explained"
                    if progress is not None:
                        progress.update(1 if self.stop_reason else fitted / wanted, f"{fitted} of {wanted} lambdas")
        except MemoryError as error:
            partial = MemoryError(f"{error}. The {len(self.solutions)} lambdas fitted are in this error's `path`")
            partial.path = self.path(stop_reason="out of memory")  # type: ignore[attr-defined]
            raise partial from None
        if self.has_own_loss and not all(np.isfinite(solution.point.value) for solution in self.solutions):
            raise ValueError(f"{type(self.family).__name__}.loss() must be finite at a solution, but was not")

    def path(self, rows: slice = slice(None), stop_reason: str | None = None) -> Path:
        """Some of the solutions so far, or all, in the caller's units."""
        with threads.solving(self.settings.n_threads):
            return self._report(self.solutions[rows], stop_reason or self.stop_reason or "all lambdas fitted")

    def warn(self, path: Path, stacklevel: int) -> None:
        if _warns.get() and not path.converged.all():
            worst, settings = np.argmax(path.kkt), self.settings
            warnings.warn(
                f"{np.count_nonzero(~path.converged)} of {len(path.lambdas)} fits did not converge: the KKT violation "
                f"is {path.kkt[worst]:.2e} at lambda {path.lambdas[worst]:.4g}, and tol is {settings.tol:g}. "
                + self._advice(path.n_iter[worst] >= settings.max_iter),
                ConvergenceWarning,
                stacklevel=stacklevel,
            )

    def _advice(self, capped: bool) -> str:
        advice = "Raise max_iter." if capped else "Rounding allows no more: raise tol or lambda, or standardize."
        if isinstance(self.problem, GramProblem):
            return (
                f"{advice} There may be no minimum if gram is not positive semidefinite, or xty is outside its range."
            )
        if self.has_own_loss:
            return f"{advice} Check too that {type(self.family).__name__}'s gradient and hessian are those of its loss."
        return advice

    def _warm_start(self, lambdas: Floats) -> tuple[Indices, Floats, Floats]:
        """The warm start's nearest solutions, in the solver's units."""
        warm, K = self.settings.warm_start, len(self.start)
        assert warm is not None
        rows = np.abs(warm.lambdas - lambdas[:, None]).argmin(axis=1)
        block = warm.coef_sparse[rows]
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

    def _report(self, found: list[Solution], stop_reason: str) -> Path:
        problem, groups, K = self.problem, self.problem.groups, len(self.start)
        constraints, null, points = problem.constraints, self.loop.null, [solution.point for solution in found]
        lambdas = np.array([point.lam for point in points])
        solutions = np.zeros((len(lambdas), K + len(problem.coefficients)))
        for row, point in zip(solutions, points, strict=True):
            row[: len(point.x)] = point.x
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
            for rows, free in ((lambdas > 0, loose & (groups.weights[terms] == 0)), (lambdas == 0, loose)):
                block = values[np.ix_(rows, free)]
                if block.size:
                    means = block.reshape(len(block), -1, K).mean(axis=2)
                    values[np.ix_(rows, free)] = block - means.repeat(K, axis=1)
        shifts = self._shifts(values, coefficients)
        intercept = (self.start + solutions[:, :K] - shifts) * problem.intercept
        if self.sums_to_zero:
            intercept -= intercept.mean(axis=1, keepdims=True)
        stored = values != 0
        starts = np.concatenate([[0], stored.sum(axis=1).cumsum()])
        sparse = (values[stored], np.broadcast_to(coefficients, values.shape)[stored], starts)
        coefs = sp.csr_array(sparse, shape=(len(lambdas), self.shape[0] * K))
        losses, kkt = np.array([point.value for point in points]), np.array([solution.kkt for solution in found])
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
            n_iter=np.array([solution.sweeps for solution in found], np.intp),
            n_screened=np.array([solution.n_screened for solution in found], np.intp),
            n_passes=problem.passes,
            multipliers=constraints and constraints.multipliers([point.multipliers for point in points]),
            feature_names=problem.matrix.feature_names,
            classes=self.classes,
            _null_above=null.point.lam,
            _baseline=self._baseline(points, shifts),
            _layout=problem.matrix.layout,
        )

    def _baseline(self, points: list[Point], shifts: Floats) -> Baseline | None:
        if self.observations is None or not isinstance(self.problem, DataProblem):
            return None
        predictors = (eta + shift for eta, shift in zip(self.problem.predictors(points), shifts, strict=True))
        return self.observations.response.baseline(self.observations.weights, predictors)
