"""Convex regression as a scikit-learn estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import KFold, check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from .._convex.front import solve
from .._convex.problem import inner
from .._convex.reduction import Reduction, automatic_rho
from .._convex.result import ConvexFit
from .._convex.series import Limits, Start, checked_limits, refit
from .._convex.specification import Specification, specify
from .._core import checks, threads
from .._core.errors import ConvergenceWarning, unreported, warn
from .._core.types import Floats, Indices, index_range
from .._selection.curve import is_falling
from ._fitting import guarded

_Data = tuple[Floats, Floats, Floats]  # X, y and weights

_LARGEST, _SMALLEST = 0, -1  # the ends of a curve
# Powers of ten that multiply the automatic rho. Among the usual ones, a level stretch may still lead to a dip.
_FIRST_POWER, _USUAL_POWERS, _FARTHEST_POWER = 2.0, (-1, 3), 12
_STEPS = {_LARGEST: 0.5, _SMALLEST: -0.5}
_CLEAR_RISE = 0.03  # the share of the least held-out error from which a rise is a turn and not a ripple
_LEVEL = 0.015  # likewise: a half decade that changes it by less is followed by a whole one
_SETTLED = 0.002  # likewise: two changes about so small, the second far the less, near the curve's limit
_NOISE_FREE = 1e-6  # a held-out error under this share of the variance leaves nothing to find


class _Fold(NamedTuple):
    training: Reduction
    rows: Indices  # the training rows, among those of positive weight
    held_out: _Data


class ConvexRegressor(RegressorMixin, BaseEstimator):
    """The convex or concave function of least squared error. See `sparsekit.convex_regression`.

    Minimises ``sum_i w_i ((y_i - values_i)^2 + rho * ||slopes_i||^2) / 2``. As elsewhere in scikit-learn, a sample
    weight of k stands for k copies of a row, so here it weighs the row's slope too.

    Parameters
    ----------
    shape : {"convex", "concave"}, default "convex"
    rho : "auto", "cv", float or array-like of shape (n_features,), default "auto"
        The penalty on the slopes. "cv" chooses it by cross-validation.
    rhos : array-like, optional
        The candidates for "cv". By default, multiples of the automatic penalty are tried half a decade apart, or a
        whole one where the held-out error is level, in both directions until it has turned or levelled off.
    cv : int, splitter or iterable of splits, default 5
        The folds for "cv". A count makes shuffled folds.
    monotone, slope_bounds, lipschitz_norm, method, tol, max_iter, time_limit, seed, n_threads
        As for `sparsekit.convex_regression`. The limits apply to each solve.
    lipschitz : float, array-like of shape (n_samples,) or "knn", optional
        A bound on the norm of the slopes.

    Attributes
    ----------
    fit_ : ConvexFit
        The fit to the rows of positive weight.
    rho_ : ndarray of shape (n_features,)
        The penalty that was used.
    gap_ : float
        The certificate.
    n_iter_ : int
    rhos_ : ndarray of shape (n_candidates, n_features)
        With "cv", the candidates in decreasing order.
    mse_path_ : ndarray of shape (n_candidates, n_folds)
        With "cv", the weighted mean squared error on each held-out fold.
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features_in_,)
    """

    def __init__(
        self,
        *,
        shape: str = "convex",
        rho: ArrayLike = "auto",
        rhos: ArrayLike | None = None,
        cv: Any = 5,
        monotone: ArrayLike | None = None,
        slope_bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        lipschitz: ArrayLike | None = None,
        lipschitz_norm: float = 2,
        method: str = "auto",
        tol: float = 1e-4,
        max_iter: int = 1000,
        time_limit: float | None = None,
        seed: int = 0,
        n_threads: int | None = None,
    ) -> None:
        self.shape = shape
        self.rho = rho
        self.rhos = rhos
        self.cv = cv
        self.monotone = monotone
        self.slope_bounds = slope_bounds
        self.lipschitz = lipschitz
        self.lipschitz_norm = lipschitz_norm
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.seed = seed
        self.n_threads = n_threads

    @guarded
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the function, after choosing ``rho`` if it is "cv"."""
        points, response = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        data = points, response, checks.weights(sample_weight, len(response), "sample_weight")
        for stale in ("rhos_", "mse_path_"):
            self.__dict__.pop(stale, None)
        with threads.solving(self.n_threads):
            spec, start, missed = self._specify(data, index_range(len(response))), None, []
            if self._cross_validates:
                curve = self._validate(data, spec)
                self.rhos_, self.mse_path_, missed = curve.rhos, curve.errors, curve.missed_gaps
                spec, start = replace(spec, rho=self.rhos_[curve.losses.argmin()]), curve.pilot
            self.fit_ = self._solve(spec, start)
        if missed:  # dropped if the fit itself has warned
            message = (
                f"{len(missed)} of the {self.mse_path_.size} fits that chose rho ended with gaps up to "
                f"{max(missed):.2e}, and tol is {self.tol:g}: raise max_iter, time_limit or tol"
            )
            warn("convergence", message, ConvergenceWarning)
        self.rho_, self.gap_, self.n_iter_ = self.fit_.rho, self.fit_.gap, self.fit_.n_iter
        return self

    def predict(self, X: ArrayLike) -> Floats:
        """Evaluate the fitted function."""
        check_is_fitted(self, "fit_")
        with threads.limit(self.n_threads):
            return self.fit_.predict(validate_data(self, X, dtype=np.float64, reset=False))

    @property
    def _cross_validates(self) -> bool:
        return isinstance(self.rho, str) and checks.choice("rho, if not a number,", self.rho, ["auto", "cv"]) == "cv"

    def _specify(self, data: _Data, rows: Indices) -> Specification:
        X, y, weights = data
        rows, lipschitz = rows[weights[rows] > 0], self.lipschitz
        if lipschitz is not None and np.ndim(lipschitz):
            lipschitz = checks.floats("lipschitz", lipschitz, y.shape, infinite=True)[rows]
        spec = specify(
            X[rows],
            y[rows],
            shape=self.shape,
            rho="auto" if self._cross_validates else self.rho,
            monotone=self.monotone,
            slope_bounds=self.slope_bounds,
            lipschitz=lipschitz,
            lipschitz_norm=self.lipschitz_norm,
            weights=weights[rows],
        )
        names = getattr(self, "feature_names_in_", None)
        return replace(spec, copies=spec.weights, feature_names=None if names is None else names.astype(str))

    def _solve(self, spec: Specification, start: ConvexFit | None = None) -> ConvexFit:
        limits: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "time_limit": self.time_limit}
        return solve(spec, method=self.method, seed=self.seed, warm_start=start, progress=False, **limits)

    def _folds(self, data: _Data) -> list[_Fold]:
        X, y, weights = data
        count = isinstance(self.cv, int | np.integer)
        splitter = KFold(self.cv, shuffle=True, random_state=self.seed) if count else check_cv(self.cv)
        folds = []
        for fold, (train, test) in enumerate(splitter.split(X, y)):
            if not (weights[train].any() and weights[test].any()):
                raise ValueError(f"fold {fold} has no row of positive weight on one side: use other folds")
            places = (np.cumsum(weights > 0) - 1)[train][weights[train] > 0]
            training = Reduction(self._specify(data, index_range(len(y))[train]))
            folds.append(_Fold(training, places, (X[test], y[test], weights[test])))
        if not folds:
            raise ValueError("cv must give at least one fold")
        return folds

    def _validate(self, data: _Data, whole: Specification) -> "_Curve":
        limits = checked_limits(self.method, self.tol, self.max_iter, self.time_limit, self.seed)
        if self.rhos is None:
            curve = _Curve(whole, self._folds(data), automatic_rho(whole), self._solve, limits)
            curve.explore()
            advice = "look for columns with extreme values, or give rhos"
        else:
            rhos = checks.floats("rhos", self.rhos, (None,))
            checks.reject("rhos", rhos, rhos < 0, "not be negative")
            if not len(rhos):
                raise ValueError("rhos must not be empty")
            curve = _Curve(whole, self._folds(data), np.ones(whole.X.shape[1]), self._solve, limits)
            for rho in np.sort(rhos)[::-1]:
                curve.extend(_SMALLEST, rho)
            advice = "extend rhos, or leave it out for a grid that goes as far as it must"
        for end, name in ((_LARGEST, "largest"), (_SMALLEST, "smallest")):
            if curve.is_falling(end):
                warn("depth", f"the best rho is the {name} tried, and the held-out error is still falling: {advice}")
        return curve


def _restricted(fit: ConvexFit, fold: _Fold) -> Start:
    rows = fold.rows
    iterate = fold.training.start(fit.values[rows], fit.slopes[rows], fit.multipliers[rows][:, rows])
    return Start(iterate, fit.method, fit.n_iter)


class _Curve:
    """Held-out errors at decreasing multiples of a penalty. It grows at either end, from the fits that are there."""

    def __init__(
        self, whole: Specification, folds: list[_Fold], unit: Floats, solve: Callable[..., ConvexFit], limits: Limits
    ) -> None:
        self._whole, self._folds, self._unit, self._solve, self._limits = whole, folds, unit, solve, limits
        self._noise_free = _NOISE_FREE * float(np.cov(whole.y, aweights=whole.weights, ddof=0))
        self._masses = np.array([fold.held_out[2].sum() for fold in folds])
        self._multiples, self.errors = np.empty(0), np.empty((0, len(folds)))
        self.losses: Floats = np.empty(0)  # over all the folds
        self._fits: dict[int, list[Start]] = {}
        self.pilot: ConvexFit | None = None  # to all rows, at the first penalty
        self.missed_gaps: list[float] = []

    @property
    def rhos(self) -> Floats:
        return np.outer(self._multiples, self._unit)

    def extend(self, end: int, multiple: float) -> None:
        """Add a candidate beyond that end, or near it."""
        rho, starts = multiple * self._unit, self._fits.get(end)
        if starts is None:
            with unreported():
                self.pilot = self._solve(replace(self._whole, rho=rho))
            starts = [_restricted(self.pilot, fold) for fold in self._folds]
        fits, errors = [], []
        for (training, _, (X, y, weights)), start in zip(self._folds, starts, strict=True):
            fit, gap = refit(training, rho, self._limits, start)
            fits.append(fit)
            errors.append(inner((training.predict(fit.iterate, X) - y) ** 2, weights) / weights.sum())
            if not gap <= self._limits.tol:
                self.missed_gaps.append(gap)
        self._fits = dict.fromkeys((_LARGEST, _SMALLEST), fits) | self._fits | {end: fits}
        at = np.count_nonzero(self._multiples >= multiple)
        self._multiples, self.errors = np.insert(self._multiples, at, multiple), np.insert(self.errors, at, errors, 0)
        self.losses = np.average(self.errors, axis=1, weights=self._masses)

    def is_falling(self, end: int) -> bool:
        multiples, losses = self._multiples, self.losses
        if losses.min() <= self._noise_free:
            return False
        if end == _SMALLEST:
            return is_falling(multiples, losses)
        # A penalty of 0 is infinitely many halvings away, so the last step cannot be judged.
        positive = multiples > 0
        return bool(losses.argmin() == 0) and is_falling(1 / multiples[positive][::-1], losses[positive][::-1])

    def _changes(self, end: int) -> Floats:
        """In the error between neighbours, from that end inwards, as shares of the least."""
        changes = np.abs(np.diff(self.losses)) / self.losses.min()
        return changes if end == _LARGEST else changes[::-1]

    def _may_dip(self, end: int) -> bool:
        """Whether the curve has neither risen clearly at that end nor settled there."""
        changes, losses = self._changes(end), self.losses
        has_settled = len(changes) > 1 and changes[0] < min(_SETTLED, changes[1] / 2) and changes[1] < 3 * _SETTLED
        return bool(losses[end] <= (1 + _CLEAR_RISE) * losses.min()) and not has_settled

    def explore(self) -> None:
        """Walk outwards, at the lower end of the curve first, until both have turned or levelled."""
        powers, skipped = {_LARGEST: _FIRST_POWER, _SMALLEST: _FIRST_POWER}, list[tuple[int, float]]()
        self.extend(_SMALLEST, 10**_FIRST_POWER)
        while self.losses.min() > self._noise_free:
            losses, following = self.losses, {end: powers[end] + step for end, step in _STEPS.items()}
            open_ends = [
                end
                for end, power in following.items()
                if (_is_usual(power) and self._may_dip(end)) or (abs(power) <= _FARTHEST_POWER and self.is_falling(end))
            ]
            if not open_ends:
                break
            end = min(open_ends, key=losses.__getitem__)
            powers[end], is_level = following[end], (self._changes(end)[:1] < _LEVEL).any()
            if is_level and losses[end] > losses.min() and _is_usual(powers[end] + _STEPS[end]):
                skipped.append((end, powers[end]))
                powers[end] += _STEPS[end]
            self.extend(end, 10 ** powers[end])
        best = np.log10(self._multiples[self.losses.argmin()])
        for end, power in skipped:
            if abs(power - best) < 0.75:
                self.extend(end, 10**power)


def _is_usual(power: float) -> bool:
    return _USUAL_POWERS[0] <= power <= _USUAL_POWERS[1]
