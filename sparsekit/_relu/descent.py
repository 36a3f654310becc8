"""Gates from an ordinary network, grown and trained by gradient descent as its weight decay falls.

Nothing here is certified, so it can be rough and in float32. The convex fit takes the neurons as its gates.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from ..families._loss import Loss
from .gates import ascend, peaks

_ITERATIONS = 30  # at each decay
_MEMORY = 8  # steps that L-BFGS remembers
_STALLED = 1e-4  # a fall in the objective over five iterations, as a share of it
_STARTS = 24  # of the search for new neurons, shared among the responses
_SAME_NEURON = 0.999  # a correlation between two neurons' inputs
_LOOSER = 0.99, 0.97, 0.93, 0.85, 0.7, 0.5
_TIED = 0.003  # a share of the objective
_WIDEST = 100  # and ten more for each further response


class Neurons(NamedTuple):
    """Each adds ``sign * relu(inputs @ weights)`` to one response."""

    weights: Floats  # (inputs, neurons)
    signs: Floats
    responses: Indices
    intercept: Floats  # (K,)

    def outputs(self) -> Floats:
        """With shape (K, neurons)."""
        return (np.arange(len(self.intercept))[:, None] == self.responses) * self.signs

    def link(self, inputs: Floats) -> Floats:
        """With shape (K, rows)."""
        return self.outputs() @ np.maximum(self.weights.T @ inputs.T, 0) + self.intercept[:, None]

    def take(self, which: Indices) -> "Neurons":
        return Neurons(self.weights[:, which], self.signs[which], self.responses[which], self.intercept)


def minimise(objective: Callable[[Floats], tuple[float, Floats]], x: Floats, scales: Floats, iterations: int) -> Floats:
    """L-BFGS from the inverse Hessian ``diag(scales)``. It only backtracks: at a kink, Wolfe's conditions may fail."""
    value, gradient = objective(x)
    history, values, size = deque[tuple[Floats, Floats, float]](maxlen=_MEMORY), deque([value], maxlen=6), 0.2
    for _ in range(iterations):
        step, shares = -gradient, []
        for move, change, overlap in reversed(history):
            shares.append(move @ step / overlap)
            step -= shares[-1] * change
        step *= size * scales
        for move, change, overlap in history:
            step += (shares.pop() - change @ step / overlap) * move
        for _ in range(8):
            reached, slope = objective(x + step)
            if reached <= value + 1e-4 * (gradient @ step):
                break
            step *= 0.3
        else:
            break
        change = slope - gradient
        if (overlap := float(step @ change)) > -1e-3 * (gradient @ step) > 0:
            history.append((step, change, overlap))
            size = float(overlap / (change @ (scales * change)))
        x, value, gradient = x + step, reached, slope
        values.append(value)
        if len(values) == values.maxlen and values[0] - value < _STALLED * abs(value):
            break
    return x


class Learner:
    """Trains networks on one data set. It works on whitened inputs, where the decay differs between coordinates.

    ``intercept`` is that of the null model, or None if there is none.

    Attributes
    ----------
    null
        The network with no neurons.
    top
        About the decay at which that gains its first; 0 if there is nothing to learn.
    widest
        The most neurons that a network may have.
    """

    def __init__(
        self,
        inputs: Floats,
        weights: Floats,
        loss: Loss,
        offset: Floats,
        intercept: Floats | None,
        rng: np.random.Generator,
    ) -> None:
        self.loss, self.offset, self.has_intercept, self.rng = loss, offset, intercept is not None, rng
        self.widest = _WIDEST + 10 * (len(offset) - 1)
        spreads, axes = np.linalg.svd(np.linalg.qr(inputs * np.sqrt(weights)[:, None], "r"), full_matrices=False)[1:]
        used = spreads > 1e-10 * spreads[0]
        self.spreads, self.axes = spreads[used], axes[used]
        self.white = np.ascontiguousarray((self.axes / self.spreads[:, None]) @ inputs.T, np.float32)
        start = np.zeros(len(offset)) if intercept is None else intercept
        self.null = Neurons(np.empty((inputs.shape[1], 0)), np.empty(0), np.empty(0, np.intp), start)
        self.null_loss, residuals = loss(self._link(self.null))
        with np.errstate(all="ignore"):
            top = self._search(residuals)[1].max(initial=0)
        self.top = float(top) if 1e-14 * np.abs(start).max() * spreads[0] < top < np.inf else 0.0

    def explained(self, neurons: Neurons) -> float:
        """The share of the deviance."""
        return 1 - self.loss(self._link(neurons))[0] / self.null_loss if self.top and self.null_loss > 0 else 1.0

    def improve(self, neurons: Neurons, decay: float) -> Neurons:
        """Add the neurons that the residuals call for, train them all, and drop those that are idle."""
        with np.errstate(all="ignore"):  # a step that overflows is refused
            return self._prune(self._train(self._grow(neurons, decay), decay, _ITERATIONS), decay)

    def finish(self, neurons: Neurons, decay: float) -> Neurons:
        """Train for longer, and merge ever less alike neurons while that does not raise the objective.

        Descent stalls at kinks before alike neurons meet, and the convex fit pays for each one that is left.
        """
        with np.errstate(all="ignore"):
            best = self._prune(self._train(self.improve(neurons, decay), decay, 2 * _ITERATIONS), decay)
            least = self._objective(best, decay)
            for likeness in _LOOSER:
                merged = self._merge(best, likeness)
                if len(merged.signs) < len(best.signs):
                    merged = self._prune(self._train(merged, decay, 2 * _ITERATIONS), decay)
                    if not (value := self._objective(merged, decay)) <= least + _TIED * abs(least):
                        break
                    best, least = merged, min(value, least)
        return best

    def _objective(self, neurons: Neurons, decay: float) -> float:
        return self.loss(self._link(neurons))[0] + decay * float(np.linalg.norm(neurons.weights, axis=0).sum())

    def _whiten(self, weights: Floats) -> Floats:
        """A row for each neuron."""
        return weights.T @ self.axes.T * self.spreads

    def _hidden(self, rows: Floats) -> Floats:
        hidden = rows.astype(np.float32) @ self.white
        return np.maximum(hidden, 0, out=hidden)

    def _link(self, neurons: Neurons) -> Floats:
        eta = neurons.outputs().astype(np.float32) @ self._hidden(self._whiten(neurons.weights))
        return eta + neurons.intercept[:, None] + self.offset

    def _local_model(self, neurons: Neurons) -> tuple[Floats, Floats]:
        """The residuals, and the diagonal of the loss's Hessian."""
        eta = self._link(neurons)
        return self.loss(eta)[1], self.loss.hessian().at(eta)

    def _along(self, directions: Floats, responses: Indices, residuals: Floats, hessian: Floats) -> Floats:
        """Minus the loss's slope, its curvature and the intercept's counter-move, as each unit direction is added."""
        hidden, own = self._hidden(self._whiten(directions)), (np.arange(len(responses)), responses)
        residuals, hessian = residuals.T.astype(np.float32), hessian.T.astype(np.float32)
        totals = hessian.sum(axis=0)[responses].clip(1e-30)
        means = (hidden @ hessian)[own] / totals * self.has_intercept
        hidden -= means[:, None]
        return np.array([(hidden @ residuals)[own], (np.square(hidden) @ hessian)[own], means], np.float64)

    def _search(self, residuals: Floats) -> tuple[Floats, Floats, Floats, Indices]:
        """Unit directions that follow the residuals: those, how closely, with what sign, and for which response."""
        K = len(residuals)
        each = 2 * max(_STARTS // (2 * K), 2)
        signs, responses = np.tile([1.0, -1.0], K * each // 2), np.arange(K).repeat(each)
        if not len(self.spreads):
            return np.zeros((self.axes.shape[1], 0)), signs[:0], signs[:0], responses[:0]
        relative = self.spreads / self.spreads[0]
        starts = self.rng.normal(size=(len(relative), len(signs))) / np.sqrt(relative)[:, None]
        rotated, unit = self.white.T * relative.astype(np.float32), np.abs(residuals).max() or 1.0
        pulls = (residuals / unit).astype(np.float32)
        found, heights = ascend(rotated, pulls[0] if K == 1 else pulls[responses], signs, starts)
        return self.axes.T @ found, heights * unit * self.spreads[0], signs, responses

    def _grow(self, neurons: Neurons, decay: float) -> Neurons:
        room = self.widest - len(neurons.signs)
        if room <= 0:
            return neurons
        residuals, hessian = self._local_model(neurons)
        directions, heights, signs, responses = self._search(residuals)
        new = peaks(directions, heights, decay, room, 2 * responses + (signs > 0))
        directions, signs, responses = directions[:, new], signs[new], responses[new]
        slopes, curvatures, means = self._along(directions, responses, residuals, hessian)
        # Each takes a share of its own best step, since they may all mend the same error.
        sizes = (signs * slopes - decay) / curvatures / np.bincount(responses)[responses]
        useful = np.isfinite(sizes) & (sizes > 0)
        shifts = np.bincount(responses[useful], (signs * sizes * means)[useful], len(neurons.intercept))
        return Neurons(
            np.hstack([neurons.weights, (directions * sizes)[:, useful]]),
            np.append(neurons.signs, signs[useful]),
            np.append(neurons.responses, responses[useful]),
            neurons.intercept - shifts,
        )

    def _train(self, neurons: Neurons, decay: float, iterations: int) -> Neurons:
        """The variables are the incoming weights, then the outgoing ones, then the intercept."""
        (m, K), responses = (len(neurons.signs), len(neurons.intercept)), neurons.responses
        roots, routes = np.sqrt(np.linalg.norm(neurons.weights, axis=0)), np.abs(neurons.outputs())
        rows, cut = self._whiten(neurons.weights / roots), m * len(self.spreads)
        decays = decay * np.concatenate([np.tile(self.spreads**-2, m), np.ones(m), np.zeros(K)])

        def objective(x: Floats) -> tuple[float, Floats]:
            incoming, outgoing = x[:cut].reshape(rows.shape), x[cut:-K]
            hidden = self._hidden(incoming)
            value, residuals = self.loss((routes * outgoing).astype(np.float32) @ hidden + (x[-K:, None] + self.offset))
            np.greater(hidden, 0, out=hidden)
            hidden *= residuals.astype(np.float32)[responses if K > 1 else 0]
            pulls, shrinkage = hidden @ self.white.T, decays * x
            parts = (pulls * outgoing[:, None]).ravel(), (pulls * incoming).sum(axis=1), residuals.sum(axis=1)
            return value + shrinkage @ x / 2, shrinkage - np.concatenate(parts)

        hessian, hidden = self._local_model(neurons)[1], self._hidden(rows)
        own, single = (np.arange(m), responses), hessian.T.astype(np.float32)
        incoming = ((np.sign(hidden) @ single)[own] * roots**2).repeat(len(self.spreads))
        curvatures = np.concatenate([incoming, (np.square(hidden) @ single)[own], hessian.sum(axis=1)]) + decays
        scales = np.where(curvatures > 0, 1 / curvatures, 0)
        scales[-K:] *= self.has_intercept
        start = np.concatenate([rows.ravel(), neurons.signs * roots, neurons.intercept])
        x = minimise(objective, start, scales, iterations)
        weights = (x[:cut].reshape(rows.shape) / self.spreads @ self.axes).T * np.abs(x[cut:-K])
        return Neurons(weights, np.sign(x[cut:-K]), responses, x[-K:]).take(np.flatnonzero(weights.any(axis=0)))

    def _merge(self, neurons: Neurons, likeness: float) -> Neurons:
        """Add each neuron to the first of its sign and response whose input has that correlation with its own."""
        if not len(neurons.signs):
            return neurons
        rows, kinds = self._whiten(neurons.weights), 2 * neurons.responses + (neurons.signs > 0)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        leaders = np.argmax((rows @ rows.T > likeness) & (kinds == kinds[:, None]), axis=1)
        merged = neurons.weights @ (leaders[:, None] == np.arange(len(leaders)))
        return neurons._replace(weights=merged).take(np.unique(leaders))

    def _prune(self, neurons: Neurons, decay: float) -> Neurons:
        """Merge neurons that have met, and drop those whose best size, given the others, is zero."""
        neurons = self._merge(neurons, _SAME_NEURON)
        sizes = np.linalg.norm(neurons.weights, axis=0)
        slopes, curvatures, means = self._along(neurons.weights / sizes, neurons.responses, *self._local_model(neurons))
        idle = ~(neurons.signs * slopes + sizes * curvatures > decay)
        shifts = np.bincount(neurons.responses[idle], (neurons.signs * sizes * means)[idle], len(neurons.intercept))
        return neurons._replace(intercept=neurons.intercept + shifts).take(np.flatnonzero(~idle))
