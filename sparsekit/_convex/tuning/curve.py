"""Held-out errors at several penalties. Each fold stays in the solver's units, and each fit starts from a neighbour."""

import time
from collections.abc import Iterable
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ..._core.display.progress import Progress
from ..._core.errors import unreported
from ..._core.types import Floats, Indices
from ..driver import ConvexSettings, EarlierFit, minimise, solve
from ..problem import inner
from ..reduction import Reduction
from ..result import ConvexFit
from ..specification import ConvexSpecification


class CurveEnd(Enum):
    """A curve has an end at its largest rho and one at its smallest. The values are the words of a warning."""

    LARGEST = "largest"
    SMALLEST = "smallest"


class ConvexSplit(NamedTuple):
    """A split has the training rows, as indices into the whole problem, and held-out data with some weight."""

    training_rows: Indices
    X: Floats
    y: Floats
    weights: Floats


class _ConvexFold:
    """A fold is a split with its training problem, which is reduced once for all penalties."""

    def __init__(self, whole: ConvexSpecification, split: ConvexSplit) -> None:
        self._split = split
        self._reduction = Reduction(whole.take(split.training_rows))
        self.held_out_weight = split.weights.sum()

    def restrict(self, fit: ConvexFit) -> EarlierFit:
        """Return a fit to all the rows as a start for the training rows."""
        rows = self._split.training_rows
        iterate = self._reduction.as_iterate(fit.values[rows], fit.slopes[rows], fit.multipliers[rows][:, rows])
        return EarlierFit(iterate, fit.method, fit.n_iter)

    def fit(self, rho: Floats, settings: ConvexSettings, start: EarlierFit) -> tuple[EarlierFit, float]:
        """Return the fit to the training rows at this penalty, and its gap."""
        problem = self._reduction.problem_at(rho)
        monitor, method = minimise(problem, settings, start, Progress(False), time.monotonic())
        return EarlierFit(monitor.best, method, monitor.n_iter), float(monitor.gap)

    def error(self, fit: EarlierFit) -> float:
        """Return the weighted mean squared error on the held-out rows."""
        residuals = self._reduction.predict(fit.iterate, self._split.X) - self._split.y
        return inner(residuals**2, self._split.weights) / self.held_out_weight


class RhoCurve:
    """This curve holds held-out errors at decreasing multiples of the penalty ``unit``, and grows at either end.

    All the rows of ``whole`` must have weight.
    """

    def __init__(
        self, whole: ConvexSpecification, splits: Iterable[ConvexSplit], unit: Floats, settings: ConvexSettings
    ) -> None:
        self._whole = whole
        self._unit = unit
        self._settings = settings
        self._folds = [_ConvexFold(whole, split) for split in splits]
        if not self._folds:
            raise ValueError("cv must give at least one fold")
        self._last_fits: dict[CurveEnd, list[EarlierFit]] = {}  # each fold's latest at that end
        self.multiples: Floats = np.empty(0)
        self.errors: Floats = np.empty((0, len(self._folds)))  # a row for each multiple
        self.losses: Floats = np.empty(0)  # the errors' weighted means over the folds
        self.first_fit: ConvexFit | None = None  # to all rows, at the first penalty
        self.missed_gaps: list[float] = []  # of the folds' fits that did not converge

    @property
    def rhos(self) -> Floats:
        """Return a row of the columns' penalties for each multiple."""
        return np.outer(self.multiples, self._unit)

    def losses_towards(self, end: CurveEnd) -> Floats:
        """Return the losses in the order that has this end last."""
        return self.losses if end is CurveEnd.SMALLEST else self.losses[::-1]

    def extend(self, end: CurveEnd, multiple: float) -> None:
        """Add a candidate beyond that end, or near it."""
        rho = multiple * self._unit
        if self._last_fits:
            self._last_fits[end] = self._fit_folds(rho, self._last_fits[end])
        else:
            with unreported():
                self.first_fit = solve(replace(self._whole, rho=rho), self._settings, Progress(False))
            starts = [fold.restrict(self.first_fit) for fold in self._folds]
            self._last_fits = dict.fromkeys(CurveEnd, self._fit_folds(rho, starts))

        errors = [fold.error(fit) for fold, fit in zip(self._folds, self._last_fits[end], strict=True)]
        place = np.count_nonzero(self.multiples >= multiple)
        self.multiples = np.insert(self.multiples, place, multiple)
        self.errors = np.insert(self.errors, place, errors, axis=0)
        self.losses = np.average(self.errors, axis=1, weights=[fold.held_out_weight for fold in self._folds])

    def _fit_folds(self, rho: Floats, starts: list[EarlierFit]) -> list[EarlierFit]:
        fits = []
        for fold, start in zip(self._folds, starts, strict=True):
            fit, gap = fold.fit(rho, self._settings, start)
            fits.append(fit)
            if not gap <= self._settings.tol:
                self.missed_gaps.append(gap)
        return fits
