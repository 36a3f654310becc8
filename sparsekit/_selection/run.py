"""The order of a cross-validation's work: the path on all the rows, and the folds beside it or after it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._core import threads
from .._core.display.progress import Progress
from .._core.threads.pool import run_all, thread_share
from .._core.types import Floats
from .._inputs.parse import FitInputs, Options
from .._paths.grid import FIRST_RATIO
from .._paths.path import Path
from .._paths.start import start_fit
from .._validation.splits import Fold
from . import condensed
from .fitter import Fitter, Outcome
from .measures import Measure
from .tally import Tally


class Run:
    """``fit`` is that of all the rows. If it ``is_open``, the held-out curve decides how deep its grid goes."""

    def __init__(
        self,
        X: Any,
        options: Options,
        inputs: FitInputs,
        folds: list[Fold],
        measure: Measure,
        obstacles: list[str | None],
        keep: bool,
        n_workers: int,
    ) -> None:
        self._folds, self._keep, self._n_workers, response = folds, keep, n_workers, measure.response
        # max_active and an open depth decide the grid, and the size of the model may decide whether to condense.
        matrix, settings = inputs.data.matrix, inputs.settings
        unknown = options.settings.max_active is not None or settings.min_ratio == "auto"
        p, count = matrix.shape[1], settings.n_lambdas if settings.lambdas is None else 0
        surely = condensed.pays(matrix, response, 0, count, folds)
        self._overlaps = not unknown and (surely or not condensed.pays(matrix, response, p, p, folds))
        self.is_open = settings.lambdas is None and settings.min_ratio is None
        first = replace(inputs, settings=replace(settings, min_ratio=FIRST_RATIO)) if self.is_open else inputs
        with threads.limit(thread_share(min(n_workers, len(folds) + 1)) if self._overlaps else None):
            self.fit = start_fit(first)
        self.tally = Tally(measure, folds, obstacles, settings.relax, keep)
        self._new_fitter = partial(Fitter, X, options, inputs, folds, measure)

    def first_grid(self) -> Path:
        """Fit it to all the rows, and score it. Folds that began on a grid which was then cut short begin again."""
        fit, grid, paths = self.fit, self.fit.grid.first(), list[Path]()

        def is_cut() -> bool:
            return bool(paths) and len(paths[0].lambdas) < len(grid)

        def work(fold: Fold | None) -> Outcome | Exception | None:
            if fold is None:
                paths.append(fit.complete())
            return None if fold is None or is_cut() else self._fitter.fit(fold, grid, self._keep, self.is_open)

        def done(position: int, outcome: Outcome | Exception | None) -> None:
            if position == 0 and not is_cut():
                self.tally.begin(len(grid))
            elif outcome is not None and not is_cut():
                self._add(progress, position - 1, outcome)

        if self._overlaps:
            self._fitter = self._new_fitter(min(fit.posed.problem.matrix.shape), len(grid))
            with Progress(fit.settings.progress) as progress:
                run_all(work, [None, *self._folds], self._n_workers, done)
            if not is_cut():
                self.tally.end()
                return paths[0]
        path = paths[0] if paths else fit.complete()
        if self._overlaps and self._fitter.condensed is not None:  # its moments still serve
            self._fitter.waiting.clear()
        else:
            n_used = len(np.unique(path.coef_sparse.indices // fit.posed.problem.groups.K))
            self._fitter = self._new_fitter(n_used, len(path.lambdas))
        self.score(path.lambdas)
        return path

    def score(self, lambdas: Floats) -> None:
        """Take every fold down through these."""
        self.tally.begin(len(lambdas))
        work = partial(self._fitter.fit, lambdas=lambdas, keep=self._keep, may_go_on=self.is_open)
        with Progress(self.fit.settings.progress) as progress:
            run_all(work, self._folds, self._n_workers, partial(self._add, progress))
        self.tally.end()

    def _add(self, progress: Progress, position: int, outcome: Outcome | Exception) -> None:
        self.tally.add(position, outcome)
        progress.update((position + 1) / len(self._folds), f"{position + 1} of {len(self._folds)} folds")
