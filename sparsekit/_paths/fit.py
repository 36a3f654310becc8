"""Runs the path loop for a front end, and decides how far."""

import numpy as np

from .._core.display.progress import Progress
from .._core.errors import unreported as unreported
from .._core.types import Floats, Indices
from . import depth, diagnosis
from .diagnosis import SATURATED, UNBOUNDED
from .path import Path
from .report import Reporter
from .settings import Settings as Settings

UNCERTIFIED = "smaller lambdas did not converge"


class Fit(Reporter):
    """A path in the making: `run` or `complete` fits all of it, or `extend` fits some at a time."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self.stop_reason: str | None = None  # why no more lambdas are fitted
        self._saturation = SATURATED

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
        diagnosis.warn_of_separation(self, path)
        return path

    def complete(self) -> Path:
        """Fit the whole grid, without a warning."""
        with self.solving():
            if not self.walk():
                return self.path()
            count = self.settings.n_lambdas
            failed = ~self.bare(self.solutions).converged[count:]
            reason = UNCERTIFIED if failed.any() else self.reason("the deviance has levelled off")
            return self.path(depth.thinned(self.lambdas[: count + np.argmax([*failed, True])], count), reason)

    def walk(self, highest: float = np.inf) -> bool:
        """Solve the grid from ``highest``, as deep as ``min_ratio`` says. Returns whether that was left to the data."""
        settings, grid = self.settings, self.grid()
        with Progress(settings.progress) as progress:
            self.extend(grid[np.count_nonzero(grid[:-1] > highest) :], progress)
            is_open = settings.min_ratio == "auto" or (settings.min_ratio is None and not self.problem.penalty.selects)
            if not (is_open and self.solutions and self.can_go_deeper):
                return False
            while self.can_go_deeper and (not self.has_levelled() or self.holds_back()):
                self.extend(self.deeper(), progress)
        return True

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
        with self.solving():
            return depth.holds_back(self.problem, self.solutions[-1].point, n_rows)

    @property
    def explains_nearly_all(self) -> bool:
        return diagnosis.explains_nearly_all(self)

    def saturate_at(self, share: float) -> None:
        """Let an automatic grid go on until this share of the deviance is explained, if it has an optimum there."""
        if diagnosis.may_diverge(self):
            return
        if share > self._saturation and self.stop_reason == self._saturated_reason:
            self.stop_reason = None
        self._saturation = share

    @property
    def _saturated_reason(self) -> str:
        reason = f"{100 * self._saturation:g}% of the deviance is explained"
        cause = "the fit is saturated" if self.classes is None else "the classes are separated"
        return f"{reason}: {cause}, so {UNBOUNDED}" if diagnosis.may_diverge(self) else reason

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
            with self.solving():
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
        found = self.solutions[rows] if isinstance(rows, slice) else [self.solutions[row] for row in rows]
        return self.report(found, stop_reason or self.stop_reason or "all lambdas fitted")

    def warn(self, path: Path) -> None:
        diagnosis.warn_of_convergence(self, path)
