"""The result of a convex regression."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from .._core import archives, checks
from .._core.types import Floats
from . import envelope
from .plot import plot_fit
from .problem import row_dots
from .specification import SIGNS, as_points, column_names, distinct_rows

_ARRAYS = ("X", "y", "values", "slopes", "multipliers", "rho", "lipschitz", "history", "feature_names")
_SCALARS = {"shape": str, "method": str, "objective": float, "gap": float, "converged": bool, "n_iter": int}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConvexFit:
    """A convex or concave function, given by a plane at each row of X. Made by `convex_regression`.

    Attributes
    ----------
    values : ndarray of shape (n,)
        The function at each row.
    slopes : ndarray of shape (n, d)
        A subgradient at each row, or a supergradient if the function is concave.
    multipliers : scipy.sparse.csr_array of shape (n, n)
        Entry (i, j) belongs to the constraint between plane i and point j. None is negative.
    objective : float
        The objective at ``values`` and ``slopes``.
    gap : float
        (primal - dual) / primal, or the relative KKT residual where no finite dual bound exists.
    converged : bool
        Whether ``gap <= tol``.
    shape : {"convex", "concave"}
    rho : ndarray of shape (d,)
        The penalty on each column's slopes.
    lipschitz : ndarray of shape (n,) or None
        The bound on the norm of each row's slope.
    method : str
        The method that ran.
    n_iter : int
        The number of iterations, each of which ends in a certificate.
    history : ndarray of shape (n_iter + 1, 3)
        Seconds, gap and dual bound at the start and after each iteration.
    X, y : ndarray
        Copies of the data.
    feature_names : ndarray or None
        The column names, if X was a data frame.
    """

    X: Floats
    y: Floats
    values: Floats
    slopes: Floats
    multipliers: sp.csr_array
    objective: float
    gap: float
    converged: bool
    shape: str
    rho: Floats
    lipschitz: Floats | None
    method: str
    n_iter: int
    history: Floats
    feature_names: NDArray[Any] | None

    @cached_property
    def _planes(self) -> tuple[Floats, Floats, Floats]:
        """Return an origin among the data, and the distinct slopes and intercepts of the convex one of f and -f."""
        origin = np.median(self.X, axis=0)
        sign = SIGNS[self.shape]
        rows, _ = distinct_rows(self.slopes)
        slopes = sign * self.slopes[rows]
        return origin, slopes, sign * self.values[rows] - row_dots(self.X[rows] - origin, slopes)

    def predict(self, X: ArrayLike, smooth: float = 0.0) -> Floats:
        """Evaluate the function: the maximum of the planes, or their minimum if it is concave.

        Parameters
        ----------
        X : array-like of shape (m, d)
            A vector will do if d is 1.
        smooth : float, default 0
            If positive, evaluate the Moreau envelope ``min_z f(z) + ||z - x||^2 / (2 * smooth)`` instead. It is
            differentiable, has the shape of f, and is below f by at most ``smooth * ||slope||^2 / 2``. For a concave
            f, it is minus the envelope of -f.

        Returns
        -------
        ndarray of shape (m,)
        """
        smooth = checks.number("smooth", smooth)
        names = column_names(X)
        if names is not None and self.feature_names is not None and not np.array_equal(names, self.feature_names):
            raise ValueError(f"X must have the columns {self.feature_names.tolist()}, but has {names.tolist()}")
        origin, slopes, intercepts = self._planes
        queries = as_points(X, len(origin)) - origin
        if smooth:
            return SIGNS[self.shape] * envelope.moreau(queries, slopes, intercepts, smooth)
        return SIGNS[self.shape] * envelope.maximum(queries, slopes, intercepts)

    def plot(self, ax: Any = None, *, smooth: float = 0.0) -> Any:
        """Draw the data with the fitted curve, for one column, or with the fit's contours, for two.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. Three-dimensional axes get a surface instead of contours.
        smooth : float, default 0
            As in `predict`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plot_fit(self.X, self.y, lambda grid: self.predict(grid, smooth), self.feature_names, ax)

    def save(self, file: archives.File) -> None:
        """Write the fit, with its data, to a file that `sparsekit.load` reads."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        scalars = {name: getattr(self, name) for name in _SCALARS}
        archives.write(file, "ConvexFit", arrays, scalars)

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<ConvexFit: {self.shape}, {self.X.shape[0]} x {self.X.shape[1]}, gap {self.gap:.1e}{state}>"


def read_convex_fit(archive: archives.Archive) -> ConvexFit:
    """Return the fit that `ConvexFit.save` wrote, with the shapes of its arrays checked."""
    X = archive.floats("X", (None, None))
    n, d = X.shape
    scalars: dict[str, Any] = {name: archive.value(name, kind) for name, kind in _SCALARS.items()}
    if not X.size or scalars["shape"] not in SIGNS:
        raise archive.error("it holds no convex or concave fit")
    return ConvexFit(
        X=X,
        y=archive.floats("y", (n,)),
        values=archive.floats("values", (n,)),
        slopes=archive.floats("slopes", (n, d)),
        multipliers=archive.sparse("multipliers", (n, n)),
        rho=archive.floats("rho", (d,)),
        lipschitz=archive.floats("lipschitz", (n,), finite=False) if "lipschitz" in archive else None,
        history=archive.floats("history", (None, 3), finite=False),
        feature_names=archive.array("feature_names", "U", (d,)) if "feature_names" in archive else None,
        **scalars,
    )
