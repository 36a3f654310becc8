"""A fitted regularisation path."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.errors import warn
from .._core.labels import encode_labels
from .._core.types import Floats, Indices, Mask
from .._design import Layout, as_fitted_design
from .._design.suspects import suggesting_imputation, warn_of_row_order
from ..families import Family
from ..families._cox import Baseline
from ..matrix._operator import Operator
from ..penalties import GroupLasso
from ..penalties._base import Penalty
from . import path_file, plots


def as_table(lines: list[str]) -> str:
    return _Table("\n".join(lines))


class _Table(str):
    """Text that a console or notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(eq=False, repr=False, kw_only=True)
class Path:
    """The solutions at L lambdas, as `grpnet` returns them.

    Attributes
    ----------
    family : Family
    lambdas : ndarray of shape (L,)
        In decreasing order.
    coef_sparse : scipy.sparse.csr_array of shape (L, p) or (L, p * K)
        The coefficients, in the caller's units and column order; column j and response k are at ``j * K + k``.
    intercept : ndarray of shape (L,) or (L, K)
    kkt : ndarray of shape (L,)
        The certificate: the largest violation of the optimality conditions, over ``lam * omega_g``.
    converged : ndarray of shape (L,)
        Whether ``kkt <= tol``.
    deviance_explained : ndarray of shape (L,)
        The share of the deviance of the model with only the intercept and the offset.
    stop_reason : str
    groups : ndarray of shape (p,)
        Each column's group label.
    n_iter, n_screened : ndarray of shape (L,)
        The sweeps of block descent, and the groups that screening kept.
    n_passes : int
        The products with the whole of X.
    multipliers : scipy.sparse.csr_array of shape (L, rows of all constraints), or None
        Group by group in sorted label order, then response by response; positive at an upper bound.
    feature_names, classes : ndarray or None
    penalty, l1_ratio, standardize
        As they were fitted, but the penalty has no ``weights``. None in a file of the first release.
    group_weights : ndarray of shape (groups,)
        The final ``omega_g``, in sorted label order; for `Adaptive`, after the first fit.
    relaxed : Path or None
        With ``relax=True``, the unpenalised refit of the nonzero coefficients at each lambda.
    """

    family: Family
    lambdas: Floats
    coef_sparse: Any
    intercept: Floats
    kkt: Floats
    converged: Mask
    deviance_explained: Floats
    stop_reason: str
    groups: NDArray[Any]
    n_iter: Indices
    n_screened: Indices
    n_passes: int
    multipliers: Any = None
    feature_names: NDArray[Any] | None = None
    classes: NDArray[Any] | None = None
    penalty: Penalty | None = None
    l1_ratio: float | None = None
    standardize: bool | str | None = None
    group_weights: Floats | None = None
    relaxed: "Path | None" = None
    _null_above: float = np.inf
    _baseline: Baseline | None = None
    _layout: Layout | None = None
    _scales: Floats | None = None  # what each coefficient is multiplied by before it is penalised
    _had_offset: bool = False

    def __post_init__(self) -> None:
        if self.relaxed is not None and self.relaxed.family is not self.family:
            self.relaxed = replace(self.relaxed, family=self.family)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (len(self.groups), *self.intercept.shape[1:])

    @cached_property
    def coef(self) -> Floats:
        """The coefficients as a dense array of shape (L, p) or (L, p, K), built on first use."""
        count, width = self.coef_sparse.shape
        checks.fits_in_memory(f"coef, a dense {count} x {width} array,", 8.0 * count * width, "use coef_sparse")
        return self.coef_sparse.toarray().reshape(count, *self._shape)

    @property
    def n_active(self) -> Indices:
        """The number of groups that are not zero, at each lambda."""
        return np.array([len(np.unique(self.groups[columns])) for columns in self._active_columns()], np.intp)

    def active_groups(self, lam: float) -> NDArray[Any]:
        """Return the sorted labels of the groups that are not zero at ``lam``."""
        coef = self.coef_at(checks.number("lam", lam))[0]
        return np.unique(self.groups[coef.reshape(len(coef), -1).any(axis=1)])

    def coef_at(self, lam: float) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept at one lambda, interpolated linearly between fitted ones."""
        blend = interpolation(self, checks.number("lam", lam))
        return (blend @ self.coef_sparse).toarray().reshape(self._shape), (blend @ self.intercept)[0]

    def predict(
        self, X: Any, lam: ArrayLike | None = None, *, kind: str = "response", offset: ArrayLike | None = None
    ) -> NDArray[Any]:
        """Predict for the rows of X.

        Parameters
        ----------
        X : array_like, sparse matrix, data frame or Matrix of shape (n, p)
            If the fit had names, a frame's columns are matched by name and its levels by value.
        lam : float or sequence of float, optional
            By default, every fitted lambda. Between two of them the coefficients are interpolated linearly.
        kind : {"response", "link", "class"}
            The mean, probability or relative risk; the linear predictor; or the likeliest label.
        offset : float or array_like of shape (n,) or (n, K), optional
            Added to the linear predictor. Without it 0 is added, with a warning if the fit had an offset.

        Returns
        -------
        ndarray of shape (n, L) or (n, L, K)
            For one ``lam`` there is no L axis, and for classes no K axis.
        """
        check_kind(self, kind)
        eta = self._link(X, lam, offset)
        return from_link(self, eta[:, 0] if lam is not None and np.ndim(lam) == 0 else eta, kind)

    def survival(
        self, X: Any, times: ArrayLike, lam: float, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Return a Cox model's survival curves, ``exp(-H(t) exp(eta))``, with shape (n, len(times)).

        H is the cumulative baseline hazard of the training data: Efron's estimate, or Breslow's, as the ties were.

        Parameters
        ----------
        X : array_like, sparse matrix or Matrix of shape (n, p)
        times : array_like
        lam : float
        strata : array_like of shape (n,), optional
            Needed if the fit had strata.
        offset : array_like of shape (n,), optional
        """
        baseline = self._baseline
        if baseline is None:
            raise ValueError(f"survival needs a Cox path, but this one has {self.family!r}")
        at = checks.floats("times", np.atleast_1d(np.asarray(times)), (None,), infinite=True)
        eta = self._link(X, checks.number("lam", lam), offset)
        codes = _stratum_codes(baseline.strata, strata, len(eta))
        log_jumps = (interpolation(self, lam) @ baseline.log_jumps)[0]
        size = 24.0 * len(eta) * len(at)
        checks.fits_in_memory(f"survival of {len(eta)} rows at {len(at)} times", size, "take some rows at a time")
        curves = np.empty((len(eta), len(at)))
        for code in np.unique(codes):
            own = slice(*np.searchsorted(baseline.time_strata, [code, code + 1]))
            log_hazard = np.append(-np.inf, np.logaddexp.accumulate(log_jumps[own]))
            reached = log_hazard[np.searchsorted(baseline.times[own], at, side="right")]
            curves[codes == code] = np.exp(-np.exp(np.minimum(eta[codes == code] + reached, 700)))
        return curves

    def summary(self) -> str:
        """Return a table with a line for each lambda."""
        lines = [f"{'':>4} {'lambda':>11} {'groups':>7} {'nonzero':>8} {'explained':>10} {'kkt':>8}"]
        columns = zip(
            self.lambdas, self.n_active, np.diff(self.coef_sparse.indptr), self.deviance_explained, strict=True
        )
        for row, (lam, groups, nonzero, explained) in enumerate(columns):
            mark = "" if self.converged[row] else "  not converged"
            lines.append(f"{row:4d} {lam:11.4g} {groups:7d} {nonzero:8d} {explained:10.2%} {self.kkt[row]:8.1e}{mark}")
        return as_table([*lines, f"Stopped: {self.stop_reason}."])

    def plot(self, ax: Any = None, *, kind: str = "coef", response: int | None = None) -> Any:
        """Draw the path against lambda, and return the Matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure.
        kind : {"coef", "deviance", "sizes", "kkt"}
            The first 2000 coefficients to enter, with the first ten groups coloured and named, on the scale that
            was penalised; the deviance explained; the numbers of screened and active groups; or the certificate.
        response : int, optional
            With K responses, the one whose coefficients are drawn. By default, all.
        """
        if checks.choice("kind", kind, ("coef", "deviance", "sizes", "kkt")) == "deviance":
            return plots.deviance(ax, self.lambdas, self.n_active, self.deviance_explained)
        if kind == "sizes":
            return plots.sizes(ax, self.lambdas, self.n_active, self.n_screened)
        if kind == "kkt":
            return plots.certificate(ax, self.lambdas, self.kkt, self.converged)
        K, coefs, labels = self.intercept[0].size, self.coef_sparse, self.groups
        if self.feature_names is not None and np.array_equal(labels, np.arange(len(labels))):
            labels = np.asarray(self.feature_names)
        title = "coefficient"
        if self._scales is not None:
            coefs, title = sp.csr_array(coefs.multiply(self._scales.repeat(K))), "standardized coefficient"
        if response is None:
            return plots.coefficients(ax, self.lambdas, self.n_active, coefs, labels.repeat(K), title)
        if checks.integer("response", response) >= K:
            raise ValueError(f"response must be below {K}, the number of responses, but is {response}")
        return plots.coefficients(ax, self.lambdas, self.n_active, coefs[:, response::K], labels, title)

    def save(self, file: archives.File) -> None:
        """Write this path to a file, which `sparsekit.load` reads. Of a user's own family only the name is kept."""
        archives.write(file, "Path", *path_file.fields(self))

    def __repr__(self) -> str:
        if not len(self.lambdas):
            return f"<Path: {type(self.family).__name__}, no lambdas>"
        failed = np.count_nonzero(~self.converged)
        named = "" if self.penalty is None or type(self.penalty) is GroupLasso else f"{type(self.penalty).__name__}, "
        return (
            f"<Path: {type(self.family).__name__}, {named}{len(self.lambdas)} lambdas from {self.lambdas[0]:.3g} to "
            f"{self.lambdas[-1]:.3g}, ending with {self.n_active[-1]} of {len(np.unique(self.groups))} groups; "
            f"{f'{failed} not converged' if failed else 'certified'}, kkt {self.kkt.max():.1e}>"
        )

    def _active_columns(self) -> list[Indices]:
        K = self.coef_sparse.shape[1] // len(self.groups)
        return np.split(self.coef_sparse.indices // K, self.coef_sparse.indptr[1:])[:-1]

    def _link(self, X: Any, lam: ArrayLike | None, offset: ArrayLike | None) -> Floats:
        matrix, (p, *tail) = Operator(as_fitted_design(X, self._layout, self.feature_names)), self._shape
        n, K = matrix.shape[0], tail[0] if tail else 1
        if matrix.shape[1] != p:
            raise ValueError(f"X must have {p} columns, as in the fit, but has {matrix.shape[1]}")
        shift = 0.0 if offset is None else checks.offset(offset, (n, *tail))[:, None]
        coefs, intercept = self.coef_sparse, self.intercept
        if lam is not None:
            blend = interpolation(self, lam)
            coefs, intercept = blend @ coefs, blend @ intercept
        count = len(intercept)
        checks.fits_in_memory(f"predicting {n} rows at {count} lambdas", 16.0 * n * count * K, "pass one lam")
        with suggesting_imputation():
            matrix.check_finite()
        warn_of_row_order(X, offset=offset)
        if offset is None and self._had_offset:
            warn("offset", "the fit had an offset, and this prediction has none: pass these rows' offset, or offset=0")
        return matrix.combine(*coefficient_table(self, coefs)).reshape(n, count, *tail) + intercept + shift


def check_kind(path: Path, kind: str) -> None:
    checks.choice("kind", kind, ("response", "link", "class"))
    if kind == "class" and path.classes is None:
        raise ValueError(f'kind="class" needs a family with classes, but this path has {path.family!r}')


def from_link(path: Path, eta: Floats, kind: str) -> NDArray[Any]:
    if kind == "class" and path.classes is not None:
        return path.classes[eta.argmax(axis=-1) if path.intercept.ndim == 2 else (eta > 0).astype(np.intp)]
    return eta if kind == "link" else path.family.inverse_link(eta)


def interpolation(path: Path, lam: ArrayLike) -> Any:
    """A sparse matrix whose rows interpolate the fitted lambdas at ``lam``."""
    wanted, grid = checks.floats("lam", lam), path.lambdas
    if wanted.ndim > 1:
        raise ValueError(f"lam must be a number or a sequence of them, but has shape {wanted.shape}")
    # Above a first fit with no penalised group, the solution no longer changes.
    high = np.inf if grid[0] >= path._null_above * (1 - 1e-9) else grid[0] * (1 + 1e-9)
    outside = (wanted > high) | (wanted < grid[-1] * (1 - 1e-9))
    checks.reject("lam", wanted, outside, f"lie within the fitted lambdas, {grid[-1]:.6g} to {grid[0]:.6g}")
    place = np.interp(-wanted.ravel(), -grid, np.arange(len(grid)))
    above, share = place.astype(np.intp), place % 1
    entries = (
        np.append(1 - share, share),
        (np.tile(np.arange(len(place)), 2), np.append(above, above + (share > 0))),
    )
    return sp.csr_array(entries, shape=(len(place), len(grid)))


def coefficient_table(path: Path, coefs: Any) -> tuple[Indices, Floats]:
    """The columns that these rows of coefficients use, and a dense row of every lambda and response for each."""
    count, K = coefs.shape[0], path.intercept[0].size
    used, places = np.unique(coefs.indices // K, return_inverse=True)
    table = np.zeros((len(used), count, K))
    table[places, np.arange(count).repeat(np.diff(coefs.indptr)), coefs.indices % K] = coefs.data
    return used.astype(np.intp), table.reshape(len(used), count * K)


def blend(path: Path, share: float, log_jumps: Floats | None = None) -> Path:
    """That share of a path's coefficients, and the rest of its relaxed path's.

    A Cox model's baseline hazard is not linear in them, so its ``log_jumps`` must be found from the data.
    """
    relaxed = path.relaxed
    if relaxed is None or share == 1:
        return path
    if share == 0:
        return relaxed
    return replace(
        path,
        coef_sparse=share * path.coef_sparse + (1 - share) * relaxed.coef_sparse,
        intercept=share * path.intercept + (1 - share) * relaxed.intercept,
        kkt=np.maximum(path.kkt, relaxed.kkt),
        converged=path.converged & relaxed.converged,
        deviance_explained=np.full(len(path.lambdas), np.nan),
        multipliers=None,
        penalty=None,
        relaxed=None,
        _baseline=None if path._baseline is None or log_jumps is None else path._baseline._replace(log_jumps=log_jumps),
    )


def log_jumps(path: Path) -> Floats | None:
    return None if path._baseline is None else path._baseline.log_jumps


def read_path(archive: archives.Archive) -> Path:
    shared = path_file.read(archive)
    refits = path_file.read_relaxed(archive, shared)
    return Path(**shared, relaxed=None if refits is None else Path(**shared | refits))


def frame_layout(path: Path) -> Layout | None:
    return path._layout


def _stratum_codes(fitted: NDArray[Any] | None, strata: ArrayLike | None, n: int) -> Indices:
    if (fitted is None) != (strata is None):
        raise ValueError(
            f"strata must {'not ' if fitted is None else ''}be given: the fit had {'no ' * (fitted is None)}strata"
        )
    if fitted is None:
        return np.zeros(n, np.intp)
    labels, codes = encode_labels("strata", strata)
    if len(codes) != n:
        raise ValueError(f"strata must have shape ({n},), but has shape {codes.shape}")
    known = {label: code for code, label in enumerate(fitted.tolist())}
    translated = np.array([known.get(label, -1) for label in labels.tolist()], np.intp)[codes]
    checks.reject("strata", labels[codes], translated < 0, "be among those of the fit")
    return translated
