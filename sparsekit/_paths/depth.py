"""How far down a grid must go, and which of its lambdas are reported."""

from collections.abc import Iterable

import numpy as np

from .._core.types import Floats, Indices
from .._solver.problem import DataProblem, Point, Problem

FIRST_RATIO = 0.01  # where a grid ends unless there is reason to go on
DEEPEST = 1e-20  # ridge starts higher the larger the units of y, so it can need this much
_LEVEL = 1e-3  # the share of the deviance that a decade must remove to count
_HELD_BACK = 0.01  # the share that one group must promise to remove


def next_lambdas(top: float, last: float, n_lambdas: int) -> Floats:
    """A decade below ``last``, or half of one at first, in steps three times as long as those of the first grid."""
    decades = 0.5 if last > 0.5 * FIRST_RATIO * top else 1.0
    count = int(np.ceil(decades * max((n_lambdas - 1) / 6, 4)))
    return last * 10 ** (-decades * np.arange(1, count + 1) / count)


def has_levelled(lambdas: Floats, losses: Floats, knows_deviance: bool) -> bool:
    """Whether the last decade removed next to none of the loss, and no more than the one before it.

    The second condition tells the foot of a ridge path from its top, which is just as flat.
    """
    before, earlier = np.interp(-np.log(lambdas[-1] * np.array([10, 100])), -np.log(lambdas), losses)
    scale = abs(losses[-1]) if knows_deviance else losses[0] - losses[-1]
    return bool(before - losses[-1] <= min(_LEVEL * scale, earlier - before))


def holds_back(problem: Problem, point: Point, n_rows: float) -> bool:
    """Whether some group is still correlated with the residual, by more than chance in ``n_rows`` rows.

    A column in small units has its turn only at a small lambda, however long the loss has been flat before that.
    """
    groups, residuals = problem.groups, None
    if isinstance(problem, DataProblem):
        residuals = problem.residuals([point])
        variance = ((residuals * problem.whitener) ** 2).sum()
    else:
        variance = 2 * point.value if problem.knows_deviance else problem.spread**2
    norms = problem.gradient_norms([point], residuals)[0][0]
    counted = (problem.term_spreads > 0) & (groups.weights > 0)
    if problem.constraints is not None:  # a gradient against a bound is no promise
        active = np.isin(np.arange(len(norms)), problem.terms[np.flatnonzero(point.x[groups.K :])])
        counted &= ~(active & (problem.constraints.counts > 0))
    sizes = groups.sizes.repeat(groups.split)[counted]
    gains = sizes * (norms[counted] / problem.term_spreads[counted]) ** 2
    surprise = np.log(len(norms)) + 1
    chance = (sizes + 2 * np.sqrt(sizes * surprise) + surprise) / n_rows
    return bool((gains > variance * np.maximum(chance, _HELD_BACK)).any())


def thinned(lambdas: Floats, count: int, keep: Iterable[int] = ()) -> Indices:
    """The places of at most ``count`` lambdas, spread evenly in the logarithm.

    Those to ``keep`` are the last to go, and before them the two ends.
    """
    rows, logs, rank = np.arange(len(lambdas)), -np.log(lambdas), np.zeros(len(lambdas))
    for order, row in enumerate([len(lambdas) - 1, 0, *keep], 1):
        rank[row] = order
    while len(rows) > count:
        gaps = np.pad(logs[rows[2:]] - logs[rows[:-2]], 1).round(9)
        rows = np.delete(rows, np.argmin(gaps + 1e3 * rank[rows]))
    return rows
