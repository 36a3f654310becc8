"""The front end: choose gates, and fit the path over their cones."""

from collections.abc import Callable
from inspect import signature
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.keywords import reject_unknown
from .._core.types import Floats
from .._design.suspects import suggesting_imputation, warn_of_row_order
from .._inputs.parse import Options
from .._paths.front import grpnet
from ..families import Family
from ..families._names import BY_NAME, as_family
from .inputs import Inputs
from .result import ConvexReLUFit
from .trainer import ROUGH_LAMBDAS, ROUGH_TOL, Trainer

_GATE_SPACING = 0.5  # between the decays whose learned neurons may be the gates of a path
_NOT_FOR_NETWORKS = {"groups", "penalty", "constraints", "relax", "formula", "grpnet_arguments"}


def convex_relu(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    gates: int | str | ArrayLike = 1000,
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
    gates : int, "learned" or array_like of shape (d, m)
        How many to sample; those that repeat another's pattern are dropped. An array is used as it is, on the
        standardised inputs, and is not refined. With ``bias`` it may have a last row of biases. "learned" takes the
        neurons of ordinary networks that are trained by gradient descent at a few of the lambdas.
    bias : bool
        Give the hidden neurons a bias, which is penalised like their other weights.
    standardize : bool
        Scale the columns of X to unit variance, and with ``bias`` centre them too.
    gated : bool
        Drop the constraints and the w. That is faster, but the result is not a ReLU network.
    refine : int
        Rounds that each add up to ``gates / 4`` to sampled gates, found from the residuals and neurons of a rough fit.
    seed : int or None
        For the gates.
    **grpnet_arguments
        Any of those of `grpnet` but ``groups``, ``penalty``, ``constraints``, ``relax`` and ``formula``.

    Returns
    -------
    ConvexReLUFit
    """
    recipe = Recipe.checked(gates, refine)
    trainer = prepare(X, y, family, bias, standardize, gated, seed, grpnet_arguments)
    with threads.limit(grpnet_arguments.get("n_threads")):
        return recipe.fit(trainer, Options.from_keywords(grpnet_arguments).settings.checked().lambdas)


def prepare(
    X: Any, y: Any, family: Any, bias: bool, standardize: bool, gated: bool, seed: int | None, arguments: dict[str, Any]
) -> Trainer:
    """Check the arguments of `convex_relu` that describe the data and the fit."""
    bias, gated, standardize = map(checks.flag, ("bias", "gated", "standardize"), (bias, gated, standardize))
    rng = np.random.default_rng(None if seed is None else checks.integer("seed", seed))
    known = {*signature(convex_relu).parameters, *signature(grpnet).parameters} - _NOT_FOR_NETWORKS
    reject_unknown("convex_relu", arguments, known)
    options = Options.from_keywords(arguments)
    options.settings.checked()  # refuse bad ones before the gates are found, not after
    family, matrix = _by_neuron(family), options.reading.matrix(X, options.weights)
    arguments = {name: value for name, value in arguments.items() if name not in ("missing", "unseen")}
    warn_of_row_order(X, y=y, weights=arguments.get("weights"), offset=arguments.get("offset"))
    if 0 in matrix.shape:
        raise ValueError(f"X must have at least one row and one column, but has shape {matrix.shape}")
    weights = checks.weights(arguments.get("weights"), matrix.shape[0])
    weights /= weights.max()
    weights /= weights.sum()
    with suggesting_imputation():
        scaling = Inputs.measure(matrix, weights, bias, standardize)
    inputs = scaling.transform(matrix)
    inputs[weights == 0] = 0  # so that these rows do not narrow the cones either
    return Trainer(scaling, inputs, y, family, weights, gated, arguments, rng)


class Recipe(NamedTuple):
    """Where the gates come from."""

    gates: Any
    rounds: int

    @classmethod
    def checked(cls, gates: Any, refine: Any) -> "Recipe":
        if isinstance(gates, str):
            if gates != "learned":
                raise ValueError(f'gates must be a number, an array or "learned", not {gates!r}')
        elif np.ndim(gates) == 0:
            gates = checks.integer("gates", gates, 1)
        return cls(gates, int(refine) if isinstance(refine, bool) else checks.integer("refine", refine))

    @property
    def is_learned(self) -> bool:
        return isinstance(self.gates, str)

    def fit(self, trainer: Trainer, lambdas: Floats | None) -> ConvexReLUFit:
        """At some falling lambdas, or on the automatic grid."""
        if self.is_learned:
            return _fit_learned(trainer, lambdas)
        few = None if lambdas is None else np.unique(lambdas)[:: lambdas.size // ROUGH_LAMBDAS + 1]
        rough = {"tol": ROUGH_TOL, "lambdas": few, "n_lambdas": ROUGH_LAMBDAS, "warm_start": None}
        return trainer.fit(self.fixed_gates(trainer, lambda gates: trainer.fit(gates, **rough)), lambdas=lambdas)

    def fixed_gates(self, trainer: Trainer, fit_roughly: Callable[[Floats], ConvexReLUFit]) -> Floats:
        """Those that are given, or sampled and refined."""
        if isinstance(self.gates, int):
            return trainer.sampled_gates(self.gates, self.rounds, fit_roughly)
        return _given_gates(self.gates, len(trainer.scaling.scales), trainer.scaling.bias)


def _fit_learned(trainer: Trainer, lambdas: Floats | None) -> ConvexReLUFit:
    top, given = trainer.learner.top or 1.0, _with_defaults(trainer.arguments)
    share = checks.number("l1_ratio", given["l1_ratio"], 0, 1)
    min_ratio = Options.from_keywords(trainer.arguments).settings.checked().min_ratio
    ratio = min_ratio if isinstance(min_ratio, float) else 0.01
    high, low = (top, ratio * top) if lambdas is None else (share * lambdas[[0, -1]]).clip(1e-9 * top, top)
    decays = np.geomspace(low, high, int(np.log(low / high) / np.log(_GATE_SPACING)) + 1)[::-1]
    networks = [trainer.learner.null]
    with Progress(given["progress"]) as progress:
        for done, (reached, decay) in enumerate(pairwise([top, *decays]), 1):
            networks.append(trainer.learn(networks[-1], reached, decay))
            progress.update(done / len(decays), f"decay {decay:.3g}, {len(networks[-1].signs)} neurons")
    if lambdas is not None and len(lambdas) == 1 and share == 1:
        return trainer.certify(float(lambdas[0]), networks[-1])
    return trainer.fit(trainer.gates_of(networks), lambdas=lambdas)


def _with_defaults(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in signature(grpnet).parameters.items()} | arguments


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
