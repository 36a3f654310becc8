"""Cross-validation: one grid from all the rows, then a path on that grid for each fold."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._core import checks, threads
from .._core.errors import ConvergenceWarning, listed, warn
from .._core.threads.pool import count_workers
from .._core.types import Floats, Indices, index_range
from .._inputs.parse import Options, parse
from .._paths.fit import Fit
from .._paths.front import passed_options
from .._paths.path import Path
from .._paths.pilot import with_chosen_family
from .._paths.stop import Stop
from .._validation.curve import thinned
from .._validation.rules import cross_validation as rule
from ..families import Family
from . import curve
from .folds import balanced_labels, make_folds
from .measures import Measure
from .parallel import default_workers
from .result import CrossValidation, held_out_losses
from .run import Run
from .tally import Tally


def cv_grpnet(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    folds: Any = 5,
    measure: str = "deviance",
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    keep_predictions: bool = True,
    **grpnet_arguments: Any,
) -> CrossValidation:
    """Choose the lambda of a `grpnet` path by cross-validation.

    The path on all the rows fixes the grid. Each fold then fits that grid to its training rows, from which alone any
    scaling, knot or imputed mean is learnt. X is shared among the folds, not copied, unless it has missing numbers or
    the formula learns from it. A family's "auto" parameter is chosen once, so that the folds' deviances are alike.

    Without ``lambdas`` or ``min_ratio``, the grid ends at 0.01 of its top if the held-out curve has turned by then.
    Otherwise every fit goes on down until it turns or levels off, and ``n_lambdas`` of the lambdas are reported.

    Parameters
    ----------
    X, y, family
        As in `grpnet`.
    folds : int, array_like of shape (n,), splitter or iterable
        A number of random folds, each with its share of every class or of the events; a fold label for each row; a
        scikit-learn splitter; or pairs ``(training rows, held-out rows)``.
    measure : {"deviance", "mse", "mae", "auc", "error", "concordance"}
        "auc" and "error" need classes, and "concordance" a Cox model.
    seed : int, Generator or None
        Decides the random folds.
    n_jobs : int, optional
        Folds fitted at once, in threads that share ``n_threads``; -1 for one on every core. By default there is
        one for each thread if X is an array or a frame of moderate size and the family is built in, and otherwise one.
    keep_predictions : bool
        Whether to keep the n x L out-of-fold predictions.
    **grpnet_arguments
        Passed to every fit. With ``relax=True`` a blend of the penalised and relaxed fits is chosen too.

    Returns
    -------
    CrossValidation

    Warns
    -----
    UserWarning
        Naming each fold that cannot be fitted or scored, which is then left out at every lambda; and if the last
        lambda is the best, with the curve still falling.
    ConvergenceWarning
        One, which names the folds with a certificate above ``tol``.
    """
    options = passed_options(cv_grpnet, grpnet_arguments)
    return cross_validate(
        X, y, family, options, folds=folds, measure=measure, seed=seed, n_jobs=n_jobs, keep_predictions=keep_predictions
    )


def cross_validate(
    X: Any,
    y: Any,
    family: str | Family,
    options: Options,
    *,
    folds: Any,
    measure: str,
    seed: int | np.random.Generator | None,
    n_jobs: int | None,
    keep_predictions: bool,
    parameter_name: str = "lambda",
) -> CrossValidation:
    """Check the arguments of `cv_grpnet`, and run it. The warning of a shallow grid calls lambda ``parameter_name``."""
    n_workers = count_workers(n_jobs)
    keep = checks.flag("keep_predictions", keep_predictions)
    inputs = parse(X, y, family, options, folds=folds)
    response = inputs.data.response
    weights = inputs.data.relative_weights()
    scorer = Measure(measure, response, weights)
    splits = make_folds(folds, seed, X, response.values, balanced_labels(response), weights)
    obstacles = [scorer.obstacle(fold) for fold in splits]
    if all(obstacles):
        raise ValueError(f"measure={measure!r} is defined on no fold; in fold {splits[0].name!r}, {obstacles[0]}")
    inputs = with_chosen_family(inputs)  # that takes many fits, so it comes after the checks
    scorer = Measure(measure, inputs.data.response, weights)

    n_threads = inputs.settings.n_threads
    inputs = replace(inputs, settings=replace(inputs.settings, n_threads=None))  # each fit takes its worker's share
    with threads.limit(n_threads):
        if n_jobs is None:
            n_workers = default_workers(inputs.data.matrix, response)
        run = Run(X, options, inputs, splits, scorer, obstacles, keep, n_workers)
        path, fit, tally = run.first_grid(), run.fit, run.tally
        rows, stop = index_range(len(path.lambdas)), None
        if run.is_open:
            path, rows, stop = _deepen(fit, path, tally, run.score)
    result = tally.result(fit, path, rows)
    tally.warn()
    _warn_of_convergence(fit, path, tally, rows)
    _warn_of_depth(fit, result, run.is_open, stop, parameter_name)
    return result


def _deepen(fit: Fit, first: Path, tally: Tally, score: Callable[[Floats], None]) -> tuple[Path, Indices, Stop | None]:
    """Go on below the first path while that may pay. Returns the path, its rows among all fitted, and its stop."""
    weights, n_first = tally.measure.weights, len(first.lambdas)
    n_rows = weights.sum() ** 2 / (weights @ weights)
    fit.grid.saturate_at(rule.SATURATION)
    while curve.goes_on(fit, tally.losses, n_rows):
        done = len(fit.solutions)
        fit.extend(fit.grid.deeper())
        if len(fit.solutions) > done:
            score(fit.grid.fitted[done:])
    if rule.first_grid_stands(tally.losses, n_first):
        return first, index_range(n_first), None
    kkt = np.fmax(np.fmax.reduce(tally.kkt), fit.certificates())
    end = rule.count_worth_reporting(tally.losses, kkt <= fit.settings.tol, n_first)
    rows = thinned(fit.grid.fitted[:end], fit.settings.n_lambdas, [int(np.argmin(tally.losses))])
    stop = Stop.UNCERTIFIED if end < len(kkt) else fit.grid.obstacle() or Stop.CURVE_TURNED
    return fit.path(rows, stop), rows, stop


def _warn_of_convergence(fit: Fit, path: Path, tally: Tally, rows: Indices) -> None:
    kkt, settings = np.nan_to_num(tally.kkt[:, rows], posinf=np.inf), fit.settings
    failed = [f"fold {fold.name!r}" for fold, own in zip(tally.folds, kkt, strict=True) if own.max() > settings.tol]
    complaint = fit.diagnosis.complaint(path)
    parts = [complaint] if complaint else []
    if failed:
        sweeps = tally.sweeps[:, rows].flat[kkt.argmax()]
        advice = fit.diagnosis.advice(sweeps, path.lambdas[kkt.max(axis=0).argmax()])
        ending = "" if parts else f", and tol is {settings.tol:g}. {advice}"
        parts += [f"{listed(failed)} did not converge: the KKT violation is {kkt.max():.2e}{ending}"]
    if parts:
        warn("convergence", " Also, ".join(parts), ConvergenceWarning)


def _warn_of_depth(fit: Fit, result: CrossValidation, is_open: bool, stop: Stop | None, name: str) -> None:
    losses, settings = held_out_losses(result), fit.settings
    finished = stop is Stop.CURVE_TURNED or curve.is_perfect(fit, losses)
    if finished or not curve.is_falling(result.lambdas, losses):
        return
    if settings.lambdas is not None:
        advice = f"add smaller {name}s, or leave them out for a grid that goes as deep as it must"
    elif fit.grid.stop is Stop.TOO_MANY_ACTIVE:
        advice = "raise max_active"
    elif not is_open:
        advice = "lower min_ratio, or leave it out for a grid that goes as deep as it must"
    else:
        reason = result.path.stop_reason.replace("lambda", name)
        advice = f"the grid ended because {reason}. Look for columns in extreme units, or that give y away"
    warn(
        "depth",
        f"the best {name} is the smallest of the grid, {result.best_lambda:.3g}, and the held-out {result.measure} is "
        f"still improving there: {advice}",
    )
