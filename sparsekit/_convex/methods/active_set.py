"""Accelerated proximal gradient ascent on the dual, over a working set that grows by random and greedy rules.

The dual is concave in the pairs' multipliers, and its gradient is the pairs' violations at the values and slopes that
minimise the Lagrangian. Few multipliers are positive at the optimum. So each round adds some violated pairs, which a
*rule* finds, often without looking at all pairs, and then ascends the dual of the working set. Stage one takes only a
few steps in a round, for as long as that pays. Stage two takes ever more, and so solves each subproblem.

After Chen and Mazumder, "Subgradient regularized multivariate convex regression at scale". Here only the values' part
of the dual is linearised. The slopes' part, whose curvature is 1 / rho, is solved exactly plane by plane, so that
neither a small rho nor the columns' units shorten the step.
"""

from collections.abc import Callable

import numpy as np

from ..._core.types import Indices, index_range
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import NEGLIGIBLE_VIOLATION, Candidates, PairSet
from ..problem import ConvexProblem, inner
from ..search import most_violated, neighbours
from .momentum import Momentum

PairRule = Callable[[Iterate, np.random.Generator], Candidates]

# All of these are chosen by hand.
_GREEDY_PAIRS = 2  # that "greedy" adds for each plane
_OVERSAMPLING = 4  # the semi-greedy rules look at this many pairs for each one added, or at one plane in this many

_ROUNDS = 4  # between two certificates
_FIRST_STAGE_STEPS = 5  # in a round
_MOST_STEPS = 3000  # in a round of stage two
_STEPS_GROWTH = 1.2
_FEW_ADDED = 0.005  # stage one ends if a round adds no more pairs than this share of n
_SLOW_GAP = 0.8  # or if an iteration leaves this share of the gap
_SQUARED_REDUCTION = 100  # a round ends once a step's squared length has fallen by this factor

# A step of 1 is always safe.
_FIRST_STEP = 2.0
_LONGEST_STEP = 1e3
_STEP_GROWTH = 1.05
_SET_SIGMA = 100.0  # the penalty parameter of the slope set
# A proximal term makes a slope's curvature up to this much.
_FIRST_CURVATURE = 1e-3
_LAST_CURVATURE = 1e-10


def _worst_of_random(iterate: Iterate, planes: Indices, rng: np.random.Generator) -> Candidates:
    """Pair each of ``planes`` with a random point, and return the violated pairs, or the worst n of them."""
    values, slopes, pairs = iterate
    n = len(values)
    targets = rng.integers(n, size=len(planes))
    violations = PairSet.of(pairs.points, planes, targets).violations(values, slopes)
    floor = NEGLIGIBLE_VIOLATION
    if len(planes) > n:
        floor = max(np.partition(violations, -n - 1)[-n - 1], floor)
    chosen = violations > floor
    return planes[chosen], targets[chosen]


def _greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    """Return each plane's worst pairs."""
    return most_violated(iterate.pairs, iterate.values, iterate.slopes, rng, keep=_GREEDY_PAIRS)


def _random(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    """Return those of n random pairs that are violated."""
    n = len(iterate.values)
    return _worst_of_random(iterate, np.sort(rng.integers(n, size=n)), rng)


def _random_in_block(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    """Return one random pair for each plane, if it is violated."""
    return _worst_of_random(iterate, index_range(len(iterate.values)), rng)


def _random_greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    """Return the worst n of several times as many random pairs."""
    n = len(iterate.values)
    return _worst_of_random(iterate, np.sort(rng.integers(n, size=_OVERSAMPLING * n)), rng)


def _block_greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    """Return the worst pairs of a random share of the planes, about n in all."""
    n = len(iterate.values)
    planes = np.sort(rng.permutation(n)[: n // _OVERSAMPLING + 1])
    return most_violated(iterate.pairs, iterate.values, iterate.slopes, rng, keep=_OVERSAMPLING, planes=planes)


# These are in the paper's order.
RULES: dict[str, PairRule] = {
    "greedy": _greedy,
    "random": _random,
    "random-in-block": _random_in_block,
    "random-greedy": _random_greedy,
    "block-greedy": _block_greedy,
}
DEFAULT_RULES = ("random-greedy", "block-greedy")


class _DualAscent:
    """This is the method's state: the iterate, the step length and the proximal term of the slopes."""

    def __init__(self, problem: ConvexProblem, start: Iterate, monitor: Monitor) -> None:
        self._problem = problem
        self._iterate = start
        self._monitor = monitor
        self._normals = np.zeros_like(start.slopes)
        self._step = _FIRST_STEP
        self._least_curvature = _FIRST_CURVATURE

    def ascend(self, pairs: PairSet, max_steps: int) -> None:
        """Take up to ``max_steps`` steps from these multipliers, or fewer if the steps have become short."""
        problem = self._problem
        slopes = self._iterate.slopes
        multipliers = pairs.multipliers
        # The metric is a diagonal bound on the Hessian of the linearised part.
        degrees = (np.diff(pairs.starts) + np.bincount(pairs.targets, minlength=problem.n)) / problem.weights
        metric = degrees[pairs.planes] + degrees[pairs.targets]
        momentum = Momentum(multipliers)
        goal = None
        for _ in range(max_steps):
            ahead = pairs.with_multipliers(momentum.ahead)
            values = problem.y - ahead.value_gradient() / problem.weights
            centre = slopes
            # Halve the step until the metric over it bounds the curvature along the move.
            while True:
                # A proximal step in the dual is an augmented Lagrangian's update, with sigma = step / metric.
                solver = problem.slope_solver(
                    ahead,
                    normals=self._normals,
                    sigma=_SET_SIGMA,
                    scales=np.sqrt(self._step / _SET_SIGMA / metric),
                    least_curvature=self._least_curvature,
                    centre=centre,
                    deadline=self._monitor.deadline,
                )
                slopes, multipliers, normals, _ = solver.solve(values, slopes, multipliers)
                move = multipliers - momentum.ahead
                gradient_change = pairs.value_gradient(move)
                squared_length = inner(metric * move, move) / self._step
                if self._step <= 1 or inner(gradient_change / problem.weights, gradient_change) <= squared_length:
                    break
                self._step = max(self._step / 2, 1.0)
            momentum.advance(multipliers, metric * move)
            self._normals = normals
            self._step = min(_STEP_GROWTH * self._step, _LONGEST_STEP)
            if goal is None:
                goal = squared_length / _SQUARED_REDUCTION
            if squared_length <= goal or self._monitor.out_of_time:
                break
        values = values - gradient_change / problem.weights
        self._iterate = Iterate(values, slopes, pairs.with_multipliers(multipliers))

    def iterate(self, rule: PairRule, max_steps: int, rng: np.random.Generator) -> int:
        """Add pairs and ascend for several rounds, then certify. Return how many pairs the last round added."""
        for _ in range(_ROUNDS):
            pruned = self._iterate.pruned()
            grown = pruned.pairs.extend(rule(pruned, rng))
            self.ascend(grown, max_steps)
            if self._monitor.out_of_time:
                break
        self._monitor.submit(self._iterate)
        self._least_curvature = max(self._least_curvature / 2, _LAST_CURVATURE)
        return len(grown) - len(pruned.pairs)


def solve(
    problem: ConvexProblem, start: Iterate, monitor: Monitor, rng: np.random.Generator, rules: tuple[str, str]
) -> None:
    """Iterate until the monitor is finished, with one of the `RULES` for each stage. Every point must have weight."""
    first_rule, second_rule = (RULES[name] for name in rules)
    ascent = _DualAscent(problem, start, monitor)
    ascent.ascend(start.pairs.extend(neighbours(problem.points)), _FIRST_STAGE_STEPS)

    in_first_stage = len(start.pairs) == 0  # A warm start skips it.
    while in_first_stage and not monitor.finished:
        last_gap = monitor.gap
        n_added = ascent.iterate(first_rule, _FIRST_STAGE_STEPS, rng)
        in_first_stage = n_added > _FEW_ADDED * problem.n and monitor.gap < _SLOW_GAP * last_gap

    max_steps = float(_FIRST_STAGE_STEPS)
    while not monitor.finished:
        ascent.iterate(second_rule, int(max_steps), rng)
        max_steps = min(_STEPS_GROWTH * max_steps, _MOST_STEPS)
