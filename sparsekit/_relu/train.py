"""The front end: choose gates, and fit the path over their cones."""

from dataclasses import dataclass
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats
from .._design import as_design
from .._paths.fit import Settings
from .._paths.front import grpnet
from .._paths.path import Path
from ..families import Family
from ..families._names import BY_NAME, as_family
from ..families._response import Response
from ..matrix._relu import ConvexReLU
from .cones import Cones
from .gates import distinct, propose, sample
from .inputs import Inputs
from .result import ConvexReLUFit, units_of

_GROWTH = 0.25  # of the gates asked for: the most that one round of refinement adds
_ROUGH_LAMBDAS = 6
_ROUGH_TOL = 0.03


def convex_relu(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    gates: int | ArrayLike = 1000,
    bias: bool = True,
    standardize: bool = True,
    gated: bool = False,
    refine: int = 2,
    seed: int | None = 0,
    **grpnet_arguments: Any,
) -> ConvexReLUFit:
    """Train two-layer ReLU networks along a path of weight decays, by convex optimisation.

    With ``D_i = diag(X u_i >= 0)`` for the gates ``u_i``, for each ``lam``::

        minimise   loss(y, sum_i D_i X (v_i - w_i) + intercept) + lam * sum_i (||v_i|| + ||w_i||)
        such that  (2 D_i - I) X v_i >= 0  and  (2 D_i - I) X w_i >= 0

    The solution is the best network, with weight decay ``lam / 2`` times the sum of squared weights, among those whose
    neurons switch on the training rows as some gate does (Pilanci and Ergen, "Neural Networks are Convex
    Regularizers"). With K responses each has neurons of its own.

    Parameters
    ----------
    X : array_like, sparse matrix or data frame of shape (n, d)
        It is made dense.
    y, family
        As in `grpnet`. A family object with several responses needs ``grouped=False``, unless ``gated``.
    gates : int or array_like of shape (d, m)
        How many to sample; those that repeat another's pattern are dropped. An array is used as it is, on the
        standardised inputs, and is not refined. With ``bias`` it may have a last row of biases.
    bias : bool
        Give the hidden neurons a bias, which is penalised like their other weights.
    standardize : bool
        Scale the columns of X to unit variance, and with ``bias`` centre them too.
    gated : bool
        Drop the constraints and the w. That is faster, but the result is not a ReLU network.
    refine : int
        Rounds that each add up to ``gates / 4`` gates, found from the residuals and neurons of a rough fit.
    seed : int or None
        For the sampled gates.
    **grpnet_arguments
        Any of those of `grpnet` but ``groups``, ``penalty`` and ``constraints``.

    Returns
    -------
    ConvexReLUFit
    """
    bias, gated, standardize = map(checks.flag, ("bias", "gated", "standardize"), (bias, gated, standardize))
    rounds = int(refine) if isinstance(refine, bool) else checks.integer("refine", refine)
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed))
    for name in grpnet_arguments:
        if name in ("groups", "penalty", "constraints") or name not in signature(grpnet).parameters:
            raise TypeError(f"convex_relu takes no argument {name!r}")
    given = {name: parameter.default for name, parameter in signature(grpnet).parameters.items()} | grpnet_arguments
    Settings.among(given)  # refuse bad ones before refining, not after
    family, matrix = _by_neuron(family), as_design(X)
    if 0 in matrix.shape:
        raise ValueError(f"X must have at least one row and one column, but has shape {matrix.shape}")
    weights = checks.weights(grpnet_arguments.get("weights"), matrix.shape[0])
    weights /= weights.max()
    weights /= weights.sum()
    scaling = Inputs.measure(matrix, weights, bias, standardize)
    inputs = scaling.transform(matrix)
    inputs[weights == 0] = 0  # so that these rows do not narrow the cones either
    trainer = Trainer(inputs, y, family, weights, gated, grpnet_arguments)
    if np.ndim(gates) == 0:
        count = checks.integer("gates", gates, 1)
        chosen = distinct(inputs, sample(inputs, weights, bias, count, rng), weights)
        chosen = trainer.refine(chosen, rounds, int(np.ceil(_GROWTH * count)), rng)
    else:
        chosen = _given_gates(gates, matrix.shape[1], bias)
    return ConvexReLUFit(trainer.fit(chosen), chosen, gated, scaling)


def _by_neuron(family: Any) -> Family:
    """The family, with each response's groups apart: a group that spans responses is not one neuron."""
    result = as_family(family)
    if "grouped" in vars(result) and isinstance(family, str):
        return BY_NAME[family](grouped=False)  # type: ignore[call-arg]
    return result


def _given_gates(gates: ArrayLike, d: int, bias: bool) -> Floats:
    given = checks.floats("gates", gates, (None, None))
    if len(given) not in (d, d + bias) or given.shape[1] == 0:
        rows = f"{d} rows, or {d + 1} with their biases," if bias else f"{d} rows"
        raise ValueError(f"gates must have {rows} and at least one column, but has shape {given.shape}")
    return np.pad(given, ((0, d + bias - len(given)), (0, 0)))


@dataclass
class Trainer:
    """One data set, to be fitted with any gates."""

    inputs: Floats
    y: Any
    family: Family
    weights: Floats
    gated: bool
    arguments: dict[str, Any]

    def __post_init__(self) -> None:
        self.response = Response(self.family, self.y, len(self.inputs))
        if self.family.grouped and not self.gated and self.response.K > 1:
            raise ValueError("family must have grouped=False: a group that spans several responses is not one neuron")

    def fit(self, gates: Floats, **changes: Any) -> Path:
        design = ConvexReLU(self.inputs, gates, gated=self.gated)
        penalty, cones = np.ones(design.shape[1] // len(gates)), None if self.gated else Cones(design, gates)
        fixed: dict[str, Any] = {"groups": len(gates), "penalty": penalty, "constraints": cones}
        return grpnet(design, self.y, self.family, **(self.arguments | changes | fixed))

    def refine(self, gates: Floats, rounds: int, growth: int, rng: np.random.Generator) -> Floats:
        """Add gates, in rounds of rough fits at a few lambdas.

        Each walks down from the largest lambda. Good new gates displace most of the old neurons, so the last round's
        solutions are a slower start than the solution at the last lambda.
        """
        rough: dict[str, Any] = {"tol": _ROUGH_TOL, "n_lambdas": _ROUGH_LAMBDAS, "warm_start": None}
        if rounds and self.arguments.get("lambdas") is not None:
            lambdas = checks.floats("lambdas", self.arguments["lambdas"])
            rough["lambdas"] = np.unique(lambdas)[:: lambdas.size // _ROUGH_LAMBDAS + 1]
        for _ in range(rounds):
            path = self.fit(gates, **rough)
            grown = distinct(self.inputs, np.hstack([gates, *self._propose(path, gates, growth, rng)]), self.weights)
            if grown.shape == gates.shape:
                break
            gates = grown
        return gates

    def _propose(self, path: Path, gates: Floats, growth: int, rng: np.random.Generator) -> list[Floats]:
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
                starts = np.hstack([units.weights[:, own], rng.normal(size=(d, count))])
                signs = np.append(units.signs[own], rng.choice([-1.0, 1.0], count))
                found.append(propose(self.inputs, residuals[:, response], threshold, signs, starts, count))
        return [np.hstack(found[::-1])[:, :growth]] if found else []
