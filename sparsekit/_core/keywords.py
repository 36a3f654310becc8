"""The error for an unknown keyword, which says what another package's name for it is called here."""

from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

# For each of our names, these are those of glmnet, adelie, scikit-learn and others, with underscores for R's dots.
_THEIR_NAMES = {
    "X": ("x",),
    "groups": ("group",),
    "penalty": ("penalty_factor", "group_multiplier", "pf"),
    "weights": ("sample_weight", "weight", "w"),
    "offset": ("offsets",),
    "intercept": ("fit_intercept",),
    "standardize": ("normalize", "standardise", "scale"),
    "lambdas": ("lambda", "lambda_", "lam", "lmda", "lmda_path", "lambda_path", "alphas"),
    "n_lambdas": ("nlambda", "n_lambda", "lmda_path_size", "n_alphas"),
    "min_ratio": ("lambda_min_ratio", "lambda_min", "min_lambda_ratio", "eps"),
    "max_active": ("dfmax", "pmax", "gmax", "max_active_size", "max_features"),
    "tol": ("thresh",),
    "max_iter": ("maxit", "max_iters"),
    "screen": ("screen_rule",),
    "progress": ("progress_bar", "trace_it", "verbose"),
    "n_threads": ("n_jobs",),
    "folds": ("nfolds", "n_folds", "foldid", "cv", "n_splits"),
    "measure": ("type_measure", "scoring"),
    "seed": ("random_state",),
    "n_jobs": ("parallel",),
    "keep_predictions": ("keep",),
    "time": ("stop", "duration"),
    "event": ("status",),
}
_OUR_NAMES = {theirs: ours for ours, names in _THEIR_NAMES.items() for theirs in names}
_OF_CROSS_VALIDATION = ("folds", "measure", "keep_predictions")
_LEAST_LIKENESS = 0.8  # of a misspelling to the name that is suggested for it; chosen by hand

# Where more than the name differs, these give the argument that does the job, and how to use it.
_BOX = "constraints", "pass constraints=sparsekit.constraints.Box(lower, upper)"
_REMEDIES = {
    "alpha": (
        "l1_ratio",
        "ours is called 'l1_ratio' if you mean glmnet's or adelie's, and 'lambdas' if you mean scikit-learn's",
    ),
    "C": ("lambdas", "pass lambdas=1 / (n * C), for n rows"),
    "glm": ("family", "pass y, and the family by name, as in grpnet(X, y, 'binomial')"),
    "data": ("formula", "pass the frame as X, the response as y, and the right-hand side alone as 'formula'"),
    "time2": ("start", "write Surv(stop, event, start=start)"),
    "ties": ("family", "pass family=sparsekit.families.Cox(ties)"),
    "strata": ("family", "pass y=sparsekit.Surv(time, event, strata=strata)"),
    "type_multinomial": ("family", "pass family=sparsekit.families.Multinomial(grouped)"),
    "class_weight": ("weights", "give each row its class's weight in 'weights'"),
    "exposure": ("offset", "pass offset=np.log(exposure)"),
    "exclude": ("penalty", "give those groups a weight of inf in 'penalty'"),
    "gamma": ("penalty", "pass penalty=sparsekit.penalties.MCP(gamma), or SCAD(gamma)"),
    "positive": ("constraints", "pass constraints=sparsekit.constraints.NonNegative()"),
    "lower_limits": _BOX,
    "upper_limits": _BOX,
}


def reject_unknown(function: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise at the first of the ``given`` keywords that the function of this name does not take."""
    for name in given:
        if name not in known:
            message = f"{function} takes no argument {name!r}"
            advice = _advice(name.replace(".", "_"), known)
            raise TypeError(f"{message}: {advice}" if advice else message)


def _advice(name: str, known: Collection[str]) -> str | None:
    """Return what to write in place of an unknown keyword, or None if nothing fits a function with these names."""
    if name in _REMEDIES:
        argument, remedy = _REMEDIES[name]
        return remedy if argument in known else None
    ours = _OUR_NAMES.get(name, name)
    if ours in known:
        return f"ours is called {ours!r}"
    if ours in _OF_CROSS_VALIDATION:
        return f"to cross-validate, pass {ours!r} to cv_grpnet"
    nearest = get_close_matches(name, known, n=1, cutoff=_LEAST_LIKENESS)
    return f"did you mean {nearest[0]!r}?" if nearest else None


def explaining_keywords(function: Function) -> Function:
    """Give a function that takes no ``**keywords`` the error of `reject_unknown`, in place of Python's."""
    declared = signature(function)
    name = function.__qualname__.removesuffix(".__init__")

    @wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        reject_unknown(name, keywords, declared.parameters)
        return function(*arguments, **keywords)

    # `wraps` leaves these out.
    checked.__defaults__ = function.__defaults__  # type: ignore[attr-defined]
    checked.__kwdefaults__ = function.__kwdefaults__  # type: ignore[attr-defined]
    checked.__signature__ = declared  # type: ignore[attr-defined]
    return cast(Function, checked)
