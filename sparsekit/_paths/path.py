"""A fitted regularisation path."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.types import Floats, Indices
from .._design import Layout
from .._inputs import shape_of
from . import display, path_file, plots, prediction
from .certificate.support import refitted_coefficients
from .certificate.verify import verify
from .criteria.record import BLENDED, Criteria
from .fields import PathFields, count_active


@dataclass(eq=False, repr=False, kw_only=True)
class Path(PathFields):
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

    relaxed: "Path | None" = None

    def __post_init__(self) -> None:
        if self.relaxed is None:
            return
        if self.relaxed.family is not self.family:
            self.relaxed = replace(self.relaxed, family=self.family)
        if self.relaxed._support is None:
            self.relaxed._support = refitted_coefficients(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_support" not in state:  # an earlier release pickled it
            self._support = path_file.guessed_support(self.stop_reason, self.coef_sparse)
            if self.relaxed is not None:
                self.relaxed._support = refitted_coefficients(self)

    @cached_property
    def coef(self) -> Floats:
        """The coefficients as a dense array of shape (L, p) or (L, p, K), built on first use."""
        count, width = self.coef_sparse.shape
        checks.fits_in_memory(f"coef, a dense {count} x {width} array,", 8.0 * count * width, "use coef_sparse")
        return self.coef_sparse.toarray().reshape(count, *shape_of(self))

    @property
    def n_active(self) -> Indices:
        """The number of groups that are not zero, at each lambda."""
        return count_active(self)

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
        shares = prediction.interpolation(self, checks.number("lam", lam))
        return display.coefficients(self, shares @ self.coef_sparse)

    def active_groups(self, lam: float) -> NDArray[Any]:
        """Return the sorted labels of the groups that are not zero at ``lam``."""
        coef, _ = self.coef_at(lam)
        return np.unique(self.groups[coef.reshape(len(coef), -1).any(axis=1)])

    def coef_at(self, lam: float) -> tuple[Floats, Floats]:
        """Return the coefficients and the intercept at one lambda, interpolated linearly between fitted ones."""
        return prediction.coef_at(self, lam)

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
        prediction.check_kind(self, kind)
        return prediction.finish(self, prediction.link(self, X, lam, offset), lam, kind)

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
        violations = verify(self, X, y, weights, offset, constraints)
        if "coef" in vars(self):  # the caller holds a dense copy, which is judged too if it has been changed
            dense = sp.csr_array(self.coef.reshape(self.coef_sparse.shape))
            if (dense != self.coef_sparse).nnz:
                changed = verify(replace(self, coef_sparse=dense), X, y, weights, offset, constraints)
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
        return plots.draw_path(self, ax, kind, response, lam)

    def save(self, file: archives.File) -> None:
        """Write this path to a file, which `sparsekit.load` reads.

        Of a user's own family only the name is kept. A formula may use only the functions that the manual lists.
        """
        archives.write(file, "Path", *saved_fields(self))

    def __repr__(self) -> str:
        return f"<{display.path_title(self)}>"

    def _repr_html_(self) -> str:
        return display.path_html(self)


def blend(path: Path, share: float, log_jumps: Floats | None = None) -> Path:
    """Return that share of a path's coefficients, plus the rest of its relaxed path's.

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
    """Return the logarithms of the jumps in a Cox path's baseline hazard, or None for any other path."""
    return None if path._baseline is None else path._baseline.log_jumps


def saved_fields(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays and the metadata that a file keeps of a path."""
    return path_file.fields(path, path.relaxed)


def read_path(archive: archives.Archive) -> Path:
    """Return the path in a file, with its relaxed path if it has one."""
    own = path_file.read(archive)
    refits = path_file.read_relaxed(archive, own)
    return Path(**own, relaxed=None if refits is None else Path(**own | refits))


def without_criteria(path: Path) -> Path:
    """Return a copy that does not hold on to its design, for a path that is a step to some other model."""
    relaxed = None if path.relaxed is None else without_criteria(path.relaxed)
    return replace(path, relaxed=relaxed, _criteria=Criteria({}, "it is not kept for this kind of model"))


def frame_layout(path: Path) -> Layout | None:
    """Return what a path remembers of the table that it was fitted to, or None if X was a plain matrix."""
    return path._layout
