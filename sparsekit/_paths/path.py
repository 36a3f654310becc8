"""A fitted regularisation path."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.groups import Groups
from .._core.types import Floats, Indices, Mask
from .._design import Layout, effects
from ..families import Family
from ..families._cox import Baseline
from ..penalties import GroupLasso
from ..penalties._base import Penalty
from . import display, path_file, plots, prediction
from .certificate.support import refitted_coefficients
from .certificate.verify import Claim, verify
from .criteria.record import BLENDED, NOT_KEPT, Criteria
from .display import as_table as as_table
from .prediction import check_kind as check_kind
from .prediction import coefficient_table as coefficient_table
from .prediction import from_link as from_link
from .prediction import interpolation as interpolation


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
    _criteria: Criteria = NOT_KEPT
    _has_intercept: bool | None = None  # None if an earlier release saved the path
    _from_gram: bool = False
    _support: Any = None  # of a relaxed path: a sparse mask of the coefficients that each refit was free to move

    def __post_init__(self) -> None:
        if self.relaxed is not None and self.relaxed.family is not self.family:
            self.relaxed = replace(self.relaxed, family=self.family)
        if self._support is None and self.stop_reason.startswith(path_file.REFITTED):
            self._support = self.coef_sparse != 0  # the best guess, unless the path that it relaxes is known
        if self.relaxed is not None and self.penalty is not None and self.l1_ratio is not None:
            self.relaxed._support = refitted_coefficients(self.coef_sparse, self._groups(), self.penalty, self.l1_ratio)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_support" not in state:  # an earlier release pickled it
            self.__post_init__()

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

    @property
    def df(self) -> Floats:
        """The degrees of freedom at each lambda, with the intercept: the trace of ``(H + P)^-1 H``.

        H and P are the Hessians of the loss and the penalty, in the directions that leave zero coefficients at zero and
        binding constraints binding (Vaiter and others). For the lasso it is the size of the support. It is worked out
        when it is first read or saved. Where it cannot be known it is NaN, and a warning says why.
        """
        return self._criteria.read("df", len(self.lambdas))

    @property
    def aic(self) -> Floats:
        """``-2 log L + 2 k`` at each lambda, where k is `df`, plus 1 if the family's dispersion is estimated.

        A weight counts its row that many times. For a loss that is not a likelihood it is NaN, with a warning.
        """
        return self._criteria.read("aic", len(self.lambdas))

    @property
    def bic(self) -> Floats:
        """`aic` with ``log(n)`` in place of its second 2. n is the sum of the weights; for Cox, of the events'."""
        return self._criteria.read("bic", len(self.lambdas))

    def table(self, lam: float) -> dict[str, NDArray[Any]]:
        """Return the coefficients that are not zero at ``lam``, as columns for any data frame.

        Returns
        -------
        dict of ndarray
            "feature" has each column's name, or its number; "group" its group's label; and "coef" the coefficient. With
            several responses, "response" has the class or the response's number. The intercept is not listed.
        """
        return display.coefficients(self, interpolation(self, checks.number("lam", lam)) @ self.coef_sparse)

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
        eta = prediction.link(self, X, lam, offset)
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
        return prediction.survival(self, X, times, lam, strata, offset)

    def verify(
        self,
        X: Any,
        y: Any,
        *,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        constraints: Any = None,
    ) -> Floats:
        """Recompute the certificate from the coefficients and the data, without the solver.

        The gradient of the loss is found afresh at each fit, and compared with what the penalty and the constraints
        can balance. The path supplies the family, the groups, the penalty and the kind of scaling.

        Parameters
        ----------
        X, y, weights, offset, constraints
            As they were given to `grpnet`. For a path from `grpnet_gram`, X and y are ``gram`` and ``xty``.

        Returns
        -------
        ndarray of shape (L,)
            The largest violation of the optimality conditions at each lambda, on the scale of ``kkt``. It is large
            if the coefficients are not optimal for this data.
        """
        if self.penalty is None or self.l1_ratio is None or self.standardize is None:
            raise ValueError(
                "this path does not record its objective, so it cannot be verified: it is from a file of the first "
                "release, which you can fit again, or it blends a path with its relaxed path, which you can verify"
            )
        claim = Claim(
            family=self.family,
            classes=self.classes,
            feature_names=self.feature_names,
            layout=self._layout,
            groups=self._groups(),
            penalty=self.penalty,
            l1_ratio=self.l1_ratio,
            standardize=self.standardize,
            has_intercept=bool(self.intercept.any()) if self._has_intercept is None else self._has_intercept,
            from_gram=self._from_gram,
            lambdas=self.lambdas,
            coef_sparse=self.coef_sparse,
            intercept=self.intercept,
            support=self._support,
        )
        violations = verify(claim, X, y, weights, offset, constraints)
        if "coef" in vars(self):  # the caller holds a dense copy, which is judged too if it has been changed
            dense = sp.csr_array(self.coef.reshape(self.coef_sparse.shape))
            if (dense != self.coef_sparse).nnz:
                changed = verify(claim._replace(coef_sparse=dense), X, y, weights, offset, constraints)
                violations = np.maximum(violations, changed)
        return violations

    def summary(self) -> str:
        """Return a table with a line for each lambda."""
        return display.path_text(self)

    def plot(self, ax: Any = None, *, kind: str = "coef", response: int | None = None, lam: float | None = None) -> Any:
        """Draw the path against lambda, and return the Matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure. For "effects", a sequence with one for each term in the model.
        kind : {"coef", "deviance", "sizes", "kkt", "effects"}
            The first 2000 coefficients to enter, with the first ten groups coloured and named, on the scale that
            was penalised; the deviance explained; the numbers of screened and active groups; or the certificate.
            "effects" draws what each term in the model adds to the linear predictor, a curve for a spline and a
            point for each level of a factor, and returns an array of axes.
        response : int, optional
            With K responses, the one whose coefficients are drawn. By default, all.
        lam : float, optional
            Where the effects are drawn. By default, at the smallest lambda.
        """
        K = self.intercept[0].size
        if response is not None and checks.integer("response", response) >= K:
            raise ValueError(f"response must be below {K}, the number of responses, but is {response}")
        if checks.choice("kind", kind, ("coef", "deviance", "sizes", "kkt", "effects")) == "effects":
            coef = self.coef_at(self.lambdas[-1] if lam is None else lam)[0].reshape(-1, K)
            shown = slice(None) if response is None else [response]
            responses = np.arange(K) if self.classes is None else self.classes
            return effects.draw(ax, self._layout, self.groups, self.feature_names, coef[:, shown], responses[:K][shown])
        if lam is not None:
            raise ValueError(f'lam is only for kind="effects", but kind is {kind!r}')
        if kind == "deviance":
            return plots.deviance(ax, self.lambdas, self.n_active, self.deviance_explained)
        if kind == "sizes":
            return plots.sizes(ax, self.lambdas, self.n_active, self.n_screened)
        if kind == "kkt":
            return plots.certificate(ax, self.lambdas, self.kkt, self.converged)
        coefs, labels = self.coef_sparse, display.column_labels(self)
        title = "coefficient"
        if self._scales is not None:
            coefs, title = sp.csr_array(coefs.multiply(self._scales.repeat(K))), "standardized coefficient"
        if response is None:
            return plots.coefficients(ax, self.lambdas, self.n_active, coefs, labels.repeat(K), title)
        return plots.coefficients(ax, self.lambdas, self.n_active, coefs[:, response::K], labels, title)

    def save(self, file: archives.File) -> None:
        """Write this path to a file, which `sparsekit.load` reads.

        Of a user's own family only the name is kept. A formula may use only the functions that the manual lists.
        """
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

    def _repr_html_(self) -> str:
        return display.path_html(self)

    def _groups(self) -> Groups:
        return Groups(self.groups, self.group_weights, len(self.groups), prod(self._shape[1:]), self.family.grouped)

    def _active_columns(self) -> list[Indices]:
        K = self.coef_sparse.shape[1] // len(self.groups)
        return np.split(self.coef_sparse.indices // K, self.coef_sparse.indptr[1:])[:-1]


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
        _criteria=BLENDED,
        _baseline=None if path._baseline is None or log_jumps is None else path._baseline._replace(log_jumps=log_jumps),
    )


def log_jumps(path: Path) -> Floats | None:
    return None if path._baseline is None else path._baseline.log_jumps


def read_path(archive: archives.Archive) -> Path:
    shared = path_file.read(archive)
    refits = path_file.read_relaxed(archive, shared)
    return Path(**shared, relaxed=None if refits is None else Path(**shared | refits))


def without_criteria(path: Path) -> Path:
    """For a path that is a step to some other model, and should not hold on to its design."""
    relaxed = None if path.relaxed is None else without_criteria(path.relaxed)
    return replace(path, relaxed=relaxed, _criteria=Criteria({}, "it is not kept for this kind of model"))


def frame_layout(path: Path) -> Layout | None:
    return path._layout
