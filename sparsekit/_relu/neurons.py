"""An ordinary network of m neurons on d inputs, and its training by descent at one weight decay.

With incoming weights u_j and an outgoing weight a_j for each neuron, training minimises::

    loss(sum_j a_j relu(X u_j) + intercept + offset) + decay / 2 * sum_j (||u_j||^2 + a_j^2)

Rescaling a neuron does not change its output, and the penalty is least when ``||u_j|| = |a_j|``. It is then
``decay * ||a_j u_j||``, as in the convex fit, so a network is stored as the products ``|a_j| u_j`` and the signs.

Descent works on whitened inputs, where the loss is better conditioned and the decay differs between coordinates.
Nothing here is certified, so the products with the inputs are in float32.
"""

from typing import NamedTuple

import numpy as np

from .._core.types import Floats, Indices
from ..families._internal import Loss
from .lbfgs import minimise

_NEGLIGIBLE_SPREAD = 1e-10  # a principal axis with less than this share of the first one's spread is dropped


class Neurons(NamedTuple):
    """A network in which each neuron adds ``sign * relu(inputs @ weights)`` to one response."""

    weights: Floats  # (d, m)
    signs: Floats  # (m,)
    responses: Indices  # (m,)
    intercept: Floats  # (K,)

    @property
    def width(self) -> int:
        """The number of neurons."""
        return len(self.signs)

    def sizes(self) -> Floats:
        """Return the norm of each neuron's weights."""
        return np.linalg.norm(self.weights, axis=0)

    def outputs(self) -> Floats:
        """Return the sign, or 0, with which each neuron adds to each response, with shape (K, m)."""
        return (np.arange(len(self.intercept))[:, None] == self.responses) * self.signs

    def link(self, inputs: Floats) -> Floats:
        """Return the linear predictor of some rows of inputs, with shape (K, rows)."""
        return self.outputs() @ np.maximum(self.weights.T @ inputs.T, 0) + self.intercept[:, None]

    def take(self, places: Indices) -> "Neurons":
        """Return the network of the neurons at these places."""
        return Neurons(self.weights[:, places], self.signs[places], self.responses[places], self.intercept)


class WhitenedInputs:
    """The inputs along their r principal axes, each scaled to a weighted mean square of 1.

    Attributes
    ----------
    axes : ndarray of shape (r, d)
    spreads : ndarray of shape (r,)
        The root mean square of the inputs along each axis, in decreasing order. Zero inputs have no axis.
    values : float32 ndarray of shape (r, n)
    """

    def __init__(self, inputs: Floats, weights: Floats) -> None:
        triangle = np.linalg.qr(inputs * np.sqrt(weights)[:, None], "r")
        _, spreads, axes = np.linalg.svd(triangle, full_matrices=False)
        used = spreads > _NEGLIGIBLE_SPREAD * spreads[0]
        self.spreads = spreads[used]
        self.axes = axes[used]
        self.values = np.ascontiguousarray((self.axes / self.spreads[:, None]) @ inputs.T, np.float32)

    def whiten(self, weights: Floats) -> Floats:
        """Turn weights on the inputs, of shape (d, m), into weights on the whitened inputs, of shape (m, r)."""
        return weights.T @ self.axes.T * self.spreads

    def restore(self, whitened: Floats) -> Floats:
        """Undo `whiten`."""
        return (whitened / self.spreads @ self.axes).T

    def activations(self, whitened: Floats) -> Floats:
        """Return the float32 activations, of shape (m, n), of the neurons with these whitened weights."""
        hidden = whitened.astype(np.float32) @ self.values
        return np.maximum(hidden, 0, out=hidden)


class NetworkLoss(NamedTuple):
    """The loss of any network on one data set. ``offset`` has shape (K, n)."""

    inputs: WhitenedInputs
    loss: Loss
    offset: Floats
    has_intercept: bool

    def at(self, neurons: Neurons) -> tuple[float, Floats]:
        """Return a network's loss, and its residuals with shape (K, n)."""
        return self.loss(self._eta(neurons))

    def derivatives(self, neurons: Neurons) -> tuple[Floats, Floats]:
        """Return a network's residuals, and the diagonal of the loss's Hessian in eta. Both have shape (K, n)."""
        eta = self._eta(neurons)
        _, residuals = self.loss(eta)
        return residuals, self.loss.hessian().at(eta)

    def _eta(self, neurons: Neurons) -> Floats:
        hidden = self.inputs.activations(self.inputs.whiten(neurons.weights))
        return neurons.outputs().astype(np.float32) @ hidden + neurons.intercept[:, None] + self.offset


def train(loss: NetworkLoss, neurons: Neurons, decay: float, iterations: int) -> Neurons:
    """Return the network after some iterations of descent, without any neuron that has vanished."""
    problem = _TrainingProblem(loss, neurons, decay)
    x = minimise(problem.value_and_gradient, problem.start, problem.scales(), iterations)
    return problem.network(x)


class _TrainingProblem:
    """The objective of training, as a function of one vector.

    That holds the whitened incoming weights, then the outgoing weights, and then the intercept.
    """

    def __init__(self, loss: NetworkLoss, neurons: Neurons, decay: float) -> None:
        self._loss = loss
        self._neurons = neurons
        self._feeds = np.abs(neurons.outputs())  # (K, m): 1 where a neuron adds to a response
        self._shape = (neurons.width, len(loss.inputs.spreads))  # of the incoming weights
        roots = np.sqrt(neurons.sizes())
        incoming = loss.inputs.whiten(neurons.weights / roots)
        self.start = np.concatenate([incoming.ravel(), neurons.signs * roots, neurons.intercept])
        incoming_factors = np.tile(loss.inputs.spreads**-2, neurons.width)
        factors = np.concatenate([incoming_factors, np.ones(neurons.width), np.zeros(len(neurons.intercept))])
        self._decays = decay * factors

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Return the objective at x, and its gradient."""
        inputs = self._loss.inputs
        incoming, outgoing, intercept = self._split(x)
        hidden = inputs.activations(incoming)
        eta = (self._feeds * outgoing).astype(np.float32) @ hidden + (intercept[:, None] + self._loss.offset)
        value, residuals = self._loss.loss(eta)

        # Each neuron sees the residuals of its response on the rows where it is on. This reuses the largest array.
        seen = np.greater(hidden, 0, out=hidden)
        if len(residuals) == 1:
            seen *= residuals[0].astype(np.float32)
        else:
            seen *= residuals.astype(np.float32)[self._neurons.responses]
        correlations = seen @ inputs.values.T

        by_incoming = correlations * outgoing[:, None]
        by_outgoing = (correlations * incoming).sum(axis=1)
        downhill = np.concatenate([by_incoming.ravel(), by_outgoing, residuals.sum(axis=1)])
        shrinkage = self._decays * x
        return value + shrinkage @ x / 2, shrinkage - downhill

    def scales(self) -> Floats:
        """Return an estimate of the inverse of each variable's curvature at the start, or 0 if it must not move."""
        neurons = self._neurons
        incoming, outgoing, _ = self._split(self.start)
        _, hessian = self._loss.derivatives(neurons)
        single_hessian = hessian.T.astype(np.float32)
        hidden = self._loss.inputs.activations(incoming)
        own_response = (np.arange(neurons.width), neurons.responses)
        # Each whitened input has a mean square of 1, so all of a neuron's incoming weights get one estimate.
        by_incoming = (np.sign(hidden) @ single_hessian)[own_response] * outgoing**2
        by_outgoing = (np.square(hidden) @ single_hessian)[own_response]
        curvatures = np.concatenate([by_incoming.repeat(self._shape[1]), by_outgoing, hessian.sum(axis=1)])
        curvatures += self._decays
        scales = np.where(curvatures > 0, 1 / curvatures, 0)
        if not self._loss.has_intercept:
            scales[-len(neurons.intercept) :] = 0
        return scales

    def network(self, x: Floats) -> Neurons:
        """Return the network that x describes, without its zero neurons."""
        incoming, outgoing, intercept = self._split(x)
        weights = self._loss.inputs.restore(incoming) * np.abs(outgoing)
        neurons = Neurons(weights, np.sign(outgoing), self._neurons.responses, intercept)
        return neurons.take(np.flatnonzero(weights.any(axis=0)))

    def _split(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return views of the incoming weights, the outgoing weights and the intercept."""
        m, r = self._shape
        end = m * r
        return x[:end].reshape(m, r), x[end : end + m], x[end + m :]
