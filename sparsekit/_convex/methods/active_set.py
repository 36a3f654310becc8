"""Gradient ascent on the dual, over a working set that grows by random and greedy rules.

After Chen and Mazumder, "Subgradient regularized multivariate convex regression at scale".
"""

from collections.abc import Callable

import numpy as np

from ..._core.types import Indices, index_range
from ..certificate import Iterate
from ..monitor import Monitor
from ..pairs import ROUNDING, Candidates, Pairs
from ..problem import Problem, inner
from ..search import most_violated, neighbours
from .momentum import Momentum

Rule = Callable[[Iterate, np.random.Generator], Candidates]


def _violated(iterate: Iterate, planes: Indices, rng: np.random.Generator, keep: int) -> Candidates:
    """Pair each of ``planes`` with a random point, and keep at most ``keep`` of the violated pairs: the worst."""
    values, slopes, pairs = iterate
    targets = rng.integers(len(values), size=len(planes))
    violations = Pairs.of(pairs.points, planes, targets).violations(values, slopes)
    floor = np.partition(violations, -keep - 1)[-keep - 1] if keep < len(planes) else 0.0
    chosen = violations > max(floor, ROUNDING)
    return planes[chosen], targets[chosen]


def _greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    return most_violated(iterate.pairs, iterate.values, iterate.slopes, 2, rng)


def _random(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    n = len(iterate.values)
    return _violated(iterate, np.sort(rng.integers(n, size=n)), rng, n)


def _random_in_block(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    n = len(iterate.values)
    return _violated(iterate, index_range(n), rng, n)


def _random_greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    n = len(iterate.values)
    return _violated(iterate, np.sort(rng.integers(n, size=4 * n)), rng, n)


def _block_greedy(iterate: Iterate, rng: np.random.Generator) -> Candidates:
    n = len(iterate.values)
    planes = np.sort(rng.permutation(n)[: n // 4 + 1])
    return most_violated(iterate.pairs, iterate.values, iterate.slopes, 4, rng, planes=planes)


# In the paper's order.
RULES: dict[str, Rule] = {
    "greedy": _greedy,
    "random": _random,
    "random-in-block": _random_in_block,
    "random-greedy": _random_greedy,
    "block-greedy": _block_greedy,
}
DEFAULT_RULES = ("random-greedy", "block-greedy")
_ROUGH_STEPS = 5
_ROUNDS = 4  # additions between two certificates
_SET_STIFFNESS = 100.0


class _Ascent:
    """Accelerated proximal gradient steps on the dual of a working set.

    Only the values' part of the dual is linearised. The slopes' part, whose curvature is 1 / rho, is solved exactly
    plane by plane, so that neither a small rho nor the columns' units shorten the step.
    """

    def __init__(self, problem: Problem, start: Iterate, monitor: Monitor) -> None:
        self._problem, self.iterate, self._monitor = problem, start, monitor
        self._normals, self._step = np.zeros_like(start.slopes), 2.0
        self._proximity = 1e-3  # the least curvature for a slope, made up by a proximal term

    def run(self, pairs: Pairs, max_steps: int) -> None:
        """Take up to ``max_steps`` steps, fewer if the subproblem's error has fallen tenfold."""
        problem, slopes, forces = self._problem, self.iterate.slopes, pairs.multipliers
        # With a step of 1, `bends` is a diagonal bound on the Hessian of the linearised part.
        crowding = (np.diff(pairs.starts) + np.bincount(pairs.targets, minlength=problem.n)) / problem.weights
        bends = crowding[pairs.planes] + crowding[pairs.targets]
        momentum, goal = Momentum(forces), None
        for _ in range(max_steps):
            ahead = pairs.priced(momentum.ahead)
            values, centre = problem.y - ahead.shift() / problem.weights, slopes
            while True:
                scales = np.sqrt(self._step / _SET_STIFFNESS / bends)
                planes = problem.slope_solver(
                    self._proximity, centre, self._normals, ahead, _SET_STIFFNESS, scales, self._monitor.deadline
                )
                slopes, forces, normals, _ = planes.solve(values, slopes, forces)
                move = forces - momentum.ahead
                shift, size = pairs.priced(move).shift(), inner(bends * move, move) / self._step
                if self._step <= 1 or inner(shift / problem.weights, shift) <= size:
                    break
                self._step = max(self._step / 2, 1.0)
            momentum.advance(forces, bends * move)
            self._normals, self._step = normals, min(1.05 * self._step, 1e3)
            goal = size / 100 if goal is None else goal
            if size <= goal or self._monitor.out_of_time:
                break
        self.iterate = Iterate(values - shift / problem.weights, slopes, pairs.priced(forces))

    def rounds(self, rule: Rule, max_steps: int, rng: np.random.Generator) -> int:
        """Add pairs and ascend, several times, and certify. Returns how many pairs the last round added."""
        for _ in range(_ROUNDS):
            values, slopes, pairs = self.iterate
            pairs = pairs.prune(values, slopes)
            grown = pairs.extend(rule(Iterate(values, slopes, pairs), rng))
            self.run(grown, max_steps)
            if self._monitor.out_of_time:
                break
        self._monitor.submit(self.iterate)
        self._proximity = max(self._proximity / 2, 1e-10)
        return len(grown) - len(pairs)


def solve(problem: Problem, start: Iterate, monitor: Monitor, rng: np.random.Generator, rules: tuple[str, str]) -> None:
    """Stage one takes a few steps after each addition, for as long as that pays. Stage two solves each subproblem."""
    ascent = _Ascent(problem, start, monitor)
    ascent.run(start.pairs.extend(neighbours(problem.points)), _ROUGH_STEPS)
    first_stage = not len(start.pairs)
    while first_stage and not monitor.finished:
        gap = monitor.gap
        added = ascent.rounds(RULES[rules[0]], _ROUGH_STEPS, rng)
        first_stage = added > 0.005 * problem.n and monitor.gap < 0.8 * gap
    max_steps = float(_ROUGH_STEPS)
    while not monitor.finished:
        ascent.rounds(RULES[rules[1]], int(max_steps), rng)
        max_steps = min(1.2 * max_steps, 3000)
