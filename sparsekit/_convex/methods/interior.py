"""A primal-dual interior-point method with Mehrotra's corrector, on a working set of pairs that changes at every step.

The augmented Lagrangian must build its multipliers up, and they are huge where weights or bounds differ widely. Here
the number of steps hardly depends on such things, but each factorises a dense n x n matrix.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._core import threads
from ..._core.types import Floats, index_range
from ..certificate import Iterate
from ..compiled import Blocks, Schur, SlopeSet
from ..monitor import Monitor
from ..problem import Problem, heights, inner
from ..search import most_violated, neighbours

_EMPTY = np.empty(0)
_MOST_STEPS = 150
_ROUNDING_GAP = 1e-13
_STEPS_TO_A_CERTIFICATE = 10


class _Bounds:
    """The slope set as smooth inequalities in each point's unknowns.

    Those are its slope and, for the 1-norm, a bound on the size of each entry.
    """

    def __init__(self, allowed: SlopeSet) -> None:
        (lower, upper), radii = allowed.box, allowed.radii[:, None]
        eye, units = np.eye(lower.shape[1]), np.diag(allowed.units)
        rows, limits = np.vstack([eye, -eye]), np.hstack([upper, -lower])
        ball = np.isfinite(radii) & (radii > 0)  # the box holds a radius of 0
        if allowed.norm == 1 and ball.any():
            rows = np.block([[rows, 0 * rows], [units, -eye], [-units, -eye], [0 * eye[0], np.ones(len(eye))]])
            limits = np.hstack([limits, np.where(ball, np.pad(radii, [(0, 0), (2 * len(eye), 0)]), np.inf)])
        used = np.isfinite(limits).any(axis=0)
        self._rows, self._limits, self._present = rows[used], limits[:, used], np.isfinite(limits[:, used])
        self._round = np.flatnonzero(ball & (allowed.norm == 2))
        self._radii = allowed.radii[self._round]
        self._bends = allowed.units**2 / self._radii[:, None] if len(self._round) else np.empty((0, rows.shape[1]))
        self._flat, self._units, self._spare = np.count_nonzero(self._present), allowed.units, np.where(ball, radii, 0)

    def lift(self, slopes: Floats) -> Floats:
        """The unknowns that go with these slopes."""
        d = slopes.shape[1]
        if self._rows.shape[1] == d:
            return slopes
        return np.hstack([slopes, np.abs(self._units * slopes) + self._spare / (d + 1)])

    def excess(self, unknowns: Floats) -> Floats:
        return np.append(
            (unknowns @ self._rows.T - self._limits)[self._present], self._bent(unknowns) - self._radii / 2
        )

    def _bent(self, unknowns: Floats) -> Floats:
        return heights(self._bends, unknowns[self._round] ** 2) / 2

    def remainder(self, move: Floats) -> Floats:
        """What `rates` leaves out of the change in the excess."""
        return np.append(np.zeros(self._flat), self._bent(move))

    def rates(self, unknowns: Floats, move: Floats) -> Floats:
        normals = self._bends * unknowns[self._round]
        return np.append((move @ self._rows.T)[self._present], heights(normals, move[self._round]))

    def _spread(self, of_bounds: Floats) -> Floats:
        table = np.zeros(self._present.shape)
        table[self._present] = of_bounds[: self._flat]
        return table

    def tilt(self, unknowns: Floats, forces: Floats) -> Floats:
        total = self._spread(forces) @ self._rows
        total[self._round] += forces[self._flat :, None] * self._bends * unknowns[self._round]
        return total

    def hessians(self, unknowns: Floats, forces: Floats, stiffness: Floats) -> Floats:
        total = (self._spread(stiffness)[:, None] * self._rows.T) @ self._rows
        normals = np.sqrt(stiffness[self._flat :, None]) * self._bends * unknowns[self._round]
        curved = (forces[self._flat :, None] * self._bends)[:, None] * np.eye(unknowns.shape[1])
        total[self._round] += normals[:, None] * normals[:, :, None] + curved
        return total


class _NoBounds(_Bounds):
    """The usual case, in which those arrays would be empty and yet cost a small problem a tenth of its time."""

    def excess(self, unknowns: Floats) -> Floats:
        return _EMPTY

    def remainder(self, move: Floats) -> Floats:
        return _EMPTY

    def rates(self, unknowns: Floats, move: Floats) -> Floats:
        return _EMPTY

    def tilt(self, unknowns: Floats, forces: Floats) -> Floats:
        return np.zeros(unknowns.shape)

    def hessians(self, unknowns: Floats, forces: Floats, stiffness: Floats) -> Floats:
        return np.zeros((*unknowns.shape, unknowns.shape[1]))


class _Move(NamedTuple):
    values: Floats
    unknowns: Floats
    slacks: Floats
    forces: Floats


def _step_length(positive: Floats, move: Floats, share: float) -> float:
    """At most 1, and at most that share of the way to the first zero."""
    return share / float(np.maximum(-(move / positive).min(), share))


class _Path:
    """``slacks`` and ``forces``, the multipliers, list the pairs and then the bounds.

    A start that has multipliers is moved inwards until its complementarity is about ``gap``.
    """

    def __init__(self, problem: Problem, start: Iterate, gap: float) -> None:
        self._problem, self._bounds = problem, (_NoBounds if problem.allowed.free else _Bounds)(problem.allowed)
        self._values, self._unknowns = start.values, self._bounds.lift(start.slopes)
        padding = [(0, 0), (0, self._unknowns.shape[1] - problem.d)]
        self._ridge = np.pad(problem.ridge, padding)
        self._pairs = pairs = replace(start.pairs, points=np.pad(problem.points, padding))
        excess, m = self._excess(), len(pairs)
        # A heavy penalty or tight bounds leave the fit, and so the slacks, far smaller than y.
        lower, upper = problem.allowed.box
        height = float(np.minimum(upper - lower, 3 / (3 + problem.ridge)).mean(axis=0).max()) or 1.0
        if pairs.multipliers.any():
            # Back off to a central point that keeps each pair's balance of slack and multiplier.
            product = gap / len(excess)
            usual, lean = (height * product) ** 0.5, height * pairs.multipliers + excess[:m]
            larger = np.abs(lean) / 2 + np.hypot(lean / 2, usual)
            slacks = np.where(lean < 0, larger, usual**2 / larger)
        else:
            product, usual = 0.03 * height, 0.3 * height
            slacks = np.maximum(-excess[:m], usual)
        room = -self._bounds.excess(self._bounds.lift(np.tile(problem.allowed.anchor, (problem.n, 1))))
        self._slacks = np.append(slacks, np.maximum(-excess[m:], np.where(room > 1e-12, room, usual).clip(max=usual)))
        self._forces = product / self._slacks

    @property
    def iterate(self) -> Iterate:
        pairs = replace(self._pairs, points=self._problem.points, multipliers=self._forces[: len(self._pairs)])
        return Iterate(self._values, np.ascontiguousarray(self._unknowns[:, : self._problem.d]), pairs)

    @property
    def complementarity(self) -> float:
        """The duality gap, if the iterate were feasible and stationary."""
        return inner(self._slacks, self._forces)

    def _excess(self) -> Floats:
        return np.append(self._pairs.violations(self._values, self._unknowns), self._bounds.excess(self._unknowns))

    def grow(self, move: _Move, rng: np.random.Generator) -> None:
        """Add the pairs that half as far again would nearly violate. One that is let in too late blocks the steps."""
        (values, slopes, pairs), d = self.iterate, self._problem.d
        m, product = len(pairs), self.complementarity / len(self._slacks)
        usual = np.exp(np.bincount(pairs.planes, np.log(self._slacks[:m]), len(values)) / np.diff(pairs.starts).clip(1))
        ahead = values + move.values / 2, slopes + move.unknowns[:, :d] / 2
        found = most_violated(pairs, *ahead, min(d + 1, 16), rng, margin=-0.2 * usual)
        self._pairs = self._pairs.priced(np.arange(1.0, m + 1)).extend(found)
        new = self._pairs.multipliers == 0
        added = self._pairs.select(new)
        slacks = np.maximum(np.abs(added.violations(values, self._unknowns)), 0.3 * usual[added.planes])
        places = np.flatnonzero(new) - index_range(len(added))
        self._slacks = np.insert(self._slacks, places, slacks)
        self._forces = np.insert(self._forces, places, 0.15 * product / slacks)  # little, to keep stationarity

    def step(self) -> _Move | None:
        """Returns Newton's move, of which a part was taken, or None if rounding has spoilt its matrix."""
        from scipy.linalg import lapack

        problem, bounds, pairs, m = self._problem, self._bounds, self._pairs, len(self._pairs)
        values, unknowns, slacks, forces = self._values, self._unknowns, self._slacks, self._forces
        complementarity = self.complementarity
        product, excess, stiffness = complementarity / len(slacks), self._excess(), 1 / (slacks / forces + 1e-16)
        # The barrier would push an unpenalised slope at the edge of the data to infinity.
        ridge, scales = np.maximum(self._ridge, 0.01 * product), np.sqrt(stiffness[:m])
        blocks = Blocks(pairs, scales, ridge, bounds.hessians(unknowns, forces[m:], stiffness[m:]))
        weights = np.maximum(problem.weights, 1e-10)
        # Stiff pairs cancel in this matrix, so it is damped by what rounding may leave of them.
        rounding = np.bincount(pairs.targets, stiffness[:m], problem.n)
        for damping in (1e-15, 1e-12):
            schur = Schur(weights + damping * rounding, 1.0, pairs, scales, blocks.couplings, threads.count())
            factor, failed = lapack.dpotrf(schur.upper_triangle().T, lower=True, overwrite_a=True, clean=False)
            if not failed:
                break
        else:
            return None

        def towards(products: Floats | float) -> _Move:
            """Newton's move towards slacks and forces with these products."""
            pulls = forces + stiffness * (excess + products / forces)
            in_unknowns = ridge * unknowns + pairs.priced(pulls[:m]).tilt() + bounds.tilt(unknowns, pulls[m:])
            eased = pulls[:m] - stiffness[:m] * pairs.violations(np.zeros_like(values), blocks.solve(in_unknowns))
            in_values = problem.weights * (values - problem.y) + pairs.priced(eased).shift()
            rise = lapack.dpotrs(factor, -in_values, lower=True)[0]
            dragged = pairs.priced(stiffness[:m] * (rise[pairs.planes] - rise[pairs.targets]))
            turn = -blocks.solve(in_unknowns + dragged.tilt())
            push = pulls - forces + stiffness * np.append(pairs.violations(rise, turn), bounds.rates(unknowns, turn))
            return _Move(rise, turn, (products - slacks * push) / forces - slacks, push)

        move = towards(0.0)
        primal, dual = _step_length(slacks, move.slacks, 1.0), _step_length(forces, move.forces, 1.0)
        share = min(inner(slacks + primal * move.slacks, forces + dual * move.forces) / complementarity, 1.0) ** 3
        excess[m:] += bounds.remainder(primal * move.unknowns)
        move = towards(share * product - move.slacks * move.forces)
        primal, dual = _step_length(slacks, move.slacks, 0.95), _step_length(forces, move.forces, 0.95)
        if not primal * dual > 0:
            return None
        self._values, self._unknowns = values + primal * move.values, unknowns + primal * move.unknowns
        self._slacks, self._forces = slacks + primal * move.slacks, forces + dual * move.forces
        return move


def solve(problem: Problem, start: Iterate, monitor: Monitor, rng: np.random.Generator) -> Iterate:
    """Starts from the best feasible fit and the pairs of ``start``.

    Returns the last iterate, with the monitor unfinished if rounding ends the path.
    """
    (values, slopes, _), pairs = monitor.best, start.pairs
    pairs = pairs.priced(pairs.multipliers * (pairs.multipliers > -pairs.violations(start.values, start.slopes)))
    start = Iterate(values, slopes, pairs.prune(values, slopes).extend(neighbours(problem.points)))
    # Steps from too near the boundary are short, so the further the start is from optimal, the further in it moves.
    path = _Path(problem, start, min(max(monitor.gap / 2, 0.03), 0.3) * monitor.objective)
    for steps in range(1, _MOST_STEPS + 1):
        if monitor.finished or (move := path.step()) is None:
            break
        promised = path.complementarity / monitor.objective
        if promised <= 2 * monitor.tol or steps % _STEPS_TO_A_CERTIFICATE == 0 or monitor.out_of_time:
            monitor.submit(path.iterate)
        if monitor.finished or promised < _ROUNDING_GAP:
            break
        # Once the working set is enough for the gap, new pairs would only keep upsetting the dual bound.
        floor = problem.objective(*path.iterate[:2]) - path.complementarity
        if not problem.has_dual_bound or promised > monitor.tol or floor < (1 - monitor.tol / 2) * monitor.objective:
            path.grow(move, rng)
    return path.iterate
