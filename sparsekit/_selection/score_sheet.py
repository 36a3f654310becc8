"""The folds' outcomes, gathered a stretch of lambdas at a time, and the result that is made of them."""

import numpy as np

from .._core.types import Floats, Indices
from .._paths import Fit, Path, log_jumps
from .._validation import Fold, count_repeats
from .measures import Measure, as_losses
from .out_of_fold import OutOfFold
from .result import CrossValidation
from .scoring import Outcome, blend_shares


class ScoreSheet:
    """The scores of F folds at the L lambdas so far. Only the caller's thread changes it.

    Attributes
    ----------
    measure, folds
    obstacles
        For each fold, why it is left out of the curve, or None if it is not.
    kkt, sweeps : ndarray of shape (F, L)
        They are NaN where a fold could not be fitted.
    """

    def __init__(
        self, measure: Measure, folds: list[Fold], obstacles: list[str | None], *, relax: bool, keep_predictions: bool
    ) -> None:
        self.measure = measure
        self.folds = folds
        self.obstacles = list(obstacles)
        self.kkt = np.empty((len(folds), 0))
        self.sweeps = np.empty((len(folds), 0))
        self._blends = blend_shares(relax)
        self._scores = np.empty((len(self._blends), len(folds), 0))
        self._stretch = slice(0, 0)
        self._predictions: OutOfFold | None = None
        if keep_predictions:
            self._predictions = OutOfFold(measure.response.eta_shape, n_paths=2 if relax else 1)

    @property
    def keeps_predictions(self) -> bool:
        """Whether the outcomes must bring their linear predictors."""
        return self._predictions is not None

    @property
    def scored_folds(self) -> list[Fold]:
        """The folds that are not left out."""
        return [fold for fold, obstacle in zip(self.folds, self.obstacles, strict=True) if not obstacle]

    def begin_stretch(self, count: int) -> None:
        """Make room for this many more lambdas."""
        self._scores = _widened(self._scores, count)
        self.kkt = _widened(self.kkt, count)
        self.sweeps = _widened(self.sweeps, count)
        self._stretch = slice(-count, None)
        if self._predictions is not None:
            self._predictions.begin_stretch(count)

    def enter(self, position: int, outcome: Outcome | Exception) -> None:
        """Enter one fold's outcome on the present stretch. An error leaves the fold out at every lambda."""
        if isinstance(outcome, Exception):
            self.obstacles[position] = f"it could not be fitted ({outcome})"
            self._scores[:, position] = np.nan
            return
        self._scores[:, position, self._stretch] = outcome.scores
        self.kkt[position, self._stretch] = outcome.kkt
        self.sweeps[position, self._stretch] = outcome.sweeps
        if self._predictions is not None and outcome.eta is not None:
            self._predictions.add(self.folds[position].test, outcome.eta)

    def end_stretch(self) -> None:
        """Close the stretch once every fold has been entered, or raise an error if all are left out."""
        if all(self.obstacles):
            raise ValueError(f"no fold could be scored; in fold {self.folds[0].name!r}, {self.obstacles[0]}")
        if self._predictions is not None:
            self._predictions.end_stretch()

    def losses(self) -> Floats:
        """Return the held-out curve so far, with the best blend at each lambda."""
        return self._curves().min(axis=0)

    def result(self, fit: Fit, path: Path, places: Indices) -> CrossValidation:
        """Return the result for a path of the fit to all the rows, whose lambdas are at these places in the sheet."""
        least = self._curves()[:, places].min(axis=1)
        best = len(least) - 1 - int(np.argmin(least[::-1]))  # of equal blends, the most penalised
        share = self._blends[best]
        return CrossValidation(
            path=path,
            measure=self.measure.name,
            scores=self._scores[best][:, places],
            fold_weights=self._fold_weights(),
            fold_ids=self._fold_ids(),
            kkt=self.kkt[:, places],
            best_relax=share,
            relax_scores=None if path.relaxed is None else self._scores[:, :, places],
            _repeats=count_repeats(self.scored_folds, self.measure.weights),
            _out_of_fold=self._blended_predictions(places, share),
            _log_jumps=log_jumps(fit.blend(path, share)) if 0 < share < 1 else None,
        )

    def _fold_weights(self) -> Floats:
        """Return each fold's share of the held-out weight, which is 0 if it is left out."""
        totals = np.array([self.measure.weights[fold.test].sum() for fold in self.folds])
        is_left_out = [bool(obstacle) for obstacle in self.obstacles]
        totals[is_left_out] = 0
        return totals / totals.sum()

    def _curves(self) -> Floats:
        """Return the folds' mean loss, with the shape (blends, L)."""
        weights = self._fold_weights()
        counted = weights > 0
        return as_losses(self.measure.name, (weights[counted, None] * self._scores[:, counted]).sum(axis=1))

    def _fold_ids(self) -> Indices:
        """Return the last fold that holds out each row, or -1."""
        ids = np.full(len(self.measure.weights), -1)
        for position, fold in enumerate(self.folds):
            ids[fold.test] = position
        return ids

    def _blended_predictions(self, places: Indices, share: float) -> Floats | None:
        if self._predictions is None:
            return None
        by_path = self._predictions.at(places)
        if len(self._blends) == 1:
            return by_path[:, :, 0]
        return share * by_path[:, :, 0] + (1 - share) * by_path[:, :, 1]


def _widened(table: Floats, count: int) -> Floats:
    """Return the table with this many NaNs appended along its last axis."""
    return np.concatenate([table, np.full((*table.shape[:-1], count), np.nan)], axis=-1)
