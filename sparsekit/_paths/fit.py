"""A path in the making."""

from functools import partial

import numpy as np

from .._core import threads
from .._core.display.progress import Progress
from .._core.errors import ConvergenceWarning, warn
from .._core.types import Floats, Indices
from .._inputs import Coefficients
from .._solver import PathLoop, Solution
from .._validation import thinned
from .diagnosis import Diagnosis
from .grid import LambdaGrid
from .path import Path
from .posed import Posed
from .report import Reporter
from .stop import Stop

_VECTORS = 20  # about how many a fit holds for each row and column


class Fit:
    """Solves a posed problem from its null model down: all at once by `run`, or some lambdas at a time by `extend`.

    Attributes
    ----------
    posed, settings
        The problem, and how to walk its path.
    null
        The fit with no penalised term, which is found at once.
    solutions
        Those found so far, in the solver's units and in decreasing order of lambda.
    grid, reporter, diagnosis
        They choose the lambdas, turn solutions into a `Path`, and explain a failure.
    """

    def __init__(self, posed: Posed) -> None:
        self.posed = posed
        self.settings = settings = posed.settings
        self._loop = PathLoop(posed.problem, settings.tol, settings.max_iter, settings.screen)
        self.null = self._loop.null
        self.solutions: list[Solution] = []
        self.grid = LambdaGrid(posed.problem, self.null, settings, self.solutions, _at_saturation(posed))
        self.reporter = Reporter(posed, self.null)
        self.diagnosis = Diagnosis(posed, self.grid, self.solutions)

    def run(self) -> Path:
        """Fit the whole grid, and warn of anything in the path that cannot be trusted."""
        path, stop = self._complete()
        self.diagnosis.warn_of_convergence(path)
        if stop not in (Stop.UNBOUNDED_FIT, Stop.SEPARATED) and (cause := self.diagnosis.separation(path)):
            path.stop_reason += f"; {cause}"
            warn("separation", self.diagnosis.advice_on_separation(cause), ConvergenceWarning)
        return path

    def complete(self) -> Path:
        """Fit the whole grid, without a warning."""
        return self._complete()[0]

    def walk(self, highest: float = np.inf) -> bool:
        """Solve the grid from ``highest`` down. Return whether the data, and not the settings, decided its depth."""
        grid = self.grid
        lambdas = grid.first()
        with Progress(self.settings.progress) as progress:
            self.extend(lambdas[np.count_nonzero(lambdas[:-1] > highest) :], progress)
            if not (grid.is_open and self.solutions and grid.can_go_deeper):
                return False
            while grid.can_go_deeper and (not grid.has_levelled_off() or grid.holds_back()):
                self.extend(grid.deeper(), progress)
        return True

    def extend(self, lambdas: Floats, progress: Progress | None = None, start: Coefficients | None = None) -> None:
        """Fit decreasing lambdas below those that are done. An automatic grid may stop early.

        They begin from the nearest fits in ``start``, or in the settings' warm start, if there is either.
        """
        n_wanted = len(self.solutions) + len(lambdas)
        start = start or self.settings.warm_start
        guess = None if start is None else partial(self.posed.units.to_solver, start)
        try:
            with threads.solving(self.settings.n_threads):
                for batch in self._loop.walk(lambdas, self.grid.saturated_loss, guess, self.settings.max_active):
                    self.solutions.extend(batch)
                    self.grid.observe(batch, self._loop.is_full, n_wanted)
                    if progress is not None:
                        done = len(self.solutions)
                        progress.update(1 if self.grid.stop else done / n_wanted, f"{done} of {n_wanted} lambdas")
        except MemoryError as error:
            raise self._with_partial_path(error) from None
        self._check_own_loss()

    def path(self, rows: slice | Indices = slice(None), stop: Stop | None = None) -> Path:
        """Return some of the solutions so far, or all, in the caller's units."""
        found = self.solutions[rows] if isinstance(rows, slice) else [self.solutions[row] for row in rows]
        with threads.solving(self.settings.n_threads):
            return self.reporter.full_path(found, self.grid.describe(stop or self.grid.stop or Stop.ALL_FITTED))

    def blend(self, path: Path, share: float) -> Path:
        """Return that share of a path of this fit, plus the rest of its relaxed path."""
        return self.reporter.blend(path, self.solutions, share)

    def certificates(self) -> Floats:
        """Return the certificate of each solution so far, as a path would report it."""
        return self.reporter.plain_path(self.solutions).kkt

    def last_active_groups(self) -> Indices:
        """Return the groups that are not zero in the last solution."""
        problem = self.posed.problem
        terms = problem.terms[np.flatnonzero(self.solutions[-1].point.x[problem.groups.K :])]
        return np.unique(problem.groups.group_of(terms))

    @property
    def n_bytes(self) -> float:
        """Roughly the memory that the fit holds, besides X."""
        problem = self.posed.problem
        n, p = problem.matrix.shape
        width = problem.ws.n_coefs
        model_and_solutions = width * (2 * min(width, n) + len(self.solutions))
        return problem.store.copied_bytes + 8.0 * (_VECTORS * (n + p) * problem.groups.K + model_and_solutions)

    def _complete(self) -> tuple[Path, Stop | None]:
        with threads.solving(self.settings.n_threads):
            if not self.walk():
                return self.path(), self.grid.stop
            # The grid went on below its first lambdas. It is cut before any failure there, and thinned to their number.
            count = self.settings.n_lambdas
            failed = ~(self.certificates()[count:] <= self.settings.tol)
            if failed.any():
                stop = Stop.UNCERTIFIED
                end = count + int(np.argmax(failed))
            else:
                stop = self.grid.obstacle() or Stop.DEVIANCE_LEVEL
                end = len(self.solutions)
            return self.path(thinned(self.grid.fitted[:end], count), stop), stop

    def _with_partial_path(self, cause: MemoryError) -> MemoryError:
        error = MemoryError(f"{cause}. The {len(self.solutions)} lambdas fitted are in this error's `path`")
        with threads.solving(self.settings.n_threads):
            path = self.reporter.plain_path(self.solutions, Stop.OUT_OF_MEMORY.describe())
        error.path = path  # type: ignore[attr-defined]
        return error

    def _check_own_loss(self) -> None:
        response = self.posed.response
        if response is None or not response.has_own_loss:
            return
        if not all(np.isfinite(solution.point.loss) for solution in self.solutions):
            raise ValueError(f"{type(response.family).__name__}.loss() must be finite at a solution, but was not")


def _at_saturation(posed: Posed) -> Stop:
    """Return what it would mean if nearly all of the deviance were explained."""
    terms = posed.problem.penalty_terms
    response = posed.response
    stops_growing = not terms.is_convex and terms.l1_ratio == 1
    if not stops_growing or response is None or response.traits.is_least_squares:
        return Stop.SATURATED
    return Stop.UNBOUNDED_FIT if response.classes is None else Stop.SEPARATED
