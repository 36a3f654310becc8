"""A primal-dual interior-point method with Mehrotra's corrector, on a working set of pairs that changes at every step.

Each constraint ``excess <= 0``, a pair or an inequality of the slope set, has a positive slack and multiplier. Newton's
method is applied to stationarity, ``excess + slack = 0`` and ``slack * multiplier = product``, while the product is led
to zero. Eliminating the slacks and multipliers leaves each constraint as a square with the *stiffness* ``multiplier /
slack``. Eliminating each point's slope then leaves a dense n x n matrix in the values. Its factor serves twice in a
step: a *predictor* aims at a product of zero, and how far it gets sets the product at which the *corrector* aims.

The augmented Lagrangian must build its multipliers up, and they are huge where weights or bounds differ widely. Here
the number of steps hardly depends on such things, but each step factorises that matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import threads
from ..._core.types import Floats, index_range
from ..certificate import Iterate
from ..compiled import SchurComplement, SlopeHessians
from ..monitor import Monitor
from ..pairs import PairSet
from ..problem import ConvexProblem, inner
from ..search import most_violated, neighbours, new_pairs_per_plane
from .inequalities import SlopeInequalities, as_inequalities

_CENTRING_POWER = 3  # Mehrotra's

# All the others are chosen by hand.
_MOST_STEPS = 150
_STEPS_TO_A_CERTIFICATE = 10
_NEAR_TOL = 2  # within this many times tol, every step is certified
_ROUNDING_GAP = 1e-13  # the path ends at this relative complementarity
_TO_BOUNDARY = 0.95  # the share of the way to the first zero slack or multiplier that a step may go

# These place the start. A gap is a warm start's complementarity, over the objective.
_LEAST_START_GAP = 0.03
_LARGEST_START_GAP = 0.3
_COLD_SLACK = 0.3  # a cold start's least slack, over the fit's expected height
_COLD_PRODUCT = 0.03  # its product, likewise
_HALVING_RIDGE = 3  # a ridge that is expected to halve that height
_NO_ROOM = 1e-12  # an inequality with less slack than this at the flattest slope is in effect an equality

# These admit new pairs. The first two are shares of their plane's typical slack.
_NEARLY_VIOLATED = 0.2
_LEAST_NEW_SLACK = 0.3
_NEW_PRODUCT = 0.15  # a share of the mean product, which is small so as to keep stationarity

# These keep Newton's matrix definite.
_LEAST_RATIO = 1e-16  # the least slack over multiplier
_BARRIER_RIDGE = 0.01  # times the mean product
_LEAST_WEIGHT = 1e-10
_DAMPINGS = (1e-15, 1e-12)  # shares of a point's total stiffness, tried in turn


class _PrimalDual(NamedTuple):
    """This is a position on the way to the optimum, or a move from one.

    ``slacks`` and ``multipliers`` list the pairs, and then the slope set's inequalities.
    """

    values: Floats
    unknowns: Floats  # the slopes, and any more that the inequalities need
    slacks: Floats
    multipliers: Floats


def _step_lengths(position: _PrimalDual, move: _PrimalDual, share: float) -> tuple[float, float]:
    """Return the primal and the dual step. Each is at most 1, and at most that share of the way to the boundary."""
    primal = share / float(np.maximum(-(move.slacks / position.slacks).min(), share))
    dual = share / float(np.maximum(-(move.multipliers / position.multipliers).min(), share))
    return primal, dual


class _NewtonSystem:
    """These are Newton's equations at one position, factorised. ``is_definite`` is False if rounding spoilt them."""

    def __init__(
        self,
        problem: ConvexProblem,
        pairs: PairSet,
        inequalities: SlopeInequalities,
        position: _PrimalDual,
        ridge: Floats,
    ) -> None:
        self._problem = problem
        self._pairs = pairs
        self._inequalities = inequalities
        self._position = position
        self._ridge = ridge
        self._stiffness = 1 / (position.slacks / position.multipliers + _LEAST_RATIO)
        m = len(pairs)
        scales = np.sqrt(self._stiffness[:m])
        set_hessians = inequalities.hessians(position.unknowns, position.multipliers[m:], self._stiffness[m:])
        self._slope_hessians = SlopeHessians(pairs, scales, ridge, set_hessians)
        self.is_definite = self._factorise(scales)

    def _factorise(self, scales: Floats) -> bool:
        """Factorise the matrix in the values, and return whether that succeeded."""
        from scipy.linalg import lapack

        weights = np.maximum(self._problem.weights, _LEAST_WEIGHT)
        # Stiff pairs cancel in this matrix, so it is damped by what rounding may leave of them.
        total_stiffness = np.bincount(self._pairs.targets, self._stiffness[: len(scales)], self._problem.n)
        for damping in _DAMPINGS:
            matrix = SchurComplement(
                self._pairs,
                weights=weights + damping * total_stiffness,
                sigma=1.0,
                scales=scales,
                couplings=self._slope_hessians.couplings,
                threads=threads.count(),
            )
            self._factor, failed = lapack.dpotrf(matrix.upper_triangle().T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                return True
        return False

    def solve(self, excess: Floats, products: Floats | float) -> _PrimalDual:
        """Return Newton's move from constraints with this excess towards slacks and multipliers with these products."""
        from scipy.linalg import lapack

        problem = self._problem
        pairs = self._pairs
        m = len(pairs)
        values, unknowns, slacks, multipliers = self._position
        stiffness = self._stiffness

        # These would be the next multipliers if the values and unknowns stayed where they are.
        resting = multipliers + stiffness * (excess + products / multipliers)
        unknowns_gradient = self._ridge * unknowns + pairs.slope_gradient(resting[:m])
        unknowns_gradient += self._inequalities.gradient(unknowns, resting[m:])

        # Eliminate the unknowns, solve for the values, and substitute back.
        absorbed = pairs.violations(np.zeros_like(values), self._slope_hessians.solve(unknowns_gradient))
        reduced = resting[:m] - stiffness[:m] * absorbed
        values_gradient = problem.weights * (values - problem.y) + pairs.value_gradient(reduced)
        values_move, _ = lapack.dpotrs(self._factor, -values_gradient, lower=True)
        from_values = stiffness[:m] * (values_move[pairs.planes] - values_move[pairs.targets])
        unknowns_move = -self._slope_hessians.solve(unknowns_gradient + pairs.slope_gradient(from_values))

        rates = pairs.violations(values_move, unknowns_move), self._inequalities.rates(unknowns, unknowns_move)
        multipliers_move = resting - multipliers + stiffness * np.concatenate(rates)
        slacks_move = (products - slacks * multipliers_move) / multipliers - slacks
        return _PrimalDual(values_move, unknowns_move, slacks_move, multipliers_move)


def _expected_height(problem: ConvexProblem) -> float:
    """Return the fit's rough size. A heavy penalty or tight bounds leave it, and so the slacks, far smaller than y."""
    lower, upper = problem.allowed.box
    slope_sizes = np.minimum(upper - lower, _HALVING_RIDGE / (_HALVING_RIDGE + problem.ridge))
    return float(slope_sizes.mean(axis=0).max()) or 1.0


class _CentralPath:
    """This is the method's state. A start with multipliers is moved inwards to a complementarity of about ``gap``."""

    def __init__(self, problem: ConvexProblem, start: Iterate, gap: float) -> None:
        self._problem = problem
        self._inequalities = as_inequalities(problem.allowed)
        unknowns = self._inequalities.unknowns(start.slopes)
        # Unknowns beyond the slope have no ridge and are in no pair.
        padding = [(0, 0), (0, unknowns.shape[1] - problem.d)]
        self._ridge = np.pad(problem.ridge, padding)
        self._pairs = replace(start.pairs, points=np.pad(problem.points, padding))
        self._position = self._first_position(start.values, unknowns, gap)

    def _first_position(self, values: Floats, unknowns: Floats, gap: float) -> _PrimalDual:
        """Return the position with these values and unknowns at which all constraints have the same product."""
        problem = self._problem
        pairs = self._pairs
        m = len(pairs)
        excess = self._excess(values, unknowns)
        height = _expected_height(problem)
        if pairs.multipliers.any():
            product = gap / len(excess)
            typical_slack = (height * product) ** 0.5
            # Each pair keeps its ``height * multiplier - slack``. That gives a quadratic, solved without cancellation.
            balance = height * pairs.multipliers + excess[:m]
            larger = np.abs(balance) / 2 + np.hypot(balance / 2, typical_slack)
            pair_slacks = np.where(balance < 0, larger, typical_slack**2 / larger)
        else:
            product = _COLD_PRODUCT * height
            typical_slack = _COLD_SLACK * height
            pair_slacks = np.maximum(-excess[:m], typical_slack)

        # An inequality is not given more slack than the flattest slope would leave it.
        flattest = self._inequalities.unknowns(np.tile(problem.allowed.flattest, (problem.n, 1)))
        room = -self._inequalities.excess(flattest)
        least_slacks = np.where(room > _NO_ROOM, room, typical_slack).clip(max=typical_slack)
        slacks = np.append(pair_slacks, np.maximum(-excess[m:], least_slacks))
        return _PrimalDual(values, unknowns, slacks, product / slacks)

    @property
    def iterate(self) -> Iterate:
        values, unknowns, _, multipliers = self._position
        pairs = replace(self._pairs, points=self._problem.points, multipliers=multipliers[: len(self._pairs)])
        return Iterate(values, np.ascontiguousarray(unknowns[:, : self._problem.d]), pairs)

    @property
    def complementarity(self) -> float:
        """Return what the duality gap would be if the position were feasible and stationary."""
        return inner(self._position.slacks, self._position.multipliers)

    def _excess(self, values: Floats, unknowns: Floats) -> Floats:
        return np.append(self._pairs.violations(values, unknowns), self._inequalities.excess(unknowns))

    def step(self) -> _PrimalDual | None:
        """Take part of Newton's move and return the whole of it, or return None if rounding allows no step."""
        position = self._position
        values, unknowns, slacks, multipliers = position
        complementarity = self.complementarity
        mean_product = complementarity / len(slacks)
        # The barrier would push an unpenalised slope at the edge of the data to infinity.
        ridge = np.maximum(self._ridge, _BARRIER_RIDGE * mean_product)
        system = _NewtonSystem(self._problem, self._pairs, self._inequalities, position, ridge)
        if not system.is_definite:
            return None

        excess = self._excess(values, unknowns)
        predictor = system.solve(excess, 0.0)
        primal, dual = _step_lengths(position, predictor, 1.0)
        predicted = inner(slacks + primal * predictor.slacks, multipliers + dual * predictor.multipliers)
        centring = min(predicted / complementarity, 1.0) ** _CENTRING_POWER

        # The corrector allows for the second-order terms of the predictor's move.
        excess[len(self._pairs) :] += self._inequalities.remainder(primal * predictor.unknowns)
        move = system.solve(excess, centring * mean_product - predictor.slacks * predictor.multipliers)
        primal, dual = _step_lengths(position, move, _TO_BOUNDARY)
        if not primal * dual > 0:
            return None
        self._position = _PrimalDual(
            values + primal * move.values,
            unknowns + primal * move.unknowns,
            slacks + primal * move.slacks,
            multipliers + dual * move.multipliers,
        )
        return move

    def grow(self, move: _PrimalDual, rng: np.random.Generator) -> None:
        """Add the pairs that half of that move again would nearly violate. One let in too late blocks the steps."""
        n, d = self._problem.points.shape
        values, unknowns, slacks, multipliers = self._position
        _, slopes, pairs = self.iterate
        m = len(pairs)
        # A plane's typical slack is the geometric mean over its pairs.
        log_totals = np.bincount(pairs.planes, np.log(slacks[:m]), n)
        typical_slacks = np.exp(log_totals / np.diff(pairs.starts).clip(1))
        found = most_violated(
            pairs,
            values + move.values / 2,
            slopes + move.unknowns[:, :d] / 2,
            rng,
            keep=new_pairs_per_plane(d),
            margin=-_NEARLY_VIOLATED * typical_slacks,
        )

        # The position holds the real multipliers, so the set's own can mark the old pairs.
        self._pairs = self._pairs.with_multipliers(np.ones(m)).extend(found)
        is_new = self._pairs.multipliers == 0
        added = self._pairs.select(is_new)
        least_slacks = _LEAST_NEW_SLACK * typical_slacks[added.planes]
        new_slacks = np.maximum(np.abs(added.violations(values, unknowns)), least_slacks)
        new_multipliers = _NEW_PRODUCT * (self.complementarity / len(slacks)) / new_slacks
        places = np.flatnonzero(is_new) - index_range(len(added))
        self._position = _PrimalDual(
            values, unknowns, np.insert(slacks, places, new_slacks), np.insert(multipliers, places, new_multipliers)
        )


def _needs_more_pairs(path: _CentralPath, expected_gap: float, monitor: Monitor) -> bool:
    """Return False once the working set is enough for the gap. New pairs would then only upset the dual bound."""
    problem = monitor.problem
    if not problem.has_dual_bound or expected_gap > monitor.tol:
        return True
    values, slopes, _ = path.iterate
    expected_bound = problem.objective(values, slopes) - path.complementarity
    return expected_bound < (1 - monitor.tol / 2) * monitor.objective


def solve(problem: ConvexProblem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> Iterate:
    """Return the last iterate. The monitor is left unfinished if rounding ends the path.

    The path begins at the monitor's best fit, with the pairs of ``start``.
    """
    # A pair whose slack exceeds its multiplier is taken to be idle.
    pairs = start.pairs
    is_binding = pairs.multipliers > -pairs.violations(start.values, start.slopes)
    first = monitor.best.with_pairs(pairs.with_multipliers(np.where(is_binding, pairs.multipliers, 0.0))).pruned()
    first = first.with_pairs(first.pairs.extend(neighbours(problem.points)))
    # Steps from too near the boundary are short, so the further the start is from optimal, the further in it moves.
    start_gap = min(max(monitor.gap / 2, _LEAST_START_GAP), _LARGEST_START_GAP)
    path = _CentralPath(problem, first, start_gap * monitor.objective)

    for n_steps in range(1, _MOST_STEPS + 1):
        if monitor.finished:
            break
        move = path.step()
        if move is None:
            break
        expected_gap = path.complementarity / monitor.objective
        if expected_gap <= _NEAR_TOL * monitor.tol or n_steps % _STEPS_TO_A_CERTIFICATE == 0 or monitor.out_of_time:
            monitor.submit(path.iterate)
        if monitor.finished or expected_gap < _ROUNDING_GAP:
            break
        if _needs_more_pairs(path, expected_gap, monitor):
            path.grow(move, rng)
    return path.iterate
