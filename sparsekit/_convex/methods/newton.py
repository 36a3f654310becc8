"""The proximal augmented Lagrangian method with semismooth Newton steps, on a working set of pairs.

After Lin, Sun and Toh, "Efficient algorithms for multivariate shape-constrained convex regression problems". Here
the slopes are minimised out exactly at every trial point, so that one plane's kinks cannot shorten everyone's step.
"""

from typing import NamedTuple

import numpy as np

from ..._core import threads
from ..._core.types import Floats
from ..certificate import Iterate
from ..compiled import Schur
from ..monitor import Monitor
from ..pairs import LIGHTEST, Pairs
from ..problem import Problem, inner, length
from ..search import WideningSearch, neighbours

LARGEST_FACTORISATION = 3000


class _Trial(NamedTuple):
    """The augmented Lagrangian at some values, with the best slopes for them."""

    values: Floats
    slopes: Floats
    forces: Floats  # the pairs' next multipliers
    normals: Floats  # the slope set's next multipliers
    objective: float
    gradient: Floats


class _Subproblem:
    """The augmented Lagrangian for fixed multipliers, as a function of the values."""

    def __init__(self, method: "AugmentedLagrangian") -> None:
        problem, (values, slopes, pairs) = method.problem, method.iterate
        self._problem, self._sigma, self._normals = problem, method.sigma, method.normals
        # The proximal term only makes up for curvature that the objective lacks.
        self._least = max(method.proximity, 1e-15 * self._sigma)
        self.weights = np.maximum(problem.weights, 30 * self._least)
        self._centre = (problem.weights * problem.y + (self.weights - problem.weights) * values) / self.weights
        self._last_slopes, self._deadline = slopes, method.monitor.deadline
        self.use(pairs)

    def use(self, pairs: Pairs) -> None:
        self.pairs, self._scales = pairs, pairs.scales(self._problem.weights)
        self._slopes = self._problem.slope_solver(
            self._least, self._last_slopes, self._normals, pairs, self._sigma, self._scales, self._deadline
        )

    def at(self, values: Floats, slopes: Floats, guess: Floats | None = None) -> _Trial:
        slopes, forces, normals, objective = self._slopes.solve(values, slopes, guess)
        pull = self.weights * (values - self._centre)
        objective += inner(pull, values - self._centre) / 2
        return _Trial(values, slopes, forces, normals, objective, pull + self.pairs.priced(forces).shift())

    def hessian(self, trial: _Trial) -> Schur:
        active = self.pairs.select(trial.forces > 0)
        couplings = self._slopes.couplings(trial.slopes, trial.forces, active.starts)
        return Schur(self.weights, self._sigma, active, self._scales[trial.forces > 0], couplings, threads.count())

    def line_search(self, start: _Trial, direction: Floats) -> _Trial:
        step, rate = 1.0, inner(start.gradient, direction)
        for _ in range(12):
            trial = self.at(start.values + step * direction, start.slopes, start.forces)
            gain = trial.objective - start.objective
            # Near the optimum the gain drowns in rounding, and the gradient does not.
            if gain <= 1e-4 * step * rate or inner(trial.gradient, direction) <= -1e-3 * rate:
                break
            step *= min(max(step * rate / (2 * (step * rate - gain)), 0.1), 0.5) if gain > step * rate else 0.5
        return trial

    def movement(self, trial: _Trial) -> float:
        """How far the multipliers would move."""
        normals = (trial.normals - self._normals) / np.sqrt(1 + np.maximum(self._problem.ridge, self._least))
        return float(np.hypot(length((trial.forces - self.pairs.multipliers) / self._scales), length(normals)))


class AugmentedLagrangian:
    """The state of the method. Without a ``search`` it solves the problem restricted to the pairs it is given."""

    def __init__(self, problem: Problem, start: Iterate, monitor: Monitor, search: WideningSearch | None) -> None:
        self.problem, self.iterate, self.monitor, self._search = problem, start, monitor, search
        self.normals, self.sigma, self.proximity = np.zeros_like(start.slopes), 1.0, 1e-3
        self._factorise, self._max_steps = False, 6

    def step(self, largest_sigma: float = 1e8) -> float:
        """Update the multipliers once. Returns the larger of the errors in stationarity and in feasibility."""
        subproblem = _Subproblem(self)
        trial, solved = self._minimise(subproblem)
        self.iterate = Iterate(trial.values, trial.slopes, subproblem.pairs.priced(trial.forces))
        self.normals, infeasibility = trial.normals, subproblem.movement(trial) / self.sigma
        if solved:
            self.proximity = max(self.proximity / 3, 0.0 if self.problem.penalised else 1e-10)
        else:
            self._max_steps = min(self._max_steps + 2, 40)
        # A larger sigma helps only while the subproblems get solved and there is a violation left to remove.
        if solved and infeasibility > 1e-13:
            self.sigma = min(3 * self.sigma, largest_sigma)
        else:
            self.sigma = max(0.7 * self.sigma, 0.1)
        return max(length(trial.gradient), infeasibility)

    def _minimise(self, subproblem: _Subproblem) -> tuple[_Trial, bool]:
        """Newton steps until the gradient is small beside the multipliers' move. Also says if it got that far."""
        trial = subproblem.at(self.iterate.values, self.iterate.slopes, subproblem.pairs.multipliers)
        roots = np.sqrt(np.maximum(self.problem.weights, LIGHTEST))
        for steps in range(self._max_steps):
            if self._search and not self.monitor.out_of_time:
                grown = self._search.grow(subproblem.pairs, trial.values, trial.slopes)
                if len(grown) > len(subproblem.pairs):
                    subproblem.use(grown)
                    trial = subproblem.at(trial.values, trial.slopes)
            enough = 2 * subproblem.movement(trial) / self.sigma**0.5 if steps else 0.0
            if length(trial.gradient / roots) <= enough + 1e-14 * (10 + self.sigma):
                return trial, True
            if self.monitor.out_of_time:
                break
            trial = subproblem.line_search(trial, self._direction(subproblem.hessian(trial), -trial.gradient))
        return trial, False

    def _direction(self, hessian: Schur, rhs: Floats) -> Floats:
        """By conjugate gradients, until they first cost more than a dense factorisation."""
        n = self.problem.n
        if self._factorise:
            from scipy.linalg import lapack

            _, direction, failed = lapack.dposv(hessian.upper_triangle().T, rhs, lower=True, overwrite_a=True)
            if not failed:
                return direction
        affordable = n <= LARGEST_FACTORISATION
        budget = int(20 + n**3 / 100 / hessian.cost) if affordable and not self._factorise else 2000
        direction, steps = hessian.conjugate_gradients(rhs, 0.1, budget, self.monitor.deadline)
        self._factorise = affordable and steps == budget
        return direction


def solve(
    problem: Problem, start: Iterate, monitor: Monitor, rng: np.random.Generator, patience: float = np.inf
) -> Iterate:
    """Returns the last iterate, with the monitor unfinished if more than ``patience`` iterations seem to be left."""
    search = WideningSearch(rng, problem.n) if len(start.pairs) else WideningSearch(rng)
    start = start._replace(pairs=start.pairs.extend(neighbours(problem.points)))
    method, first = AugmentedLagrangian(problem, start, monitor, search), monitor.n_iter
    while not monitor.finished and (monitor.n_iter < first + 3 or monitor.iterations_left <= patience):
        method.step()
        monitor.submit(method.iterate)
        values, slopes, pairs = method.iterate
        method.iterate = Iterate(values, slopes, pairs.prune(values, slopes))
    return method.iterate
