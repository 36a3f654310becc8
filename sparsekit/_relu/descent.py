"""Gates from an ordinary network, which is grown and trained by descent as its weight decay falls.

At each decay there are three stages:

1. Grow. A new neuron in the unit direction u lowers the objective if ``|residual . relu(X u)|`` exceeds the decay.
   Ascents from random starts look for such directions, and each that is found enters with a share of its Newton step.
2. Train all the neurons together, as neurons.py describes.
3. Prune. Neurons that have met are merged, and those whose best size is zero are dropped.

Nothing here is certified, so it can be rough. The convex fit takes the neurons as its gates.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from .gates import ascend, peaks
from .neurons import NetworkLoss, Neurons, train

# All of these were chosen by hand.
_ITERATIONS = 30  # of training at each decay
_FINAL_ITERATIONS = 60  # of each training in `finish`
_WIDEST_STEP = 0.7  # the least ratio of a decay to the one at which the network was last trained
_WEAKEST = 1e-6  # below this share of the first decay, a network is not trained any further
_STARTS = 24  # of the search for new neurons, shared among the responses and the two signs
_LEAST_STARTS = 2  # for each response and sign
_WIDEST = 100  # the most neurons for one response
_WIDTH_PER_RESPONSE = 10  # the neurons that each further response adds to that
_SAME_NEURON = 0.999  # the correlation between two neurons' inputs above which they have met
_ALIKE_NEURONS = (0.99, 0.97, 0.93, 0.85, 0.7, 0.5)  # the lower correlations at which `finish` tries to merge
_TIED = 0.003  # the share by which such a merge may raise the objective

_ROUNDING = 1e-14  # residuals below this share of the intercept are rounding error
_LEAST_CURVATURE = 1e-30  # keeps a float32 division finite


class _Candidates(NamedTuple):
    """Possible new neurons: unit directions of shape (d, m), and the decay below which each would enter."""

    directions: Floats
    scores: Floats
    signs: Floats
    responses: Indices


class _Parabolas(NamedTuple):
    """The loss to second order as each of some neurons is added alone, while the intercept takes up its mean.

    ``slopes`` are minus the first derivatives, and ``means`` are what the intercept must lose for each unit added.
    """

    slopes: Floats
    curvatures: Floats
    means: Floats


class NetworkLearner:
    """Grows and trains networks on one data set. It is given the intercept of the null model, of shape (K,).

    Attributes
    ----------
    null
        The network with no neurons.
    top
        About the decay at which that gains its first neuron, or 0 if there is nothing to learn.
    widest
        The most neurons that a network may have.
    """

    def __init__(self, loss: NetworkLoss, intercept: Floats, rng: np.random.Generator) -> None:
        self._loss = loss
        self._inputs = loss.inputs
        self._rng = rng
        self.widest = _WIDEST + _WIDTH_PER_RESPONSE * (len(intercept) - 1)
        d = self._inputs.axes.shape[1]
        self.null = Neurons(np.empty((d, 0)), np.empty(0), np.empty(0, np.intp), intercept)
        self._null_loss, residuals = loss.at(self.null)
        self.top = self._first_decay(residuals)

    def explained(self, neurons: Neurons) -> float:
        """Return the share of the deviance that a network explains, which is 1 if there is nothing to learn."""
        if self.top and self._null_loss > 0:
            value, _ = self._loss.at(neurons)
            return 1 - value / self._null_loss
        return 1.0

    def lower_decay(self, neurons: Neurons, previous: float, decay: float) -> Neurons:
        """Take the network of a ``previous`` decay down to a lower one, in small steps."""
        start, goal = np.clip([previous, decay], _WEAKEST * self.top, self.top)
        if goal < start:
            n_steps = int(np.ceil(np.log(goal / start) / np.log(_WIDEST_STEP)))
            for step in np.geomspace(start, goal, n_steps + 1)[1:]:
                neurons = self._improve(neurons, step)
        return neurons

    def finish(self, neurons: Neurons, decay: float) -> Neurons:
        """Train for longer, and merge ever less alike neurons while that hardly raises the objective.

        Descent stalls at kinks before alike neurons meet, and the convex fit pays for each one that is left.
        """
        if decay >= self.top:
            return neurons
        decay = max(decay, _WEAKEST * self.top)
        with np.errstate(all="ignore"):  # a step that overflows is refused
            best = self._train_and_prune(self._improve(neurons, decay), decay, _FINAL_ITERATIONS)
            least = self._objective(best, decay)
            for likeness in _ALIKE_NEURONS:
                merged = self._merge(best, likeness)
                if merged.width == best.width:
                    continue
                merged = self._train_and_prune(merged, decay, _FINAL_ITERATIONS)
                value = self._objective(merged, decay)
                if not value <= least + _TIED * abs(least):  # which NaN fails too
                    break
                best = merged
                least = min(value, least)
        return best

    def _first_decay(self, null_residuals: Floats) -> float:
        """Return the highest score that a search finds, or 0 if rounding explains it or it is not finite."""
        if not len(self._inputs.spreads):
            return 0.0
        with np.errstate(all="ignore"):
            top = self._search(null_residuals).scores.max(initial=0)
        rounding = _ROUNDING * np.abs(self.null.intercept).max() * self._inputs.spreads[0]
        return float(top) if rounding < top < np.inf else 0.0

    def _improve(self, neurons: Neurons, decay: float) -> Neurons:
        """Grow, train and prune a network at one decay."""
        with np.errstate(all="ignore"):  # a step that overflows is refused
            return self._train_and_prune(self._grow(neurons, decay), decay, _ITERATIONS)

    def _train_and_prune(self, neurons: Neurons, decay: float, iterations: int) -> Neurons:
        trained = train(self._loss, neurons, decay, iterations)
        return self._drop_idle(self._merge(trained, _SAME_NEURON), decay)

    def _objective(self, neurons: Neurons, decay: float) -> float:
        value, _ = self._loss.at(neurons)
        return value + decay * float(neurons.sizes().sum())

    def _search(self, residuals: Floats) -> _Candidates:
        """Ascend from random starts, for each response and sign, to directions that follow the residuals."""
        inputs = self._inputs
        K = len(residuals)
        starts_per_sign = max(_STARTS // (2 * K), _LEAST_STARTS)
        signs = np.tile([1.0, -1.0], K * starts_per_sign)
        responses = np.arange(K).repeat(2 * starts_per_sign)

        # A rotation keeps the norm that the decay penalises. Both factors are scaled to about 1, for float32.
        relative_spreads = inputs.spreads / inputs.spreads[0]
        rotated = inputs.values.T * relative_spreads.astype(np.float32)
        residual_unit = np.abs(residuals).max() or 1.0
        scaled = (residuals / residual_unit).astype(np.float32)

        starts = self._rng.normal(size=(len(relative_spreads), len(signs))) / np.sqrt(relative_spreads)[:, None]
        found, heights = ascend(rotated, scaled[0] if K == 1 else scaled[responses], signs, starts)
        return _Candidates(inputs.axes.T @ found, heights * residual_unit * inputs.spreads[0], signs, responses)

    def _parabolas(self, directions: Floats, responses: Indices, residuals: Floats, hessian: Floats) -> _Parabolas:
        """Return the loss along each of some unit directions, given its derivatives in eta, of shape (K, n)."""
        hidden = self._inputs.activations(self._inputs.whiten(directions))
        residuals = residuals.T.astype(np.float32)
        hessian = hessian.T.astype(np.float32)
        own_response = (np.arange(len(responses)), responses)
        means = np.zeros(len(responses))
        if self._loss.has_intercept:
            totals = hessian.sum(axis=0)[responses].clip(_LEAST_CURVATURE)
            means = (hidden @ hessian)[own_response] / totals
            hidden -= means[:, None]
        slopes = (hidden @ residuals)[own_response]
        curvatures = (np.square(hidden) @ hessian)[own_response]
        return _Parabolas(slopes.astype(np.float64), curvatures.astype(np.float64), means.astype(np.float64))

    def _grow(self, neurons: Neurons, decay: float) -> Neurons:
        """Add the neurons that the residuals call for, as far as there is room."""
        room = self.widest - neurons.width
        if room <= 0:
            return neurons
        residuals, hessian = self._loss.derivatives(neurons)
        found = self._search(residuals)
        chosen = peaks(found.directions, found.scores, decay, room, _kinds(found.responses, found.signs))
        directions = found.directions[:, chosen]
        signs = found.signs[chosen]
        responses = found.responses[chosen]

        slopes, curvatures, means = self._parabolas(directions, responses, residuals, hessian)
        # Each takes a share of its own best step, since they may all mend the same error.
        sizes = (signs * slopes - decay) / curvatures / np.bincount(responses)[responses]
        useful = np.isfinite(sizes) & (sizes > 0)
        shifts = np.bincount(responses[useful], (signs * sizes * means)[useful], len(neurons.intercept))
        return Neurons(
            weights=np.hstack([neurons.weights, (directions * sizes)[:, useful]]),
            signs=np.append(neurons.signs, signs[useful]),
            responses=np.append(neurons.responses, responses[useful]),
            intercept=neurons.intercept - shifts,
        )

    def _merge(self, neurons: Neurons, likeness: float) -> Neurons:
        """Add each neuron to the first of its sign and response whose input has that correlation with its own."""
        if not neurons.width:
            return neurons
        directions = self._inputs.whiten(neurons.weights)
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        kinds = _kinds(neurons.responses, neurons.signs)
        are_alike = (directions @ directions.T > likeness) & (kinds == kinds[:, None])
        leaders = np.argmax(are_alike, axis=1)
        joins = leaders[:, None] == np.arange(neurons.width)
        return neurons._replace(weights=neurons.weights @ joins).take(np.unique(leaders))

    def _drop_idle(self, neurons: Neurons, decay: float) -> Neurons:
        """Drop the neurons whose best size, given the others, is zero. The intercept takes over their means."""
        sizes = neurons.sizes()
        residuals, hessian = self._loss.derivatives(neurons)
        slopes, curvatures, means = self._parabolas(neurons.weights / sizes, neurons.responses, residuals, hessian)
        slopes_at_zero = neurons.signs * slopes + sizes * curvatures
        idle = ~(slopes_at_zero > decay)
        shifts = np.bincount(neurons.responses[idle], (neurons.signs * sizes * means)[idle], len(neurons.intercept))
        return neurons._replace(intercept=neurons.intercept + shifts).take(np.flatnonzero(~idle))


def _kinds(responses: Indices, signs: Floats) -> Indices:
    """Return a code for each neuron's response and sign. Only neurons with one code can stand in for each other."""
    return 2 * responses + (signs > 0)
