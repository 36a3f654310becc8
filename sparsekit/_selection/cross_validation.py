"""Cross-validation: one grid from all the rows, then a path on that grid for each fold."""

from typing import Any

import numpy as np

from .._core import checks, threads
from .._core.errors import ConvergenceWarning, listed, warn
from .._core.threads.pool import count_workers
from .._inputs import Options, parse
from .._paths import Fit, passed_options, with_chosen_family
from .._validation import Fold
from ..families import Family
from .curve import ReportedGrid, follow_curve, warn_of_depth
from .folds import make_folds
from .measures import Measure
from .parallel import default_workers
from .result import CrossValidation
from .score_sheet import ScoreSheet
from .training import AllRows
from .walk import JointWalk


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
    keep_predictions = checks.flag("keep_predictions", keep_predictions)
    inputs = parse(X, y, family, options, folds=folds)
    weights = inputs.data.relative_weights()
    scorer = Measure(measure, inputs.data.response, weights)
    splits = make_folds(folds, seed, X, inputs.data.response, weights)
    obstacles = [scorer.obstacle(fold) for fold in splits]
    if all(obstacles):
        raise ValueError(f"measure={measure!r} is defined on no fold; in fold {splits[0].name!r}, {obstacles[0]}")

    inputs = with_chosen_family(inputs)  # that takes many fits, so it comes after the checks
    scorer = Measure(measure, inputs.data.response, weights)
    sheet = ScoreSheet(scorer, splits, obstacles, relax=inputs.settings.relax, keep_predictions=keep_predictions)
    with threads.limit(inputs.settings.n_threads):
        if n_jobs is None:
            n_workers = default_workers(inputs.data)
        walk = JointWalk(AllRows.of(X, options, inputs), sheet, n_workers)
        reported = follow_curve(walk, sheet)
    result = sheet.result(walk.fit, reported.path, reported.places)

    _warn_of_folds_left_out(sheet)
    _warn_of_folds_without_events(sheet)
    _warn_of_convergence(walk.fit, sheet, reported)
    warn_of_depth(walk, result, reported.stop, parameter_name)
    return result


def _warn_of_folds_left_out(sheet: ScoreSheet) -> None:
    left_out = [(fold, obstacle) for fold, obstacle in zip(sheet.folds, sheet.obstacles, strict=True) if obstacle]
    if not left_out:
        return
    first, obstacle = left_out[0]
    sentences = [f"{_names([first])} is left out of the curve: {obstacle}"]
    others = [fold for fold, _ in left_out[1:]]
    if others:
        verb = "are" if len(others) > 1 else "is"
        sentences.append(f"So {verb} {_names(others)}")
    sentences.append("Fewer folds, or folds of your own, may avoid this")
    warn("folds left out", ". ".join(sentences))


def _warn_of_folds_without_events(sheet: ScoreSheet) -> None:
    eventless = [fold for fold in sheet.scored_folds if sheet.measure.lacks_events(fold)]
    if eventless:
        warn(
            "no events",
            f"there are no events in {_names(eventless)}; those rows count only in risk sets. Fewer folds would give "
            "each some",
        )


def _warn_of_convergence(fit: Fit, sheet: ScoreSheet, reported: ReportedGrid) -> None:
    """Warn once of all the fits at the reported lambdas that are not certified, on all the rows and in the folds."""
    tol = fit.settings.tol
    complaint = fit.diagnosis.complaint(reported.path)
    kkt = np.nan_to_num(sheet.kkt[:, reported.places], posinf=np.inf)
    failed = [fold for fold, worst in zip(sheet.folds, kkt.max(axis=1), strict=True) if worst > tol]
    if not failed:
        if complaint:
            warn("convergence", complaint, ConvergenceWarning)
        return
    failures = f"{_names(failed)} did not converge: the KKT violation is {kkt.max():.2e}"
    if complaint:  # which has given the advice
        warn("convergence", f"{complaint} Also, {failures}", ConvergenceWarning)
        return
    sweeps = sheet.sweeps[:, reported.places].flat[kkt.argmax()]
    lam = reported.path.lambdas[kkt.max(axis=0).argmax()]
    warn("convergence", f"{failures}, and tol is {tol:g}. {fit.diagnosis.advice(sweeps, lam)}", ConvergenceWarning)


def _names(folds: list[Fold]) -> str:
    return listed([f"fold {fold.name!r}" for fold in folds])
