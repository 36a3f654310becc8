"""Runs the path loop for a front end."""

from dataclasses import replace

import numpy as np

from .._core import threads
from .._core.errors import ConvergenceWarning, warn
from .._core.errors import unreported as unreported
from .._core.progress import Progress
from .._core.types import Floats, Indices
from .._solver.path import Solution
from .._solver.problem import GramProblem, widen
from .._solver.refit import Refits, drifts
from ..families import Gaussian, MultiGaussian
from ..penalties import GroupLasso
from . import depth
from .path import Path, blend, log_jumps
from .report import Reporter
from .settings import Settings as Settings

_SATURATED = 0.999  # share of deviance explained at which an automatic grid stops
UNCERTIFIED = "smaller lambdas did not converge"
_UNBOUNDED = "coefficients that the penalty has stopped shrinking have no finite optimum"


class Fit(Reporter):
    """A path in the making: `run` or `complete` fits all of it, or `extend` fits some at a time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.solutions: list[Solution] = []
        self.stop_reason: str | None = None  # why no more lambdas are fitted
        self._saturation = _SATURATED
        self._refit = Refits(self.problem, self.settings.tol, self.settings.max_iter)
        terms, is_quadratic = self.problem.penalty, isinstance(self.family, Gaussian | MultiGaussian)
        self._may_diverge = not (terms.is_convex or is_quadratic) and terms.l1_ratio == 1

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
        self._warn_of_separation(path)
        return path

    def _warn_of_separation(self, path: Path) -> None:
        """Unless that is what stopped the grid, and the path says so already."""
        if not self._may_diverge or self.observations is None or _UNBOUNDED in path.stop_reason:
            return
        last = next(solution for solution in self.solutions[::-1] if solution.point.lam == path.lambdas[-1])
        with threads.solving(self.settings.n_threads):
            saturated = self.classes is not None and path.deviance_explained[-1] > _SATURATED
            if not (saturated or drifts(self.problem, last, self.observations.weights, self.sums_to_zero)):
                return
        cause = f"{'the classes' if saturated else 'some rows'} are separated at lambda {last.point.lam:.4g}"
        path.stop_reason += f"; {cause}"
        advice = "Raise lambda or gamma, or set l1_ratio below 1"
        warn("separation", f"{cause}, so {_UNBOUNDED}, and their size is arbitrary. {advice}", ConvergenceWarning)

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
        """Let an automatic grid go on until this share of the deviance is explained, if it has an optimum there."""
        if self._may_diverge:
            return
        if share > self._saturation and self.stop_reason == self._saturated_reason:
            self.stop_reason = None
        self._saturation = share

    @property
    def _saturated_reason(self) -> str:
        reason = f"{100 * self._saturation:g}% of the deviance is explained"
        cause = "the fit is saturated" if self.classes is None else "the classes are separated"
        return f"{reason}: {cause}, so {_UNBOUNDED}" if self._may_diverge else reason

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
        most_active = self.settings.max_active
        try:
            with threads.solving(self.settings.n_threads):
                for batch in self.loop.walk(lambdas, low_enough, warm_start, most_active):
                    self.solutions += batch
                    fitted = len(self.solutions)
                    if self.loop.is_full:
                        self.stop_reason = f"more than max_active={most_active} groups would be active"
                    elif batch and batch[-1].point.value < low_enough and fitted < wanted:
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
            path = self._report(found, stop_reason or self.stop_reason or "all lambdas fitted")
            if self.settings.relax and path.stop_reason != "out of memory":
                path.relaxed = self._relaxed(path, found)
        return path

    def _relaxed(self, path: Path, found: list[Solution]) -> Path:
        refits = self._report([self._refit(solution.point) for solution in found], "all lambdas refitted", True)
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
        with threads.solving(self.settings.n_threads):
            return blend(path, share, log_jumps(self._report(mixed, path.stop_reason)))

    def warn(self, path: Path, stacklevel: int | None = None) -> None:
        if not path.converged.all():
            solved = all(solution.kkt <= self.settings.tol for solution in self.solutions)
            warn("rounding" if solved else "convergence", self.complaint(path), ConvergenceWarning, stacklevel)
        elif path.relaxed is not None and not path.relaxed.converged.all():
            advice = "A refit may have no finite optimum once it has nearly as many columns as rows: set max_active."
            message = f"in the relaxed path, {self.complaint(path.relaxed)} {advice}"
            warn("convergence", message, ConvergenceWarning, stacklevel)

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
        if self._may_diverge and self.explains_nearly_all:
            return f"The fit is saturated, so {_UNBOUNDED}: raise lambda or gamma, or set l1_ratio below 1."
        if self.has_own_loss:
            return f"{advice} Check too that {type(self.family).__name__}'s gradient and hessian are those of its loss."
        return advice
