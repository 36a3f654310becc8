"""A family's "auto" parameter, chosen from the held-out predictions of first fits.

Each round cross-validates a short standardized group lasso path, and estimates the parameter at the best lambda. Errors
on the training rows would make it too small.
"""

from dataclasses import replace

import numpy as np

from .._core.errors import unreported
from .._core.types import Floats, Indices
from .._inputs import FitInputs, Settings
from .._validation import deal
from .._validation import pilot_rule as rule
from ..families._internal import family_at, is_open
from ..penalties import GroupLasso
from .start import checked_terms, start_fit

# These were chosen by hand, to make the first fits cost a few paths.
_FOLDS = 5
_MOST_ROUNDS = 8
_SMALL_CHANGE = 0.1  # in the parameter's logarithm: it ends the rounds
_ROUGH = Settings(n_lambdas=16, min_ratio=1e-3, tol=1e-2, max_iter=200, progress=False)


def with_chosen_family(inputs: FitInputs) -> FitInputs:
    """Return the inputs with a number from the data in place of any "auto" in their family."""
    family = inputs.data.response.family
    if not is_open(family):
        return inputs
    data = inputs.data.reweighted(inputs.data.relative_weights())
    response = data.response
    weights = data.weights
    offset = data.offset_or_zeros()
    response.check_support(weights)
    checked_terms(inputs.objective, inputs.settings)  # the real fit's errors come before this work
    objective = replace(inputs.objective, penalty=GroupLasso(), l1_ratio=1.0, constraints=None, standardize=True)
    settings = replace(_ROUGH, n_threads=inputs.settings.n_threads)
    folds = deal(_FOLDS, np.random.default_rng(0), response.values, weights)

    value = response.estimate(offset + response.first_intercept(weights, offset), weights)
    if np.count_nonzero(weights * response.values) > 1:  # or else some fold would have nothing to fit
        with unreported():
            for _ in range(_MOST_ROUNDS):
                previous = value
                rough = FitInputs(data.with_family(family_at(family, value)), objective, settings)
                value = response.estimate(_best_held_out_predictor(rough, folds), weights)
                if abs(np.log(value / previous)) < _SMALL_CHANGE:
                    break
    return replace(inputs, data=inputs.data.with_family(family_at(family, value)))


def _best_held_out_predictor(inputs: FitInputs, folds: Indices) -> Floats:
    """Return each row's linear predictor from the fold that held it out, at the lambda with the least held-out loss."""
    data = inputs.data
    offset = data.offset_or_zeros()
    lambdas = start_fit(inputs, is_only_scored=True).grid.first()
    on_grid = replace(inputs, settings=inputs.settings.on_grid(lambdas))
    fits = [
        start_fit(replace(on_grid, data=data.reweighted(data.weights * (folds != fold))), is_only_scored=True)
        for fold in range(_FOLDS)
    ]
    loss = data.response.loss(data.weights / data.weights.sum())
    best_eta = offset
    losses: list[float] = []
    for lam in lambdas:
        eta = np.empty(len(folds))
        for fold, fit in enumerate(fits):
            fit.extend(np.array([lam]))
            path = fit.reporter.plain_path(fit.solutions[-1:])
            eta[folds == fold] = path.predict(data.matrix, lam, kind="link", offset=offset)[folds == fold]
        value, _ = loss(eta[None])
        losses.append(value)
        if rule.count_since_best(losses) == 0:
            best_eta = eta
        if rule.has_turned(losses):
            break
    return best_eta
