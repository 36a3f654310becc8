"""One data set, to be fitted with any gates: given, sampled and refined, or learned."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core import checks
from .._core.types import Floats
from .._inputs.coefficients import Coefficients
from .._inputs.parse import Options
from .._paths.fit import Fit
from .._paths.front import start_path
from .._paths.path import Path, without_criteria
from ..families import Family
from ..families._base import by_response
from ..families._response import Response
from ..matrix._relu import ConvexReLU
from .cones import Cones
from .descent import Learner, Neurons
from .gates import distinct, first_alike, propose, sample
from .inputs import Inputs
from .result import ConvexReLUFit, units_of

ROUGH_LAMBDAS = 6
ROUGH_TOL = 0.03
_GROWTH = 0.25  # of the gates asked for: the most that one round of refinement adds
_WIDEST_STEP = 0.7  # between the decays at which a network is trained
_WEAKEST = 1e-6  # of the first decay: below this, a network is not trained any further


@dataclass
class Trainer:
    """``inputs`` are what ``scaling`` makes of X, and ``arguments`` are for `grpnet`."""

    scaling: Inputs
    inputs: Floats
    y: Any
    family: Family
    weights: Floats
    gated: bool
    arguments: dict[str, Any]
    rng: np.random.Generator

    def __post_init__(self) -> None:
        self.response = Response(self.family, self.y, len(self.inputs))
        if self.family.grouped and not self.gated and self.response.K > 1:
            raise ValueError("family must have grouped=False: a group that spans several responses is not one neuron")

    def fit(self, gates: Floats, **changes: Any) -> ConvexReLUFit:
        return self.result(self.start(gates, **changes).run(), gates)

    def start(self, gates: Floats, **changes: Any) -> Fit:
        design = ConvexReLU(self.inputs, gates, gated=self.gated)
        penalty, cones = np.ones(design.shape[1] // len(gates)), None if self.gated else Cones(design, gates)
        fixed = {"groups": len(gates), "penalty": penalty, "constraints": cones}
        return start_path(design, self.y, self.family, Options.from_keywords(self.arguments | changes | fixed))

    def result(self, path: Path, gates: Floats) -> ConvexReLUFit:
        return ConvexReLUFit(without_criteria(path), gates, self.gated, self.scaling)

    def sampled_gates(self, count: int, rounds: int, fit_roughly: Callable[[Floats], ConvexReLUFit]) -> Floats:
        """Sample gates, and add to them in rounds of rough fits at a few lambdas.

        Each walks down from the largest lambda. Good new gates displace most of the old neurons, so the last round's
        solutions are a slower start than the solution at the last lambda.
        """
        gates = distinct(
            self.inputs, sample(self.inputs, self.weights, self.scaling.bias, count, self.rng), self.weights
        )
        for _ in range(rounds):
            proposed = self._propose(fit_roughly(gates).path, gates, int(np.ceil(_GROWTH * count)))
            grown = distinct(self.inputs, np.hstack([gates, *proposed]), self.weights)
            if grown.shape == gates.shape:
                break
            gates = grown
        return gates

    def _propose(self, path: Path, gates: Floats, growth: int) -> list[Floats]:
        """New gates for each lambda and response, in proportion to its neurons."""
        (n, d), found = self.inputs.shape, []
        design = ConvexReLU(self.inputs, gates, gated=self.gated)
        etas = path.predict(design, kind="link", offset=self.arguments.get("offset"))
        fitted = [units_of(path, lam, *gates.shape) for lam in path.lambdas]
        total = sum(len(units.signs) for units in fitted)
        for place, units in enumerate(fitted):
            residuals = -self.family.gradient(self.response.values, etas[:, place], self.weights).reshape(n, -1)
            threshold = path.lambdas[place] * self.arguments.get("l1_ratio", 1.0)
            for response in np.unique(units.responses):
                own = units.responses == response
                count = int(np.ceil(growth * own.sum() / total))
                starts = np.hstack([units.weights[:, own], self.rng.normal(size=(d, count))])
                signs = np.append(units.signs[own], self.rng.choice([-1.0, 1.0], count))
                found.append(propose(self.inputs, residuals[:, response], threshold, signs, starts, count))
        return [np.hstack(found[::-1])[:, :growth]] if found else []

    @cached_property
    def learner(self) -> Learner:
        response, given = self.response, self.arguments.get("offset")
        offset = np.zeros(response.eta_shape) if given is None else checks.offset(given, response.eta_shape)
        response.check_support(self.weights)
        free = (
            checks.flag("intercept", self.arguments.get("intercept", True)) and not response.traits.is_shift_invariant
        )
        intercept = response.first_intercept(self.weights, offset) if free else None
        return Learner(self.inputs, self.weights, response.loss(self.weights), by_response(offset), intercept, self.rng)

    def learn(self, neurons: Neurons, reached: float, decay: float) -> Neurons:
        """Train a network, which is that of the decay ``reached``, down to a lower one in small steps."""
        start, goal = np.clip([reached, decay], _WEAKEST * self.learner.top, self.learner.top)
        if goal < start:
            for step in np.geomspace(start, goal, int(np.ceil(np.log(goal / start) / np.log(_WIDEST_STEP))) + 1)[1:]:
                neurons = self.learner.improve(neurons, step)
        return neurons

    def certify(self, decay: float, neurons: Neurons, **changes: Any) -> ConvexReLUFit:
        """The convex fit whose gates are these neurons, after some more training. It starts from that network."""
        if decay < self.learner.top:
            neurons = self.learner.finish(neurons, max(decay, _WEAKEST * self.learner.top))
        gates = self.gates_of([neurons])
        if len(neurons.signs) and self.arguments.get("warm_start") is None:
            changes["warm_start"] = self._as_warm_start(decay, neurons, gates)
        return self.fit(gates, **changes | {"lambdas": decay})

    def gates_of(self, networks: Sequence[Neurons]) -> Floats:
        """One for each pattern among the neurons of the last network and of some before it; if none, one at random.

        Each network that is taken has at most half the width of the next, since nearly equal gates only slow a fit.
        """
        taken = [networks[-1].weights]
        for neurons in networks[-2::-1]:
            if 2 * len(neurons.signs) <= taken[-1].shape[1]:
                taken.append(neurons.weights)
        weights = np.hstack(taken)
        if not weights.size:
            return sample(self.inputs, self.weights, self.scaling.bias, 1, self.rng)
        return distinct(self.inputs, weights / np.linalg.norm(weights, axis=0), self.weights)

    def _as_warm_start(self, decay: float, neurons: Neurons, gates: Floats) -> Coefficients:
        """A network as a warm start. Neurons of one pattern and sign add up to one."""
        (d, m), K = gates.shape, self.response.K
        directions = neurons.weights / np.linalg.norm(neurons.weights, axis=0)
        places = np.unique(first_alike(self.inputs, directions, self.weights), return_inverse=True)[1]
        halves, weights = (0, neurons.weights * neurons.signs) if self.gated else (neurons.signs < 0, neurons.weights)
        coef = np.zeros((m if self.gated else 2 * m, K, d))
        np.add.at(coef, (places + m * halves, neurons.responses), weights.T)
        return Coefficients(
            lambdas=np.array([decay]),
            coef_sparse=sp.csr_array(coef.transpose(0, 2, 1).reshape(1, -1)),
            intercept=neurons.intercept.reshape(1, *self.response.eta_shape[1:]),
        )
