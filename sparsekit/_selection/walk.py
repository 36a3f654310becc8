"""The fit to all the rows and the fits of the folds, which walk down one grid together.

The fit to all the rows chooses each stretch of lambdas, and every fold is then fitted and scored on that stretch. The
first stretch is usually known beforehand, so the folds begin on it at once, beside the fit to all the rows.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core import threads
from .._core.display.progress import Progress
from .._core.threads.pool import run_all, thread_share
from .._core.types import Floats
from .._inputs import FitInputs
from .._paths import FIRST_RATIO, Path, start_fit
from .._validation import Fold
from ..matrix import Matrix
from ..matrix._internal import Operator
from . import condensed
from .score_sheet import ScoreSheet
from .scoring import Outcome, score_fold
from .training import FOLD_ERRORS, AllRows, FoldFit, start_fold, start_quietly

# Both were chosen by hand.
_KEPT_BYTES = 2**27  # bounds the folds' fits that wait for a grid to go deeper
_UNSCREENED = 300  # columns of a condensed fold, whose whole Gram matrix then costs less than screening


class JointWalk:
    """Fits all the rows and the folds of a score sheet, on ``n_workers`` threads, and enters the scores in the sheet.

    Attributes
    ----------
    fit
        The fit to all the rows.
    is_open
        Whether the settings leave it to the held-out curve how deep the grid goes.
    """

    def __init__(self, rows: AllRows, sheet: ScoreSheet, n_workers: int) -> None:
        self._rows = rows
        self._sheet = sheet
        self._n_workers = n_workers
        self._n_used = 0  # about how many columns enter a fold's path
        self._condensed: condensed.CondensedFolds | None = None
        self._waiting: dict[Any, FoldFit | Path] = {}  # by name, what each fold goes on from in the next stretch

        inputs = rows.inputs
        self.is_open = inputs.settings.lambdas is None and inputs.settings.min_ratio is None
        if self.is_open:
            inputs = replace(inputs, settings=replace(inputs.settings, min_ratio=FIRST_RATIO))
        self._begins_together = _can_begin_together(rows, sheet.folds)
        n_fits = len(sheet.folds) + 1
        with threads.limit(thread_share(min(n_workers, n_fits)) if self._begins_together else None):
            self.fit = start_fit(inputs)

    def first_grid(self) -> Path:
        """Fit and score the grid that the settings ask for, and return its path on all the rows."""
        if self._begins_together:
            grid = self.fit.grid.first()
            path = self._fit_beside_folds(grid)
            if len(path.lambdas) == len(grid):
                return path
            self._waiting.clear()  # the grid was cut short, so the folds begin again
        else:
            path = self.fit.complete()
        if self._condensed is None:  # moments that were found already still serve
            columns = path.coef_sparse.indices // self._rows.inputs.data.response.K
            self._prepare_folds(len(np.unique(columns)), len(path.lambdas))
        self._score(path.lambdas)
        return path

    def go_deeper(self) -> None:
        """Fit and score the next stretch of an open grid."""
        n_done = len(self.fit.solutions)
        self.fit.extend(self.fit.grid.deeper())
        if len(self.fit.solutions) > n_done:
            self._score(self.fit.grid.fitted[n_done:])

    def _score(self, lambdas: Floats) -> None:
        """Take every fold down through these lambdas."""
        sheet = self._sheet
        sheet.begin_stretch(len(lambdas))
        with Progress(self.fit.settings.progress) as progress:
            run_all(partial(self._outcome, lambdas), sheet.folds, self._n_workers, partial(self._enter, progress))
        sheet.end_stretch()

    def _fit_beside_folds(self, grid: Floats) -> Path:
        """Return the path of all the rows, fitted as one more task. Unless it ends early, the folds are scored too."""
        sheet = self._sheet
        self._prepare_folds(min(self._rows.inputs.data.matrix.shape), len(grid))
        path: Path | None = None

        def is_cut_short() -> bool:
            return path is not None and len(path.lambdas) < len(grid)

        def work(fold: Fold | None) -> Outcome | Exception | None:
            nonlocal path
            if fold is None:
                path = self.fit.complete()
                return None
            return None if is_cut_short() else self._outcome(grid, fold)

        def done(task: int, outcome: Outcome | Exception | None) -> None:
            if is_cut_short():
                return
            if outcome is None:  # the fit to all the rows, which is reported first
                sheet.begin_stretch(len(grid))
            else:
                self._enter(progress, task - 1, outcome)

        with Progress(self.fit.settings.progress) as progress:
            run_all(work, [None, *sheet.folds], self._n_workers, done)
        if not is_cut_short():
            sheet.end_stretch()
        assert path is not None
        return path

    def _enter(self, progress: Progress, position: int, outcome: Outcome | Exception) -> None:
        self._sheet.enter(position, outcome)
        n_folds = len(self._sheet.folds)
        progress.update((position + 1) / n_folds, f"{position + 1} of {n_folds} folds")

    def _prepare_folds(self, n_used: int, n_lambdas: int) -> None:
        """Choose how the folds will see their rows, for a path in which ``n_used`` columns enter."""
        rows = self._rows
        data = rows.inputs.data
        self._n_used = n_used
        array = Operator(data.matrix).array if rows.table is None else None
        if array is not None and condensed.pays(data, self._sheet.folds, n_used, n_lambdas):
            self._condensed = condensed.CondensedFolds(data, array, self._sheet.folds)

    # The methods below run in the workers. Each touches only its own fold's entry among those waiting.

    def _outcome(self, lambdas: Floats, fold: Fold) -> Outcome | Exception:
        """Return a fold's scores at its next lambdas, or the error that keeps it from being fitted."""
        try:
            matrix, path = self._extend_fold(fold, lambdas)
        except FOLD_ERRORS as error:
            return error
        data = self._rows.inputs.data
        return score_fold(self._sheet.measure, fold, path, matrix, data.offset, keep=self._sheet.keeps_predictions)

    def _extend_fold(self, fold: Fold, lambdas: Floats) -> tuple[Matrix, Path]:
        """Fit a fold at lambdas below its last. Return all the rows as it reads them, and its path at those lambdas."""
        earlier = self._waiting.pop(fold.name, None)
        fit, matrix = earlier if isinstance(earlier, FoldFit) else self._start_fold(fold, lambdas)
        if isinstance(earlier, Path):
            fit.extend(earlier.lambdas[-1:], start=earlier)
        fit.extend(lambdas)
        if self.is_open:
            # A fit that is too large to keep leaves only its last solution, from which a new one starts.
            is_small = fit.n_bytes <= self._room_for_each_fold()
            self._waiting[fold.name] = FoldFit(fit, matrix) if is_small else fit.path(slice(-1, None))
        return matrix, fit.path(slice(-len(lambdas), None))

    def _start_fold(self, fold: Fold, lambdas: Floats) -> FoldFit:
        inputs = self._rows.inputs
        settings = inputs.settings.on_grid(lambdas)
        if self._condensed is None:
            return start_fold(self._rows, fold, settings, self._n_used)
        stand_in = self._condensed.training_data(fold)
        if stand_in.matrix.shape[1] <= _UNSCREENED:
            settings = replace(settings, screen=None)
        return FoldFit(start_quietly(FitInputs(stand_in, inputs.objective, settings)), inputs.data.matrix)

    def _room_for_each_fold(self) -> float:
        """Return the bytes that a waiting fit may take, after any matrix that its fold has read for itself."""
        room = _KEPT_BYTES / len(self._sheet.folds)
        if self._rows.table is not None:
            room -= 8 * Operator(self._rows.inputs.data.matrix).pass_cost
        return room


def _can_begin_together(rows: AllRows, folds: list[Fold]) -> bool:
    """Return whether the folds need nothing from the path of all the rows: neither its grid, nor its size."""
    data = rows.inputs.data
    settings = rows.inputs.settings
    if rows.options.settings.max_active is not None or settings.min_ratio == "auto":
        return False
    # The size matters only if it decides whether to condense the folds.
    n_lambdas = settings.n_lambdas if settings.lambdas is None else 0
    p = data.matrix.shape[1]
    return condensed.pays(data, folds, 0, n_lambdas) or not condensed.pays(data, folds, p, p)
