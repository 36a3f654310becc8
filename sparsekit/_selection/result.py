"""The result of a cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.types import Floats, Indices
from .._paths import (
    Path,
    blend,
    check_kind,
    display,
    from_link,
    interpolation,
    log_jumps,
    plots,
    read_path,
    saved_fields,
)
from .measures import MAXIMISED, TITLES, as_losses

RELAX_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)  # the penalised fit's share in each blend with the relaxed one; glmnet's


@dataclass(eq=False, repr=False, kw_only=True)
class CrossValidation:
    """A path with its held-out scores over F folds, as `cv_grpnet` returns them.

    Wherever a method takes ``lam``, it may be "best" (the default) or "1se" as well as what `Path` accepts.

    Attributes
    ----------
    path : Path
        Fitted to all the rows.
    measure : str
    scores : ndarray of shape (F, L)
        The measure on each fold; NaN for a fold that was left out.
    fold_weights : ndarray of shape (F,)
        Each fold's share of the held-out weight; 0 for a fold that was left out.
    fold_ids : ndarray of shape (n,)
        The last fold that held out each row, or -1.
    kkt : ndarray of shape (F, L)
        The certificates of the folds' fits.
    best_relax : float
        The penalised fit's share of its blend with the relaxed one; 1 without ``relax=True``. The scores, both
        choices of lambda, the coefficients and the predictions are those of this blend.
    relax_scores : ndarray of shape (5, F, L), or None
        With ``relax=True``, the scores for the shares 0, 0.25, 0.5, 0.75 and 1.
    """

    path: Path
    measure: str
    scores: Floats
    fold_weights: Floats
    fold_ids: Indices
    kkt: Floats
    best_relax: float = 1.0
    relax_scores: Floats | None = None
    _repeats: float = 1.0  # the mean number of folds that hold out a row, of those that are held out
    _out_of_fold: Floats | None = None
    _log_jumps: Floats | None = None  # of a blended Cox model's baseline hazard

    @property
    def _model(self) -> Path:
        """The path that predicts, which is the best blend."""
        return self.path if self.best_relax == 1 else self._blend

    @cached_property
    def _blend(self) -> Path:
        return blend(self.path, self.best_relax, self._log_jumps)

    @property
    def lambdas(self) -> Floats:
        """The grid, in decreasing order."""
        return self.path.lambdas

    @property
    def mean(self) -> Floats:
        """The weighted mean of the folds' scores at each lambda."""
        return self._average(self.scores)

    @property
    def se(self) -> Floats:
        """The standard error of `mean`; NaN if there is only one fold.

        Holding a row out again brings no new data, so folds that overlap count as the number of disjoint folds that
        their rows would fill. Repeated K-fold has about the standard error of one repeat.
        """
        n_disjoint = np.count_nonzero(self.fold_weights) / self._repeats
        with np.errstate(over="ignore", invalid="ignore"):
            variance = self._average((self.scores - self.mean) ** 2)
        if n_disjoint == 1:
            return np.full_like(variance, np.nan)
        return np.sqrt(variance / (n_disjoint - 1))

    @property
    def best_index(self) -> int:
        """The position of `best_lambda` in the grid."""
        return int(np.argmin(self._losses))

    @property
    def index_1se(self) -> int:
        """The position of `lambda_1se` in the grid."""
        losses = self._losses
        best = self.best_index
        return int(np.argmax(losses <= losses[best] + np.nan_to_num(self.se[best])))

    @property
    def best_lambda(self) -> float:
        """The lambda with the best mean score; the largest, if several tie."""
        return float(self.lambdas[self.best_index])

    @property
    def lambda_1se(self) -> float:
        """The largest lambda whose mean score is within one standard error of the best."""
        return float(self.lambdas[self.index_1se])

    def coef_at(self, lam: float | str = "best") -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept of the fit to all the rows."""
        return self._model.coef_at(self._lambda(lam))

    def table(self, lam: float | str = "best") -> dict[str, NDArray[Any]]:
        """Return the coefficients that are not zero, as `Path.table` does."""
        return self._model.table(self._lambda(lam))

    def active_groups(self, lam: float | str = "best") -> NDArray[Any]:
        """Return the sorted labels of the groups that are not zero."""
        return self.path.active_groups(self._lambda(lam))

    def predict(
        self, X: Any, lam: ArrayLike | None = "best", *, kind: str = "response", offset: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict from the fit to all the rows, as `Path.predict` does."""
        return self._model.predict(X, self._lambda(lam), kind=kind, offset=offset)

    def survival(
        self,
        X: Any,
        times: ArrayLike,
        lam: float | str = "best",
        *,
        strata: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Floats:
        """Return a Cox model's survival curves, as `Path.survival` does."""
        return self._model.survival(X, times, self._lambda(lam), strata=strata, offset=offset)

    def out_of_fold(self, lam: ArrayLike | None = "best", *, kind: str = "response") -> NDArray[Any]:
        """Return each row's prediction, with its offset, from the fit that held it out.

        Shapes and kinds are those of `Path.predict`; ``lam=None`` gives every lambda. The linear predictors of a
        row held out several times are averaged, and those of a row never held out are NaN.
        """
        check_kind(self.path, kind)
        if self._out_of_fold is None:
            raise ValueError("out_of_fold needs cv_grpnet(..., keep_predictions=True)")
        wanted = self._lambda(lam)
        mixtures = np.eye(len(self.lambdas)) if wanted is None else interpolation(self.path, wanted).toarray()
        eta = np.moveaxis(np.tensordot(self._out_of_fold, mixtures, (1, 1)), -1, 1)
        if kind == "class":
            missing = np.isnan(eta).reshape(len(eta), -1).any(axis=1)
            if missing.any():
                raise ValueError(f'row {np.argmax(missing)} was not held out, so it has no class: use kind="response"')
        if wanted is not None and np.ndim(wanted) == 0:
            eta = eta[:, 0]
        return from_link(self.path, eta, kind)

    def plot(self, ax: Any = None, *, kind: str = "curve", lam: float | str = "best") -> Any:
        """Draw the mean score and its standard error against lambda, and mark both choices. Return the axes.

        With ``kind="effects"``, draw instead each term of the model at ``lam``, as `Path.plot` does.
        """
        if checks.choice("kind", kind, ("curve", "effects")) == "effects":
            return self._model.plot(ax, kind=kind, lam=self._lambda(lam))
        choices = {"best": self.best_index, "within one standard error": self.index_1se}
        ax = plots.scores(ax, self.lambdas, self.path.n_active, self.mean, self.se, TITLES[self.measure], choices)
        if self.relax_scores is not None:
            curves = [self._average(scores) for scores in self.relax_scores]
            plots.blends(ax, self.lambdas, dict(zip(RELAX_SHARES, curves, strict=True)))
        return ax

    def summary(self) -> str:
        """Return a table with a line for each of the two choices of lambda."""
        lines = [f"{'':4} {'lambda':>11} {'index':>6} {self.measure:>12} {'se':>10} {'groups':>7}"]
        for name, at in self._choices().items():
            score = f"{self.mean[at]:12.5g} {self.se[at]:10.3g}"
            lines.append(f"{name:4} {self.lambdas[at]:11.4g} {at:6d} {score} {self.path.n_active[at]:7d}")
        return display.as_table(lines + self._notes())

    def _repr_html_(self) -> str:
        rows = []
        for name, at in self._choices().items():
            groups = display.groups_at(self.path, at)
            numbers = f"{self.lambdas[at]:.4g}", f"{self.mean[at]:.5g}", f"{self.se[at]:.3g}", str(len(groups))
            rows.append([name, *numbers, display.some_names(groups)])
        header = ["", "lambda", TITLES[self.measure], "standard error", "groups", "in order of entry"]
        return display.as_html(self._title(), header, rows, self._notes())

    def _title(self) -> str:
        return f"CrossValidation: {type(self.path.family).__name__}, {np.count_nonzero(self.fold_weights)} folds"

    def _choices(self) -> dict[str, int]:
        """Return the position of each choice of lambda, by its name."""
        return {"best": self.best_index, "1se": self.index_1se}

    def _notes(self) -> list[str]:
        """Return the sentences that follow a summary's table."""
        notes = []
        if self.relax_scores is not None:
            share = self.best_relax
            notes.append(f"Both blend {share:.0%} of the penalised fit with {1 - share:.0%} of the refit.")
        if len(self.lambdas) > 1 and self.best_index == len(self.lambdas) - 1:
            notes.append("The best lambda is the smallest of the grid: a smaller one may be better.")
        return notes

    def save(self, file: archives.File) -> None:
        """Write this result and its path to one file, which `sparsekit.load` reads."""
        arrays, metadata = saved_fields(self.path)
        arrays |= {
            "cv.scores": self.scores,
            "cv.fold_weights": self.fold_weights,
            "cv.fold_ids": self.fold_ids,
            "cv.kkt": self.kkt,
            "cv.out_of_fold": self._out_of_fold,
            "cv.relax_scores": self.relax_scores,
            "cv.log_jumps": self._log_jumps,
        }
        metadata |= {"measure": self.measure, "relax": self.best_relax, "repeats": self._repeats}
        archives.write(file, "CrossValidation", arrays, metadata)

    def __repr__(self) -> str:
        return (
            f"<{self._title()}; {self.measure} {self.mean[self.best_index]:.4g} at best_lambda {self.best_lambda:.3g}, "
            f"lambda_1se {self.lambda_1se:.3g}>"
        )

    @property
    def _losses(self) -> Floats:
        """The mean scores, with the sign for which less is better. Unlike a subtraction from 1, this makes no ties."""
        return -self.mean if self.measure in MAXIMISED else self.mean

    def _average(self, values: Floats) -> Floats:
        """Return the weighted mean of an (F, L) table over the folds that are not left out."""
        counted = self.fold_weights > 0
        return (self.fold_weights[counted, None] * values[counted]).sum(axis=0)

    def _lambda(self, lam: Any) -> Any:
        """Return the lambda that "best" or "1se" names. Anything but text is left for the path to check."""
        if not isinstance(lam, str):
            return lam
        return self.best_lambda if checks.choice("lam", lam, ("best", "1se")) == "best" else self.lambda_1se


def held_out_losses(result: CrossValidation) -> Floats:
    """Return the mean scores, turned so that 0 is perfect."""
    return as_losses(result.measure, result.mean)


def read_cross_validation(archive: archives.Archive) -> CrossValidation:
    """Return the result that `CrossValidation.save` wrote, after checking that its parts agree."""
    path = read_path(archive)
    measure = archive.value("measure", str)
    fold_weights = archive.floats("cv.fold_weights", (None,))
    fold_ids = archive.array("cv.fold_ids", "i", (None,))
    if measure not in TITLES or not fold_weights.any() or fold_weights.min() < 0:
        raise archive.error("its measure or its fold weights are damaged")
    share = _read_share(archive, path)
    repeats = _read_repeats(archive, int(np.count_nonzero(fold_weights)))

    table_shape = (len(fold_weights), len(path.lambdas))
    scores = archive.floats("cv.scores", table_shape, finite=False)
    kkt = archive.floats("cv.kkt", table_shape, finite=False)
    relax_scores = None
    if path.relaxed is not None:
        relax_scores = archive.floats("cv.relax_scores", (len(RELAX_SHARES), *table_shape), finite=False)
    path_jumps = log_jumps(path)
    blend_jumps = None
    if path_jumps is not None and 0 < share < 1:
        blend_jumps = archive.floats("cv.log_jumps", path_jumps.shape, finite=False)
    out_of_fold = None
    if "cv.out_of_fold" in archive:
        out_of_fold = archive.floats("cv.out_of_fold", (len(fold_ids), *path.intercept.shape), finite=False)
    return CrossValidation(
        path=path,
        measure=measure,
        scores=scores,
        fold_weights=fold_weights,
        fold_ids=fold_ids.astype(np.intp),
        kkt=kkt,
        best_relax=share,
        relax_scores=relax_scores,
        _repeats=repeats,
        _log_jumps=blend_jumps,
        _out_of_fold=out_of_fold,
    )


def _read_share(archive: archives.Archive, path: Path) -> float:
    """Return the penalised fit's share of the best blend. An older file, whose path is never relaxed, has none."""
    share = archive.optional_value("relax", float)
    possible = (None, 1) if path.relaxed is None else RELAX_SHARES
    if share not in possible:
        raise archive.error("its share of the penalised fit is damaged")
    return 1.0 if share is None else share


def _read_repeats(archive: archives.Archive, n_folds: int) -> float:
    """Return the mean number of folds that hold out a row. An older file has none, and counts each row once."""
    repeats = archive.optional_value("repeats", float)
    if repeats is None:
        return 1.0
    if not 1 <= repeats <= n_folds:
        raise archive.error("its number of repeats is damaged")
    return repeats
