"""The proximal augmented Lagrangian method with semismooth Newton steps, on a working set of pairs.

With multipliers m and a penalty parameter sigma, an iteration roughly minimises

    objective + sum over the pairs of max(m + sigma * violation, 0)^2 / (2 * sigma) + a like term for the slope set,

and then takes ``max(m + sigma * violation, 0)`` as the next multipliers. A proximal term about the last iterate makes
up for curvature that the objective lacks. That function has a gradient with kinks, and its generalised Hessian counts
only the pairs whose next multiplier is positive, so Newton steps are cheap. Violated pairs join before each step.

After Lin, Sun and Toh, "Efficient algorithms for multivariate shape-constrained convex regression problems". Here
the slopes are minimised out exactly at every trial point, so that one plane's kinks cannot shorten everyone's step.
Newton's method thus runs in the n values alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import threads
from ..._core.types import Floats, Indices
from .. import choice
from ..certificate import Iterate
from ..compiled import SchurComplement
from ..monitor import Monitor
from ..pairs import LIGHTEST_WEIGHT, PairSet
from ..problem import ConvexProblem, inner, length
from ..search import WideningSearch, neighbours

# All of these are chosen by hand. Sigma grows after a subproblem that was solved, and otherwise shrinks.
_FIRST_SIGMA = 1.0
_SMALLEST_SIGMA = 0.1
_LARGEST_SIGMA = 1e8
_SIGMA_GROWTH = 3
_SIGMA_SHRINKAGE = 0.7
_NEGLIGIBLE_INFEASIBILITY = 1e-13

# The proximal term gives each slope this least curvature, which falls after a subproblem that was solved.
_FIRST_CURVATURE = 1e-3
_CURVATURE_DIVISOR = 3
_UNPENALISED_CURVATURE = 1e-10  # its floor where there is no ridge
_CURVATURE_PER_SIGMA = 1e-15  # its floor beside sigma, below which rounding would lose it
_VALUE_CURVATURE = 30  # the least for a value, over that for a slope

# A subproblem gets so many Newton steps, and more after each that was not solved.
_FIRST_STEPS = 6
_MOST_STEPS = 40
_MORE_STEPS = 2
_INEXACTNESS = 2  # the gradient that may remain, over the multipliers' move divided by the root of sigma
_GRADIENT_ROUNDING = 1e-14  # a gradient under this share of the Hessian's size is rounding error
_LOSS_HESSIAN_SIZE = 10  # the loss's part of that size, of which the pairs' part is sigma
_CG_REDUCTION = 0.1  # of the residual

# These belong to the line search.
_MOST_TRIALS = 12
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share
_LEVEL_DERIVATIVE = 1e-3  # a step may end this far uphill, as a share of the first derivative
# A step that is refused is cut to a share between these two.
_SHORTEST_CUT = 0.1
_LONGEST_CUT = 0.5


class _Trial(NamedTuple):
    """This is the augmented Lagrangian at some values, with the best slopes for them."""

    values: Floats
    slopes: Floats
    multipliers: Floats  # the pairs' next ones
    normals: Floats  # the slope set's next multipliers
    objective: float
    gradient: Floats  # in the values


class _ValuesSubproblem:
    """This is the augmented Lagrangian for fixed multipliers, as a function of the values."""

    def __init__(
        self,
        problem: ConvexProblem,
        centre: Iterate,
        *,
        normals: Floats,
        sigma: float,
        least_curvature: float,
        deadline: float,
    ) -> None:
        self._problem = problem
        self._normals = normals
        self._sigma = sigma
        self._deadline = deadline
        self._least_curvature = max(least_curvature, _CURVATURE_PER_SIGMA * sigma)
        self._slope_centre = centre.slopes
        # The loss and the proximal term of the values add up to one weighted sum of squares.
        self._weights = np.maximum(problem.weights, _VALUE_CURVATURE * self._least_curvature)
        proximal_weights = self._weights - problem.weights
        self._value_centre = (problem.weights * problem.y + proximal_weights * centre.values) / self._weights
        self.use(centre.pairs)

    def use(self, pairs: PairSet) -> None:
        """Take these pairs, with their multipliers, as the working set."""
        self.pairs = pairs
        self._scales = pairs.scales(self._problem.weights)
        self._slope_solver = self._problem.slope_solver(
            pairs,
            normals=self._normals,
            sigma=self._sigma,
            scales=self._scales,
            least_curvature=self._least_curvature,
            centre=self._slope_centre,
            deadline=self._deadline,
        )

    def evaluate(self, values: Floats, slopes: Floats, guess: Floats | None = None) -> _Trial:
        """Return the trial at these values. ``slopes`` and the multipliers ``guess`` only start the search for it."""
        slopes, multipliers, normals, objective = self._slope_solver.solve(values, slopes, guess)
        offsets = values - self._value_centre
        loss_gradient = self._weights * offsets
        objective += inner(loss_gradient, offsets) / 2
        gradient = loss_gradient + self.pairs.value_gradient(multipliers)
        return _Trial(values, slopes, multipliers, normals, objective, gradient)

    def hessian(self, trial: _Trial) -> SchurComplement:
        is_active = trial.multipliers > 0
        active = self.pairs.select(is_active)
        return SchurComplement(
            active,
            weights=self._weights,
            sigma=self._sigma,
            scales=self._scales[is_active],
            couplings=self._slope_solver.couplings(trial.slopes, trial.multipliers, active.starts),
            threads=threads.count(),
        )

    def line_search(self, start: _Trial, direction: Floats) -> _Trial:
        """Return the first acceptable trial along the direction, backtracking from a step of 1, or else the last."""
        derivative = inner(start.gradient, direction)
        step = 1.0
        for _ in range(_MOST_TRIALS):
            trial = self.evaluate(start.values + step * direction, start.slopes, start.multipliers)
            change = trial.objective - start.objective
            if change <= _SUFFICIENT_DECREASE * step * derivative:
                break
            # Near the optimum the change drowns in rounding, and the gradient does not.
            if inner(trial.gradient, direction) <= -_LEVEL_DERIVATIVE * derivative:
                break
            linear_change = step * derivative
            if change > linear_change:
                parabola_minimum = linear_change / (2 * (linear_change - change))
                step *= min(max(parabola_minimum, _SHORTEST_CUT), _LONGEST_CUT)
            else:
                step *= _LONGEST_CUT
        return trial

    def multiplier_move(self, trial: _Trial) -> float:
        """Return how far the multipliers and the normals would move if the trial were accepted."""
        pair_moves = (trial.multipliers - self.pairs.multipliers) / self._scales
        curvature = np.maximum(self._problem.ridge, self._least_curvature)
        normal_moves = (trial.normals - self._normals) / np.sqrt(1 + curvature)
        return float(np.hypot(length(pair_moves), length(normal_moves)))


class AugmentedLagrangian:
    """This is the method's state. Without a ``search`` it solves the problem restricted to the pairs of ``start``."""

    def __init__(
        self, problem: ConvexProblem, start: Iterate, monitor: Monitor, search: WideningSearch | None = None
    ) -> None:
        self.iterate = start
        self._problem = problem
        self._monitor = monitor
        self._search = search
        self._normals = np.zeros_like(start.slopes)
        self._sigma = _FIRST_SIGMA
        self._least_curvature = _FIRST_CURVATURE
        self._max_steps = _FIRST_STEPS
        self._factorises = False

    def resume(self, earlier: "AugmentedLagrangian", points: Indices) -> None:
        """Go on with an earlier state's sigma, proximal term and normals. This problem has those ``points`` of its."""
        self._sigma = earlier._sigma
        self._least_curvature = earlier._least_curvature
        self._normals = earlier._normals[points]

    def set_response(self, y: Floats) -> None:
        self._problem = replace(self._problem, y=y)

    def prune(self) -> None:
        """Drop the pairs that are far from binding."""
        self.iterate = self.iterate.pruned()

    def update(self, largest_sigma: float = _LARGEST_SIGMA) -> float:
        """Update the multipliers once, and return the larger of the errors in stationarity and in feasibility."""
        subproblem = _ValuesSubproblem(
            self._problem,
            self.iterate,
            normals=self._normals,
            sigma=self._sigma,
            least_curvature=self._least_curvature,
            deadline=self._monitor.deadline,
        )
        trial, is_solved = self._minimise(subproblem)
        self.iterate = Iterate(trial.values, trial.slopes, subproblem.pairs.with_multipliers(trial.multipliers))
        self._normals = trial.normals
        infeasibility = subproblem.multiplier_move(trial) / self._sigma
        if is_solved:
            floor = 0.0 if self._problem.is_penalised else _UNPENALISED_CURVATURE
            self._least_curvature = max(self._least_curvature / _CURVATURE_DIVISOR, floor)
        else:
            self._max_steps = min(self._max_steps + _MORE_STEPS, _MOST_STEPS)
        # A larger sigma helps only while the subproblems get solved and there is a violation left to remove.
        if is_solved and infeasibility > _NEGLIGIBLE_INFEASIBILITY:
            self._sigma = min(_SIGMA_GROWTH * self._sigma, largest_sigma)
        else:
            self._sigma = max(_SIGMA_SHRINKAGE * self._sigma, _SMALLEST_SIGMA)
        return max(length(trial.gradient), infeasibility)

    def _minimise(self, subproblem: _ValuesSubproblem) -> tuple[_Trial, bool]:
        """Take Newton steps. Return the last trial, and whether its gradient is small beside the multipliers' move."""
        trial = subproblem.evaluate(self.iterate.values, self.iterate.slopes, subproblem.pairs.multipliers)
        root_weights = np.sqrt(np.maximum(self._problem.weights, LIGHTEST_WEIGHT))
        for n_steps in range(self._max_steps):
            if self._search is not None and not self._monitor.out_of_time:
                grown = self._search.grow(subproblem.pairs, trial.values, trial.slopes)
                if len(grown) > len(subproblem.pairs):
                    subproblem.use(grown)
                    trial = subproblem.evaluate(trial.values, trial.slopes)
            # Only a gradient of zero spares the first step.
            tolerance = _GRADIENT_ROUNDING * (_LOSS_HESSIAN_SIZE + self._sigma)
            if n_steps > 0:
                tolerance += _INEXACTNESS * subproblem.multiplier_move(trial) / self._sigma**0.5
            if length(trial.gradient / root_weights) <= tolerance:
                return trial, True
            if self._monitor.out_of_time:
                break
            direction = self._solve_system(subproblem.hessian(trial), -trial.gradient)
            trial = subproblem.line_search(trial, direction)
        return trial, False

    def _solve_system(self, hessian: SchurComplement, rhs: Floats) -> Floats:
        """Solve by conjugate gradients until they first cost as much as a dense factorisation, and then by that."""
        n = self._problem.n
        if self._factorises:
            from scipy.linalg import lapack

            _, direction, failed = lapack.dposv(hessian.upper_triangle().T, rhs, lower=True, overwrite_a=True)
            if not failed:
                return direction
        if choice.can_factorise(n) and not self._factorises:
            budget = choice.factorisation_cost(n, hessian.cost)
        else:
            budget = choice.MOST_CG_STEPS
        direction, n_steps = hessian.conjugate_gradients(rhs, _CG_REDUCTION, budget, self._monitor.deadline)
        self._factorises = choice.can_factorise(n) and n_steps == budget
        return direction


def solve(
    problem: ConvexProblem, start: Iterate, monitor: Monitor, rng: np.random.Generator, patience: float = math.inf
) -> Iterate:
    """Return the last iterate. The monitor is left unfinished if more than ``patience`` iterations seem to be left."""
    # A start that has pairs is past the stage at which a full scan would crowd a few points.
    search = WideningSearch(rng, problem.n) if len(start.pairs) else WideningSearch(rng)
    start = start.with_pairs(start.pairs.extend(neighbours(problem.points)))
    lagrangian = AugmentedLagrangian(problem, start, monitor, search)
    end_of_trial = monitor.n_iter + choice.NEWTON_TRIAL
    while not monitor.finished and (monitor.n_iter < end_of_trial or monitor.iterations_left <= patience):
        lagrangian.update()
        monitor.submit(lagrangian.iterate)
        lagrangian.prune()
    return lagrangian.iterate
