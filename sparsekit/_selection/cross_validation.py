"""Cross-validation: one grid from all the rows, then a path on that grid for each fold."""

import warnings
from functools import partial
from typing import Any

import numpy as np

from .._core import checks, threads
from .._core.errors import ConvergenceWarning
from .._core.progress import Progress
from .._design import as_design, is_frame
from .._paths.front import grpnet
from .._paths.path import Path
from ..families import Family
from ..families._names import as_family
from ..families._response import Response
from .fitter import Fitter, Outcome
from .folds import Fold, balanced_labels, make_folds
from .measures import Measure
from .parallel import count_workers, run_all
from .result import CrossValidation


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
    scaling is learnt. X is shared among the folds, not copied.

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
        Folds fitted at once, in threads that share ``n_threads``; -1 for one on every core. By default, one.
    keep_predictions : bool
        Whether to keep the n x L out-of-fold predictions.
    **grpnet_arguments
        Passed to every fit.

    Returns
    -------
    CrossValidation

    Warns
    -----
    UserWarning
        Naming each fold that cannot be fitted or scored, which is then left out at every lambda.
    ConvergenceWarning
        Naming each fold with a certificate above ``tol``.
    """
    family, matrix, n_workers = as_family(family), as_design(X), count_workers(n_jobs)
    keep = checks.flag("keep_predictions", keep_predictions)
    n = matrix.shape[0]
    response = Response(family, y, n)
    weights = checks.weights(grpnet_arguments.get("weights"), n)
    weights /= weights.max(initial=0)
    scorer = Measure(measure, response, weights)
    splittable = X if is_frame(X) or isinstance(X, np.ndarray) else None
    splits = make_folds(folds, seed, splittable, response.values, balanced_labels(response), weights)
    obstacles = [scorer.obstacle(fold) for fold in splits]
    if all(obstacles):
        raise ValueError(f"measure={measure!r} is defined on no fold; in fold {splits[0].name!r}, {obstacles[0]}")

    with threads.limit(grpnet_arguments.pop("n_threads", None)):
        path = grpnet(matrix, y, family, **grpnet_arguments)
        fitter = Fitter(matrix, y, grpnet_arguments, path, splits, scorer)
        tally = _Tally(path, splits, obstacles, n, keep)
        with Progress(grpnet_arguments.get("progress")) as progress:

            def done(position: int, outcome: Outcome | Exception) -> None:
                tally.add(position, outcome)
                progress.update((position + 1) / len(splits), f"{position + 1} of {len(splits)} folds")

            run_all(partial(fitter.fit, keep=keep), splits, n_workers, done)
    return tally.result(scorer)


class _Tally:
    """Gathers the folds' outcomes."""

    def __init__(self, path: Path, folds: list[Fold], obstacles: list[str | None], n: int, keep: bool) -> None:
        self.path, self.folds, self.obstacles = path, folds, obstacles
        self.scores, self.kkt = np.full((2, len(folds), len(path.lambdas)), np.nan)
        self.uncertified: list[int] = []
        self.times_held, self.sums = np.zeros(n), None
        if keep:
            size = 8.0 * n * path.intercept.size
            checks.fits_in_memory("keeping the out-of-fold predictions", size, "pass keep_predictions=False")
            self.sums = np.zeros((n, *path.intercept.shape))

    def add(self, position: int, outcome: Outcome | Exception) -> None:
        if isinstance(outcome, Exception):
            self.obstacles[position] = f"it could not be fitted ({outcome})"
            return
        self.scores[position], self.kkt[position] = outcome.scores, outcome.kkt
        self.uncertified += [] if outcome.converged else [position]
        if self.sums is not None and outcome.eta is not None:
            rows = self.folds[position].test
            self.sums[rows] += outcome.eta.transpose(2, 0, 1).reshape(len(rows), *self.sums.shape[1:])
            self.times_held[rows] += 1

    def result(self, measure: Measure) -> CrossValidation:
        if all(self.obstacles):
            raise ValueError(f"no fold could be scored; in fold {self.folds[0].name!r}, {self.obstacles[0]}")
        for fold, obstacle in zip(self.folds, self.obstacles, strict=True):
            if obstacle:
                warnings.warn(f"fold {fold.name!r} is left out of the curve: {obstacle}", stacklevel=3)
        scored = [fold for fold, obstacle in zip(self.folds, self.obstacles, strict=True) if not obstacle]
        if eventless := [f"fold {fold.name!r}" for fold in scored if measure.lacks_events(fold)]:
            listed = ", ".join(eventless[:5]) + (f" and {len(eventless) - 5} more" if len(eventless) > 5 else "")
            warnings.warn(f"there are no events in {listed}; those rows count only in risk sets", stacklevel=3)
        for position in self.uncertified:
            name, worst = self.folds[position].name, self.kkt[position].max()
            message = f"fold {name!r} did not converge: its KKT violation is {worst:.2e}"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        if self.sums is not None and (self.times_held != 1).any():
            self.sums.T[...] /= np.where(self.times_held > 0, self.times_held, np.nan)
        sizes = np.array([measure.weights[fold.test].sum() for fold in self.folds])
        sizes[list(map(bool, self.obstacles))] = 0
        fold_ids = np.full(len(self.times_held), -1)
        for position, fold in enumerate(self.folds):
            fold_ids[fold.test] = position
        return CrossValidation(
            path=self.path,
            measure=measure.name,
            scores=self.scores,
            fold_weights=sizes / sizes.sum(),
            fold_ids=fold_ids,
            kkt=self.kkt,
            _out_of_fold=self.sums,
        )
