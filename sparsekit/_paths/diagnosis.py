"""What to tell the caller about a path that cannot be trusted as it stands."""

from collections.abc import Sequence

import numpy as np

from .._core import threads
from .._core.errors import ConvergenceWarning, warn
from .._solver import Solution, drifts
from .._validation import SATURATED
from .grid import LambdaGrid
from .path import Path
from .posed import Posed
from .stop import UNBOUNDED

# These choose only the words of a warning, and were set by hand.
_UNEVEN = 1e4  # a ratio of the columns' spreads that costs a Hessian half of its digits
_NEAR_NOISE = 100  # a violation within this many rounding errors of the gradient cannot surely be removed
_CROWDED = 10  # with fewer rows than this for each coefficient, a refit may separate them


class Diagnosis:
    """Explains the failures of one fit. It reads the fit's growing list of ``solutions``, and never changes it."""

    def __init__(self, posed: Posed, grid: LambdaGrid, solutions: Sequence[Solution]) -> None:
        self._posed = posed
        self._settings = posed.settings
        self._grid = grid
        self._solutions = solutions

    def warn_of_convergence(self, path: Path) -> None:
        """Warn once if the path, or else its relaxed path, has a fit that is not certified."""
        if complaint := self.complaint(path):
            is_rounding = not path.converged.all() and self._solver_certified_all()
            warn("rounding" if is_rounding else "convergence", complaint, ConvergenceWarning)

    def complaint(self, path: Path) -> str:
        """Return what failed in a path, or else in its relaxed path, with the remedy. It is empty if nothing did."""
        if not path.converged.all():
            worst = int(np.argmax(path.kkt))
            if self._solver_certified_all():
                return self._failures(path, self._advice_on_means())
            return self._failures(path, self.advice(path.n_iter[worst], path.lambdas[worst]))
        if path.relaxed is not None and not path.relaxed.converged.all():
            return f"in the relaxed path, {self._failures(path.relaxed, self._advice_on_refits(path.relaxed))}"
        return ""

    def advice(self, sweeps: float, lam: float) -> str:
        """Return the likeliest cause of a failure at this lambda after so many sweeps, with its remedy."""
        if self._grid.may_diverge and self._grid.explains_nearly_all:
            return f"The fit is saturated, so {UNBOUNDED}: raise lambda or gamma, or set l1_ratio below 1."
        remedy = "Raise max_iter." if sweeps >= self._settings.max_iter else self._advice_on_stall(lam)
        response = self._posed.response
        if response is None:
            return (
                f"{remedy} There may be no minimum if gram is not positive semidefinite, or xty is outside its range."
            )
        return f"{remedy} {response.traits.advice.format(family=response.family)}".rstrip()

    def separation(self, path: Path) -> str:
        """Return a clause that says what the path's last fit separates, or nothing if it has a finite optimum."""
        observations = self._posed.observations
        if not self._grid.may_diverge or observations is None:
            return ""
        last = next(solution for solution in reversed(self._solutions) if solution.point.lam == path.lambdas[-1])
        if path.classes is not None and path.deviance_explained[-1] > SATURATED:
            return f"the classes are separated at lambda {last.point.lam:.4g}"
        with threads.solving(self._settings.n_threads):
            if drifts(self._posed.problem, last, observations.weights, observations.response.traits.sums_to_zero):
                return f"some rows are separated at lambda {last.point.lam:.4g}"
        return ""

    @staticmethod
    def advice_on_separation(cause: str) -> str:
        """Return the warning for what `separation` found."""
        return f"{cause}, so {UNBOUNDED}, and their size is arbitrary. Raise lambda or gamma, or set l1_ratio below 1"

    def _failures(self, path: Path, remedy: str) -> str:
        worst = np.argmax(path.kkt)
        return (
            f"{np.count_nonzero(~path.converged)} of {len(path.lambdas)} fits did not converge: the KKT violation is "
            f"{path.kkt[worst]:.2e} at lambda {path.lambdas[worst]:.4g}, and tol is {self._settings.tol:g}. {remedy}"
        )

    def _solver_certified_all(self) -> bool:
        """Return whether any failure came only when the solutions were put in the caller's units."""
        return all(solution.kkt <= self._settings.tol for solution in self._solutions)

    def _advice_on_stall(self, lam: float) -> str:
        """Explain why steps in plain float64 made no more progress."""
        problem = self._posed.problem
        spreads = problem.scaling.spreads[problem.scaling.spreads > 0]
        if not self._posed.objective.standardize and len(spreads) and spreads.max() > _UNEVEN * spreads.min():
            remedy = "rescale its rows and columns" if self._posed.response is None else "set standardize=True"
            return f"The spreads of the columns differ {spreads.max() / spreads.min():.0e} times over: {remedy}."
        if lam > 0 and _NEAR_NOISE * problem.noise * problem.term_spreads.max() > self._settings.tol * lam:
            return (
                "Rounding allows no more, since tol times lambda is near the error in the gradient: "
                "raise tol or lambda."
            )
        return (
            "A second try in plain float64 stalled too, as it does when columns are nearly dependent or rows are "
            "nearly separated: raise lambda, or drop such columns."
        )

    def _advice_on_means(self) -> str:
        """Explain a failure that is due to the rounding of the intercept."""
        problem = self._posed.problem
        column = int(np.argmax(np.abs(problem.scaling.centres * problem.scaling.factors)))
        names = problem.matrix.feature_names
        name = column if names is None else np.asarray(names).tolist()[column]
        return (
            "Rounding allows no more, since the columns' means magnify the last digits of the intercept: centre them, "
            f"column {name!r} above all, or raise tol or lambda."
        )

    def _advice_on_refits(self, relaxed: Path) -> str:
        """Explain why the worst refit failed."""
        problem = self._posed.problem
        settings = self._settings
        worst = int(np.argmax(relaxed.kkt))
        if relaxed.n_iter[worst] >= settings.max_iter:
            return "Raise max_iter."
        if _CROWDED * relaxed.coef_sparse[[worst]].nnz < problem.matrix.shape[0] * problem.groups.K:
            return self.advice(relaxed.n_iter[worst], 0.0)
        if settings.lambdas is not None:
            remedy = "leave out the smallest lambdas"
        elif settings.max_active is None:
            remedy = "set max_active"
        else:
            remedy = "lower max_active"
        return f"A refit may have no finite optimum once it has nearly as many columns as rows: {remedy}."
