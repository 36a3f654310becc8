"""The front end: choose gates, and fit the path over their cones."""

from typing import Any

from numpy.typing import ArrayLike

from .._core import threads
from .._core.keywords import reject_unknown
from .._inputs import KEYWORDS, Options
from ..families import Family
from .recipe import DEFAULT_GATES, DEFAULT_ROUNDS, GateRecipe
from .result import ConvexReLUFit
from .trainer import NetworkOptions, prepare

_OWN_ARGUMENTS = {"X", "y", "family", "gates", "bias", "standardize", "gated", "refine", "seed"}
_NOT_FOR_NETWORKS = {"groups", "penalty", "constraints", "relax", "formula"}
_ARGUMENTS = _OWN_ARGUMENTS | (set(KEYWORDS) - _NOT_FOR_NETWORKS)


def convex_relu(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    gates: int | str | ArrayLike = DEFAULT_GATES,
    bias: bool = True,
    standardize: bool = True,
    gated: bool = False,
    refine: int = DEFAULT_ROUNDS,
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
    recipe = GateRecipe.checked(gates, refine)
    reject_unknown("convex_relu", grpnet_arguments, _ARGUMENTS)
    network = NetworkOptions(bias=bias, standardize=standardize, gated=gated, seed=seed)
    trainer = prepare(X, y, family, network, Options.from_keywords(grpnet_arguments))
    with threads.limit(trainer.settings.n_threads):
        return recipe.fit(trainer, trainer.settings)
