"""Runs the path loop for a front end, and converts between the caller's units and the solver's."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core import checks, threads
from .._core.errors import ConvergenceWarning, warn
from .._core.errors import unreported as unreported
from .._core.progress import Progress
from .._core.types import Floats, Indices
from .._solver.path import PathLoop, Solution
from .._solver.problem import DataProblem, GramProblem, Point, Problem
from .._solver.screening import RULES
from ..families import Gaussian, MultiGaussian
from ..families._base import by_response
from ..families._cox import Baseline
from ..families._response import Response
from . import depth, rounding
from .path import Path

_SATURATED = 0.999  # share of deviance explained at which an automatic grid stops
UNCERTIFIED = "smaller lambdas did not converge"


@dataclass
class Settings:
    """The arguments that say how to walk the path, checked."""

    lambdas: Any
    n_lambdas: int
    min_ratio: float | str | None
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
        if isinstance(self.min_ratio, str) and self.min_ratio != "auto":
            raise ValueError(f'min_ratio must be a number, "auto" or None, not {self.min_ratio!r}')
        if not isinstance(self.min_ratio, str | None):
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
    """A path in the making: `run` or `complete` fits all of it, or `extend` fits some at a time.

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
        self._saturation = _SATURATED

    @property
    def lambdas(self) -> Floats:
        """Those fitted so far."""
        return np.array([solution.point.lam for solution in self.solutions])

    def grid(self) -> Floats:
        """The lambdas that the settings ask for; the first of them, if the depth is left open."""
        given, ratio = self.settings.lambdas, self.settings.min_ratio
        ratio = ratio if isinstance(ratio, float) else depth.FIRST_RATIO
        return self.loop.null.grid(self.settings.n_lambdas, ratio) if given is None else given

    def run(self) -> Path:
        path = self.complete()
        self.warn(path)
        return path

    def complete(self) -> Path:
        """Fit the whole grid, as deep as ``min_ratio`` says, without a warning."""
        settings = self.settings
        with Progress(settings.progress) as progress:
            self.extend(self.grid(), progress)
            is_open = settings.min_ratio == "auto" or (settings.min_ratio is None and not self.problem.penalty.selects)
            if not (is_open and self.can_go_deeper):
                return self.path()
            while self.can_go_deeper and (not self.has_levelled() or self.holds_back()):
                self.extend(self.deeper(), progress)
        failed = ~self.path().converged[settings.n_lambdas :]
        lambdas = self.lambdas[: settings.n_lambdas + np.argmax([*failed, True])]
        reason = UNCERTIFIED if failed.any() else self.reason("the deviance has levelled off")
        return self.path(depth.thinned(lambdas, settings.n_lambdas), reason)

    @property
    def can_go_deeper(self) -> bool:
        return self.settings.lambdas is None and self.settings.n_lambdas > 1 and not self.reason("")

    def reason(self, otherwise: str) -> str:
        """Why an automatic grid cannot go on, if it cannot."""
        last, null = self.solutions[-1], self.loop.null
        obstacles = {
            "all lambdas fitted": null.top == 0 or last.point.lam <= depth.DEEPEST * null.top,
            self._saturated_reason: 0 <= last.point.value < (1 - self._saturation) * null.value,
            UNCERTIFIED: not last.kkt <= self.settings.tol,
        }
        return self.stop_reason or next((reason for reason, holds in obstacles.items() if holds), otherwise)

    def deeper(self) -> Floats:
        """The next lambdas of a grid that goes on."""
        return depth.next_lambdas(self.loop.null.top, self.solutions[-1].point.lam, self.settings.n_lambdas)

    def has_levelled(self) -> bool:
        losses = np.array([solution.point.value for solution in self.solutions])
        return depth.has_levelled(self.lambdas, losses, self.problem.knows_deviance)

    def holds_back(self, n_rows: float = np.inf) -> bool:
        """Whether the penalty still keeps a group from removing much of the loss. It takes a pass over X."""
        with threads.solving(self.settings.n_threads):
            return depth.holds_back(self.problem, self.solutions[-1].point, n_rows)

    @property
    def explains_nearly_all(self) -> bool:
        return self.solutions[-1].point.value < (1 - _SATURATED) * self.loop.null.value

    def saturate_at(self, share: float) -> None:
        """Let an automatic grid go on until this share of the deviance is explained."""
        if share > self._saturation and self.stop_reason == self._saturated_reason:
            self.stop_reason = None
        self._saturation = share

    @property
    def _saturated_reason(self) -> str:
        return f"{100 * self._saturation:g}% of the deviance is explained"

    @property
    def n_bytes(self) -> float:
        """Roughly what it holds, besides X."""
        (n, p), width = self.problem.matrix.shape, self.problem.ws.n_coefs
        vectors = 20 * (n + p) * len(self.start) + width * (2 * min(width, n) + len(self.solutions))
        return self.problem.store.claimed + 8.0 * vectors

    def resume(self, path: Path) -> None:
        """Go on from the last solution of a path that another fit of this problem made."""
        given, self.settings.warm_start = self.settings.warm_start, path
        self.extend(path.lambdas[-1:])
        self.settings.warm_start = given

    def extend(self, lambdas: Floats, progress: Progress | None = None) -> None:
        """Fit decreasing lambdas below those that are done. An automatic grid may stop early."""
        null, wanted = self.loop.null, len(self.solutions) + len(lambdas)
        low_enough = (1 - self._saturation) * null.value if self.settings.lambdas is None and null.top > 0 else -np.inf
        warm_start = None if self.settings.warm_start is None else self._warm_start
        try:
            with threads.solving(self.settings.n_threads):
                for batch in self.loop.walk(lambdas, low_enough, warm_start):
                    self.solutions += batch
                    fitted = len(self.solutions)
                    if batch and batch[-1].point.value < low_enough and fitted < wanted:
                        self.stop_reason = self._saturated_reason
                    if progress is not None:
                        progress.update(1 if self.stop_reason else fitted / wanted, f"{fitted} of {wanted} lambdas")
        except MemoryError as error:
            partial = MemoryError(f"{error}. The {len(self.solutions)} lambdas fitted are in this error's `path`")
            partial.path = self.path(stop_reason="out of memory")  # type: ignore[attr-defined]
            raise partial from None
        if self.has_own_loss and not all(np.isfinite(solution.point.value) for solution in self.solutions):
            raise ValueError(f"{type(self.family).__name__}.loss() must be finite at a solution, but was not")

    def path(self, rows: slice | Indices = slice(None), stop_reason: str | None = None) -> Path:
        """Some of the solutions so far, or all, in the caller's units."""
        with threads.solving(self.settings.n_threads):
            found = self.solutions[rows] if isinstance(rows, slice) else [self.solutions[row] for row in rows]
            return self._report(found, stop_reason or self.stop_reason or "all lambdas fitted")

    def warn(self, path: Path, stacklevel: int | None = None) -> None:
        if not path.converged.all():
            solved = all(solution.kkt <= self.settings.tol for solution in self.solutions)
            warn("rounding" if solved else "convergence", self.complaint(path), ConvergenceWarning, stacklevel)

    def complaint(self, path: Path) -> str:
        """What to tell the caller about a path that did not converge."""
        worst, settings = np.argmax(path.kkt), self.settings
        return (
            f"{np.count_nonzero(~path.converged)} of {len(path.lambdas)} fits did not converge: the KKT violation "
            f"is {path.kkt[worst]:.2e} at lambda {path.lambdas[worst]:.4g}, and tol is {settings.tol:g}. "
            + self.advice(path.n_iter[worst] >= settings.max_iter)
        )

    def advice(self, capped: bool) -> str:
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
        if self.observations is not None and problem.intercept and problem.penalty.selects:
            # The noise of a loss that is not quadratic is 20 roundings of at least its curvature.
            curvature = 1 if isinstance(self.family, Gaussian | MultiGaussian) else problem.noise / np.spacing(16.0)
            shifts = curvature * np.abs(values) @ np.abs(scaling.centres)
            sums = partial(self._residual_sums, self.observations, coefficients, values, intercept)
            kkt = rounding.with_drift(problem, lambdas, kkt, self.settings.tol, shifts, sums)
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
            _scales=None if (problem.scaling.units == 1).all() else 1 / problem.scaling.units,
            _had_offset=self.observations is not None and bool(self.observations.offset.any()),
        )

    def _residual_sums(
        self, observations: Observations, coefficients: Indices, values: Floats, intercept: Floats, row: int
    ) -> Floats:
        """Minus the gradient in the intercepts, from one fit's numbers in the caller's units."""
        (response, weights, offset), K = observations, len(self.start)
        columns, places = np.unique(coefficients // K, return_inverse=True)
        table = np.zeros((len(columns), K))
        table[places, coefficients % K] = values[row]
        eta = (self.problem.matrix.combine(columns, table) + intercept[row]).T + by_response(offset)
        return response.loss(weights)(np.ascontiguousarray(eta))[1].sum(axis=-1)

    def _baseline(self, points: list[Point], shifts: Floats) -> Baseline | None:
        if self.observations is None or not isinstance(self.problem, DataProblem):
            return None
        predictors = (eta + shift for eta, shift in zip(self.problem.predictors(points), shifts, strict=True))
        return self.observations.response.baseline(self.observations.weights, predictors)
