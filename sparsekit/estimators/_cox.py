"""The Cox model with a group elastic net penalty."""

from typing import Any

from numpy.typing import ArrayLike

from .._core.types import Floats
from .._selection import survival_pairs
from ..families import Cox, Family
from ._linear import DEFAULT_TOL, LinearEstimator


class GroupCox(LinearEstimator):
    """Proportional hazards with a group elastic net penalty.

    With ``r = l1_ratio``, and the log partial likelihood divided by the sum of the sample weights::

        minimise  -log partial likelihood + alpha * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    y is a `sparsekit.Surv`, or a structured array of an event indicator and a time.

    Parameters
    ----------
    alpha : float
        The strength of the penalty.
    ties : {"efron", "breslow"}
    formula, groups, penalty, l1_ratio, constraints, standardize, missing, unseen, relax
        As in `GroupElasticNet`.
    tol, max_iter, warm_start, n_threads
        As in `GroupElasticNet`.

    Attributes
    ----------
    coef_ : ndarray of shape (p,)
    kkt_, n_iter_, path_, n_features_in_, feature_names_in_
        As in `GroupElasticNet`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        ties: str = "efron",
        formula: str | None = None,
        groups: Any = None,
        penalty: Any = None,
        l1_ratio: float = 1.0,
        constraints: Any = None,
        standardize: bool | str | None = None,
        missing: str = "error",
        unseen: str = "error",
        relax: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int = 10_000,
        warm_start: bool = False,
        n_threads: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.ties = ties
        self.formula = formula
        self.groups = groups
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.relax = relax
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_threads = n_threads

    def _read_y(self, y: Any, sample_weight: Any, n: int) -> tuple[Any, Family, Floats]:
        self._require_y(y)
        return y, Cox(self.ties), self._check_weights(sample_weight, n)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the log of the relative risk, which is higher where the event is expected sooner."""
        return self._predict(X, "link", offset)

    def predict_survival(
        self, X: Any, times: ArrayLike, *, strata: ArrayLike | None = None, offset: ArrayLike | None = None
    ) -> Floats:
        """Return each row's probability of surviving beyond each time, with shape (n, len(times))."""
        X = self._check_X(X, reset=False)
        return self.path_.survival(X, times, self._lambda, strata=strata, offset=offset)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None) -> float:
        """Return Harrell's concordance of the predicted risks, comparing rows within strata."""
        risks = self._predict_to_score(X, y, sample_weight, offset)
        outcomes = Cox().check(y)
        if len(outcomes) != len(risks):
            raise ValueError(f"y must have one row for each of the {len(risks)} rows of X, but has {len(outcomes)}")
        pairs = survival_pairs(outcomes, self._check_weights(sample_weight, len(risks)))
        if not pairs.exist():
            raise ValueError("y has no event at which another row was at risk, so there is no concordance")
        return pairs.share_in_order(risks)
