"""The folds' outcomes, gathered a stretch of lambdas at a time."""

import numpy as np

from .._core import checks
from .._core.errors import listed, warn
from .._core.types import Floats, Indices
from .._paths.fit import Fit
from .._paths.path import Path, log_jumps
from .._validation.splits import Fold, count_repeats
from .fitter import Outcome
from .measures import Measure, as_losses
from .result import RELAX_SHARES, CrossValidation


class Tally:
    """``obstacles`` says why each fold is left out, if it is. ``scores`` has a table for each blend."""

    def __init__(
        self, measure: Measure, folds: list[Fold], obstacles: list[str | None], relax: bool, keep: bool
    ) -> None:
        self.measure, self.folds, self.obstacles, self._keep = measure, folds, obstacles, keep
        self._blends = RELAX_SHARES if relax else (1.0,)
        self._tail = (1 + relax, *measure.response.eta_shape[1:])  # of a row's predictions at a lambda
        self.scores = np.empty((len(self._blends), len(folds), 0))
        self.kkt, self.sweeps = np.empty((2, len(folds), 0))
        self._predictions: list[Floats] = []  # for each stretch

    def begin(self, count: int) -> None:
        """Make room for a stretch of this many lambdas."""
        n, blank = len(self.measure.weights), np.full((len(self.folds), count), np.nan)
        self.scores = np.stack([np.hstack([old, blank]) for old in self.scores])
        self.kkt, self.sweeps = (np.hstack([old, blank]) for old in (self.kkt, self.sweeps))
        self._stretch, self._times_held = slice(-count, None), np.zeros(n)
        if self._keep:
            size = 8.0 * n * self.kkt.shape[1] * np.prod(self._tail) * (2 if self._predictions else 1)
            checks.fits_in_memory("keeping the out-of-fold predictions", size, "pass keep_predictions=False")
            self._predictions.append(np.zeros((n, count, *self._tail)))

    def add(self, position: int, outcome: Outcome | Exception) -> None:
        if isinstance(outcome, Exception):
            self.obstacles[position], self.scores[:, position] = f"it could not be fitted ({outcome})", np.nan
            return
        at = position, self._stretch
        self.scores[:, position, self._stretch] = outcome.scores
        self.kkt[at], self.sweeps[at] = outcome.kkt, outcome.sweeps
        if outcome.eta is not None:
            rows, sums = self.folds[position].test, self._predictions[-1]
            eta = outcome.eta.transpose(3, 1, 0, 2).reshape(len(rows), *sums.shape[1:])
            sums[rows] = sums[rows] + eta if self._times_held[rows].any() else eta
            self._times_held[rows] += 1

    def end(self) -> None:
        if all(self.obstacles):
            raise ValueError(f"no fold could be scored; in fold {self.folds[0].name!r}, {self.obstacles[0]}")
        if self._keep and (self._times_held != 1).any():
            self._predictions[-1].T[...] /= np.where(self._times_held > 0, self._times_held, np.nan)

    @property
    def shares(self) -> Floats:
        sizes = np.array([self.measure.weights[fold.test].sum() for fold in self.folds])
        sizes[list(map(bool, self.obstacles))] = 0
        return sizes / sizes.sum()

    @property
    def losses(self) -> Floats:
        """The held-out curve so far, with the best blend at each lambda."""
        return self._curves.min(axis=0)

    @property
    def _curves(self) -> Floats:
        shares = self.shares
        return as_losses(self.measure.name, (shares[shares > 0, None] * self.scores[:, shares > 0]).sum(axis=1))

    def warn(self) -> None:
        names = [f"fold {fold.name!r}" for fold in self.folds]
        if left := [(name, obstacle) for name, obstacle in zip(names, self.obstacles, strict=True) if obstacle]:
            first, *others = (name for name, _ in left)
            more = f". So {'are' if len(others) > 1 else 'is'} {listed(others)}" if others else ""
            advice = "Fewer folds, or folds of your own, may avoid this"
            warn("folds left out", f"{first} is left out of the curve: {left[0][1]}{more}. {advice}")
        scored = zip(names, self.folds, self.obstacles, strict=True)
        if eventless := [name for name, fold, obstacle in scored if not obstacle and self.measure.lacks_events(fold)]:
            advice = "Fewer folds would give each some"
            warn(
                "no events", f"there are no events in {listed(eventless)}; those rows count only in risk sets. {advice}"
            )

    def result(self, fit: Fit, path: Path, rows: Indices) -> CrossValidation:
        """For a path of the fit that has these rows of the lambdas scored."""
        fold_ids = np.full(len(self.measure.weights), -1)
        for position, fold in enumerate(self.folds):
            fold_ids[fold.test] = position
        least = self._curves[:, rows].min(axis=1)
        best = len(least) - 1 - int(np.argmin(least[::-1]))  # of equals, the most penalised
        share, predictions = self._blends[best], None
        if self._keep:
            both = self._predictions_at(rows)
            predictions = both[:, :, 0] if path.relaxed is None else share * both[:, :, 0] + (1 - share) * both[:, :, 1]
        scored = [fold for fold, obstacle in zip(self.folds, self.obstacles, strict=True) if not obstacle]
        return CrossValidation(
            path=path,
            measure=self.measure.name,
            scores=self.scores[best][:, rows],
            fold_weights=self.shares,
            fold_ids=fold_ids,
            kkt=self.kkt[:, rows],
            best_relax=share,
            relax_scores=None if path.relaxed is None else self.scores[:, :, rows],
            _repeats=count_repeats(scored, self.measure.weights),
            _out_of_fold=predictions,
            _log_jumps=log_jumps(fit.blend(path, share)) if 0 < share < 1 else None,
        )

    def _predictions_at(self, rows: Indices) -> Floats:
        if rows[-1] + 1 == len(rows) == self._predictions[0].shape[1]:
            return self._predictions[0]
        kept, start = np.empty((len(self.measure.weights), len(rows), *self._tail)), 0
        for stretch in self._predictions:
            low, high = np.searchsorted(rows, [start, start + stretch.shape[1]])
            kept[:, low:high] = stretch[:, rows[low:high] - start]
            start += stretch.shape[1]
        return kept
