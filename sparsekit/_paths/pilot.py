"""A family's parameter, chosen from the held-out predictions of a first fit."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._core import checks
from .._core.errors import unreported
from .._core.types import Floats
from ..families import Family
from ..families._response import Response, family_at
from ..matrix import Matrix
from ..penalties._names import as_penalty
from .fit import Fit

_FOLDS = 5
_MOST_ROUNDS = 8
_SETTLED = 0.1  # the change in the parameter's log that ends the rounds
_SHARED = ("groups", "offset", "intercept", "n_threads")


def settled(matrix: Matrix, y: Any, family: Family, given: Mapping[str, Any], start: Callable[..., Fit]) -> Family:
    """The family, with a number in place of its "auto".

    Each round cross-validates a short standardized group lasso path, and estimates the parameter at the best lambda.
    Errors on the training rows would make it too small.
    """
    n = matrix.shape[0]
    response, weights = Response(family, y, n), checks.weights(given.get("weights"), n)
    response.check_support(weights := weights / weights.max(initial=0))
    offset = np.zeros(n) if given.get("offset") is None else checks.offset(given["offset"], (n,))
    options = {name: given[name] for name in _SHARED if name in given}
    options |= {"penalty": as_penalty(given.get("penalty")).weights, "standardize": True, "progress": False}
    options |= {"tol": 1e-2, "max_iter": 200}
    # Dealing the rows out in order of y gives every fold its share of the rare large ones.
    folds = np.empty(n, np.intp)
    folds[np.lexsort((np.random.default_rng(0).random(n), response.values, weights == 0))] = np.arange(n) % _FOLDS

    def held_out(family: Family) -> Floats:
        lambdas = start(matrix, y, family, weights=weights, n_lambdas=16, min_ratio=1e-3, **options).grid()
        fits = [
            start(matrix, y, family, weights=weights * (folds != k), lambdas=lambdas, **options) for k in range(_FOLDS)
        ]
        loss, best, least, rises = Response(family, y, n).loss(weights / weights.sum()), offset, np.inf, 0
        for lam in lambdas:
            eta = np.empty(n)
            for k, fit in enumerate(fits):
                fit.extend(np.array([lam]))
                eta[folds == k] = fit.bare(fit.solutions[-1:]).predict(matrix, lam, kind="link", offset=offset)[
                    folds == k
                ]
            value = loss(eta[None])[0]
            best, least, rises = (eta, value, 0) if value < least else (best, least, rises + 1)
            if rises == 3:
                break
        return best

    value = response.estimate(offset + response.first_intercept(weights, offset), weights)
    can_split = np.count_nonzero(weights * response.values) > 1
    with unreported():
        for _ in range(_MOST_ROUNDS * can_split):
            before, value = value, response.estimate(held_out(family_at(family, value)), weights)
            if abs(np.log(value / before)) < _SETTLED:
                break
    return family_at(family, value)
