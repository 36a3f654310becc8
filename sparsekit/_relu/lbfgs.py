"""Limited-memory BFGS, for an objective that has kinks.

Each step is minus the gradient times an estimate of the inverse Hessian. That estimate is a diagonal matrix, corrected
to map each of the last few changes in the gradient to the move that caused it. The line search only backtracks, since
at a kink no step need meet Wolfe's condition on the slope. So a move is remembered only if it showed some curvature.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from .._core.types import Floats

ValueAndGradient = Callable[[Floats], tuple[float, Floats]]

# All of these were chosen by hand.
_MEMORY = 8  # moves that are remembered
_FIRST_DAMPING = 0.2  # multiplies the diagonal until a move has measured the curvature
_LEAST_CURVATURE = 1e-3  # the share by which a move must flatten the slope along it to be remembered
_SUFFICIENT_FALL = 1e-4  # Armijo's share of the fall that the slope promises
_BACKTRACK = 0.3  # multiplies a step that is refused
_MOST_TRIALS = 8  # in one line search
_STALL_ITERATIONS = 5  # descent ends if this many iterations together ...
_STALL_FALL = 1e-4  # ... lower the objective by less than this share of it


class _Move(NamedTuple):
    """A step, the change in the gradient over it, and their inner product."""

    step: Floats
    change: Floats
    curvature: float


class _InverseHessian:
    """The estimate of the inverse Hessian: a multiple of ``diag(scales)``, corrected by the last few moves."""

    def __init__(self, scales: Floats) -> None:
        self._scales = scales
        self._multiple = _FIRST_DAMPING
        self._moves: deque[_Move] = deque(maxlen=_MEMORY)

    def step(self, gradient: Floats) -> Floats:
        """Return minus the estimate times a gradient, by the two-loop recursion."""
        step = -gradient
        shares = []
        for move in reversed(self._moves):
            share = move.step @ step / move.curvature
            step -= share * move.change
            shares.append(share)
        step *= self._multiple * self._scales
        for move, share in zip(self._moves, reversed(shares), strict=True):
            step += (share - move.change @ step / move.curvature) * move.step
        return step

    def update(self, step: Floats, gradient_before: Floats, gradient_after: Floats) -> None:
        """Remember a step, if it went downhill and the objective curved upwards along it."""
        change = gradient_after - gradient_before
        curvature = float(step @ change)
        least_curvature = -_LEAST_CURVATURE * (gradient_before @ step)
        if curvature > least_curvature > 0:
            self._moves.append(_Move(step, change, curvature))
            self._multiple = float(curvature / (change @ (self._scales * change)))


def minimise(objective: ValueAndGradient, x: Floats, scales: Floats, iterations: int) -> Floats:
    """Return the point that some iterations reach from x.

    ``scales`` estimates the diagonal of the inverse Hessian. A variable whose scale is 0 does not move.
    """
    value, gradient = objective(x)
    inverse_hessian = _InverseHessian(scales)
    values = [value]
    for _ in range(iterations):
        step = inverse_hessian.step(gradient)
        for _ in range(_MOST_TRIALS):
            new_value, new_gradient = objective(x + step)
            if new_value <= value + _SUFFICIENT_FALL * (gradient @ step):
                break
            step *= _BACKTRACK
        else:
            return x
        inverse_hessian.update(step, gradient, new_gradient)
        x = x + step
        value = new_value
        gradient = new_gradient
        values.append(value)
        if _has_stalled(values):
            break
    return x


def _has_stalled(values: list[float]) -> bool:
    if len(values) <= _STALL_ITERATIONS:
        return False
    return values[-1 - _STALL_ITERATIONS] - values[-1] < _STALL_FALL * abs(values[-1])
