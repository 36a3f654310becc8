"""Where the gates of a fit come from: they are given, or sampled and then refined, or learned."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.display.progress import Progress
from .._core.types import Floats
from .._inputs import Coefficients, Settings
from .._paths import Path
from .gates import distinct, first_alike, propose, sample
from .neurons import Neurons
from .result import ConvexReLUFit, hidden_units
from .trainer import NetworkTrainer

DEFAULT_GATES = 1000
DEFAULT_ROUNDS = 2

# These were chosen by hand.
ROUGH_LAMBDAS = 6  # of a fit that only serves to refine the gates
ROUGH_TOL = 0.03  # of such a fit
_GROWTH = 0.25  # the most that one round of refinement adds, as a share of the gates asked for
_GATE_SPACING = 0.5  # the ratio between the decays whose learned neurons may be the gates of a path
_LEARNING_DEPTH = 0.01  # the last such decay over the first, unless the caller's settings say
_DEEPEST_LEARNING = 1e-9  # the least such ratio, since a given lambda may be 0

RoughFitter = Callable[[Floats], ConvexReLUFit]  # makes a rough fit with some gates


class GateRecipe(NamedTuple):
    """The source of the gates, which is a count, "learned" or an array; and the rounds that refine sampled ones."""

    gates: int | str | ArrayLike
    rounds: int

    @classmethod
    def checked(cls, gates: Any, refine: Any) -> "GateRecipe":
        """Check the arguments of these names. An array of gates is checked when it meets the inputs."""
        if isinstance(gates, str):
            if gates != "learned":
                raise ValueError(f'gates must be a number, an array or "learned", not {gates!r}')
        elif np.ndim(gates) == 0:
            gates = checks.integer("gates", gates, 1)
        rounds = int(refine) if isinstance(refine, bool) else checks.integer("refine", refine)
        return cls(gates, rounds)

    @property
    def is_learned(self) -> bool:
        """Whether the gates are the neurons of ordinary networks."""
        return isinstance(self.gates, str)

    def fit(self, trainer: NetworkTrainer, settings: Settings) -> ConvexReLUFit:
        """Find the gates, and fit the path that the settings describe."""
        if self.is_learned:
            return _fit_with_learned_gates(trainer, settings)
        rough = _rough_settings(settings)
        gates = self.fixed_gates(trainer, lambda gates: trainer.fit(gates, rough))
        return trainer.fit(gates, settings)

    def fixed_gates(self, trainer: NetworkTrainer, fit_roughly: RoughFitter) -> Floats:
        """Return the gates of a recipe that is not learned."""
        if isinstance(self.gates, int):
            return _sampled_gates(trainer, self.gates, self.rounds, fit_roughly)
        return _given_gates(self.gates, len(trainer.scaling.scales), trainer.scaling.bias)


def _given_gates(gates: ArrayLike, n_columns: int, bias: bool) -> Floats:
    """Check the caller's gates. If the inputs have a bias and the gates have none, theirs is zero."""
    given = checks.floats("gates", gates, (None, None))
    n_inputs = n_columns + 1 if bias else n_columns
    if len(given) not in (n_columns, n_inputs) or given.shape[1] == 0:
        rows = f"{n_columns} rows, or {n_inputs} with their biases," if bias else f"{n_columns} rows"
        raise ValueError(f"gates must have {rows} and at least one column, but has shape {given.shape}")
    return np.pad(given, ((0, n_inputs - len(given)), (0, 0)))


# Sampled gates


def _rough_settings(settings: Settings) -> Settings:
    """Return the settings for a loose fit at a few lambdas over the same range."""
    rough = replace(settings, tol=ROUGH_TOL, n_lambdas=ROUGH_LAMBDAS, warm_start=None)
    if settings.lambdas is None:
        return rough
    stride = len(settings.lambdas) // ROUGH_LAMBDAS + 1
    increasing = np.unique(settings.lambdas)[::stride]  # which keeps the least
    return rough.on_grid(increasing[::-1].copy())


def _sampled_gates(trainer: NetworkTrainer, count: int, rounds: int, fit_roughly: RoughFitter) -> Floats:
    """Sample gates, and add to them in rounds of rough fits.

    Each fit walks down from the largest lambda. Good new gates displace most of the old neurons, so the last round's
    solutions are a slower start than the solution at the last lambda.
    """
    sampled = sample(trainer.inputs, trainer.shares, trainer.scaling.bias, count, trainer.rng)
    gates = distinct(trainer.inputs, sampled, trainer.shares)
    growth = int(np.ceil(_GROWTH * count))
    for _ in range(rounds):
        proposed = _proposed_gates(trainer, fit_roughly(gates).path, gates, growth)
        grown = distinct(trainer.inputs, np.hstack([gates, proposed]), trainer.shares)
        if grown.shape == gates.shape:
            break
        gates = grown
    return gates


def _proposed_gates(trainer: NetworkTrainer, path: Path, gates: Floats, growth: int) -> Floats:
    """Return at most ``growth`` new gates. Each lambda and response gets a share in proportion to its neurons."""
    n, d = trainer.inputs.shape
    response = trainer.data.response
    etas = path.predict(trainer.design(gates), kind="link", offset=trainer.data.offset)
    units_by_lambda = [hidden_units(path, lam, gates) for lam in path.lambdas]
    total_width = sum(units.width for units in units_by_lambda)
    if total_width == 0:
        return np.empty((d, 0))
    found = []
    for place, units in enumerate(units_by_lambda):
        residuals = -response.family.gradient(response.values, etas[:, place], trainer.shares).reshape(n, -1)
        threshold = path.lambdas[place] * trainer.specification.l1_ratio
        for k in np.unique(units.responses):
            own = units.responses == k
            count = int(np.ceil(growth * own.sum() / total_width))
            starts = np.hstack([units.weights[:, own], trainer.rng.normal(size=(d, count))])
            signs = np.append(units.signs[own], trainer.rng.choice([-1.0, 1.0], count))
            found.append(propose(trainer.inputs, residuals[:, k], signs, starts, threshold=threshold, count=count))
    return np.hstack(found[::-1])[:, :growth]  # those of the least lambda come first


# Learned gates


def _fit_with_learned_gates(trainer: NetworkTrainer, settings: Settings) -> ConvexReLUFit:
    """Learn ordinary networks at a few decays over the path's range, and fit the path with their neurons as gates."""
    learner = trainer.learner
    l1_ratio = trainer.specification.l1_ratio
    top = learner.top or 1.0
    decays = _learning_decays(top, settings, l1_ratio)
    networks = [learner.null]
    with Progress(settings.progress) as progress:
        for done, (previous, decay) in enumerate(pairwise([top, *decays]), 1):
            networks.append(learner.lower_decay(networks[-1], previous, decay))
            progress.update(done / len(decays), f"decay {decay:.3g}, {networks[-1].width} neurons")
    if settings.lambdas is not None and len(settings.lambdas) == 1 and l1_ratio == 1:
        return certify(trainer, networks[-1], float(settings.lambdas[0]))
    return trainer.fit(gates_of(trainer, networks), settings)


def _learning_decays(top: float, settings: Settings, l1_ratio: float) -> Floats:
    """Return decreasing decays, none above ``top``, that span the path's lambdas and end at the last."""
    if settings.lambdas is None:
        depth = settings.min_ratio if isinstance(settings.min_ratio, float) else _LEARNING_DEPTH
        high = top
        low = depth * top
    else:
        high, low = (l1_ratio * settings.lambdas[[0, -1]]).clip(_DEEPEST_LEARNING * top, top)
    n_steps = int(np.log(low / high) / np.log(_GATE_SPACING))
    return np.geomspace(low, high, n_steps + 1)[::-1]


def certify(trainer: NetworkTrainer, neurons: Neurons, decay: float) -> ConvexReLUFit:
    """Finish training a network, and return the convex fit at that decay which has its neurons as gates and start."""
    neurons = trainer.learner.finish(neurons, decay)
    gates = gates_of(trainer, [neurons])
    settings = trainer.settings.on_grid(np.array([decay]))
    if neurons.width and settings.warm_start is None:
        settings = replace(settings, warm_start=_as_coefficients(trainer, neurons, decay, gates))
    return trainer.fit(gates, settings)


def gates_of(trainer: NetworkTrainer, networks: Sequence[Neurons]) -> Floats:
    """Return a gate for each pattern in the last network and in some before it, or one random gate if there is none.

    Each network that is taken has at most half the width of the next, since nearly equal gates only slow a fit.
    """
    taken = [networks[-1]]
    for neurons in reversed(networks[:-1]):
        if 2 * neurons.width <= taken[-1].width:
            taken.append(neurons)
    weights = np.hstack([neurons.weights for neurons in taken])
    if not weights.size:
        return sample(trainer.inputs, trainer.shares, trainer.scaling.bias, 1, trainer.rng)
    return distinct(trainer.inputs, weights / np.linalg.norm(weights, axis=0), trainer.shares)


def _as_coefficients(trainer: NetworkTrainer, neurons: Neurons, decay: float, gates: Floats) -> Coefficients:
    """Return a network as a point of the convex problem with its own gates. Neurons of one group add up."""
    d, m = gates.shape
    response = trainer.data.response
    firsts = first_alike(trainer.inputs, neurons.weights / neurons.sizes(), trainer.shares)
    _, own_gates = np.unique(firsts, return_inverse=True)
    if trainer.network.gated:
        coef = np.zeros((m, response.K, d))
        np.add.at(coef, (own_gates, neurons.responses), (neurons.weights * neurons.signs).T)
    else:
        coef = np.zeros((2 * m, response.K, d))
        groups = np.where(neurons.signs < 0, own_gates + m, own_gates)
        np.add.at(coef, (groups, neurons.responses), neurons.weights.T)
    return Coefficients(
        lambdas=np.array([decay]),
        coef_sparse=sp.csr_array(coef.transpose(0, 2, 1).reshape(1, -1)),
        intercept=neurons.intercept.reshape(1, *response.eta_shape[1:]),
    )
