"""The result of constrained least squares."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from .._core.errors import ConvergenceWarning, warn
from .._core.types import Floats
from .problem import ColumnFits


@dataclass(frozen=True, eq=False)
class LeastSquaresFit:
    """The result of `nnls`, `bvls` or `simplex_lstsq`. It unpacks as ``x, rnorm``, like SciPy's ``nnls``.

    Attributes
    ----------
    x : ndarray of shape (p,), or (p, k) for k right-hand sides
        The solution. An entry on a bound equals it exactly.
    rnorm : float, or ndarray of shape (k,)
        ``||A x - b||``, weighted if there are weights. NaN for a Gram form that was not given ``btb``.
    kkt : float
        The largest violation of the optimality conditions over all right-hand sides, with b and each column of A
        scaled to norm 1.
    converged : bool
        Whether ``kkt <= tol``.
    """

    x: Floats
    rnorm: Any
    kkt: float
    converged: bool

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.rnorm))

    def __getitem__(self, index: int) -> Any:
        return (self.x, self.rnorm)[index]


def finish(fits: ColumnFits, shape: tuple[int, ...], tol: float) -> LeastSquaresFit:
    """Return the public result, with an x of the given shape. Warn if it is not certified."""
    kkt = float(fits.kkt.max(initial=0))
    converged = kkt <= tol
    if not converged:
        warn(
            "least squares",
            f"least squares stopped with a KKT violation of {kkt:.2g}, above tol = {tol:g}: "
            "raise max_iter, or raise tol if the columns are nearly dependent",
            ConvergenceWarning,
        )
    rnorm = fits.rnorm if len(shape) == 2 else float(fits.rnorm[0])
    return LeastSquaresFit(fits.x.reshape(shape), rnorm, kkt, converged)
