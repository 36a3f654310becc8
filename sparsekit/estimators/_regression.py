"""Group elastic net regression."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

from .._core.types import Floats
from ..families import Family, MultiGaussian
from ..families._internal import BY_NAME, as_family, is_built_in, traits_of
from ._cross_validated import CrossValidated
from ._linear import DEFAULT_TOL, LinearEstimator


class _Regressor(RegressorMixin, LinearEstimator):
    family: str | Family

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        is_known = isinstance(self.family, Family) or (isinstance(self.family, str) and self.family in BY_NAME)
        if is_known:  # or else `fit` will say what is wrong
            family = as_family(self.family)
            # A user's own family may take any y.
            tags.target_tags.multi_output = traits_of(family).is_least_squares or not is_built_in(family)
            tags.target_tags.positive_only = traits_of(family).needs_nonnegative_y
        return tags

    def _read_y(self, y: Any, sample_weight: Any, n: int) -> tuple[Any, Family, Floats]:
        target = self._check_numbers(y)
        family = as_family(self.family)
        traits = traits_of(family)
        if traits.is_survival:
            raise ValueError(f"family must not be {family!r}: use GroupCox")
        if traits.sums_to_zero:
            raise ValueError(f"family must not be {family!r}: use GroupLogisticRegression")
        if target.ndim == 2 and traits.is_least_squares and not traits.is_multi_response and is_built_in(family):
            family = MultiGaussian()
        return target, family, self._check_weights(sample_weight, n)

    def predict(self, X: Any, offset: ArrayLike | None = None) -> Floats:
        """Return the predicted mean of y."""
        return self._predict(X, "response", offset)

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None) -> float:
        """Return the R² of the predicted mean, whatever the family.

        A few large values decide R² for counts and amounts. To compare such models by their own loss, give a search
        ``scoring="neg_mean_poisson_deviance"``, ``"neg_mean_gamma_deviance"`` or a scorer of ``d2_tweedie_score``.
        """
        return float(r2_score(y, self._predict_to_score(X, y, sample_weight, offset), sample_weight=sample_weight))


class GroupElasticNet(_Regressor):
    """A generalised linear model with a group elastic net penalty.

    With ``r = l1_ratio`` and sample weights rescaled to sum to 1::

        minimise  sum_i w_i loss(y_i, x_i b + b0) + alpha * sum_g omega_g (r ||b_g|| + (1 - r) / 2 ||b_g||^2)

    y has shape (n,), or (n, K) for least squares. Without groups, the Gaussian model of one response is scikit-learn's
    ``ElasticNet`` at the same ``alpha`` and ``l1_ratio``. With K responses it is not: a column enters for all at once.

    Parameters
    ----------
    alpha : float
        The strength of the penalty, which `sparsekit.grpnet` calls lambda.
    family : str or Family
        "gaussian", "huber", "poisson", "negative-binomial", "gamma", "tweedie", "binomial" or "probit" (for
        proportions), or an object from `sparsekit.families`.
    formula, groups, penalty, l1_ratio, constraints, standardize, missing, unseen, tol, max_iter, n_threads
        As in `sparsekit.grpnet`.
    fit_intercept : bool
    relax : bool
        Refit the nonzero coefficients without the penalty.
    warm_start : bool
        Start from the solution of the last call to `fit`.

    Attributes
    ----------
    coef_ : ndarray of shape (p,) or (K, p)
        A factor of a data frame has a coefficient for each level; ``path_.feature_names`` names them.
    intercept_ : float or ndarray of shape (K,)
    kkt_ : float
        The certificate.
    n_iter_ : int
    path_ : Path
    n_features_in_, feature_names_in_
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        family: str | Family = "gaussian",
        formula: str | None = None,
        groups: Any = None,
        penalty: Any = None,
        l1_ratio: float = 1.0,
        constraints: Any = None,
        fit_intercept: bool = True,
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
        self.family = family
        self.formula = formula
        self.groups = groups
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.relax = relax
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.n_threads = n_threads


class GroupElasticNetCV(CrossValidated, _Regressor):
    """`GroupElasticNet` with ``alpha`` chosen by cross-validation along a path.

    Parameters
    ----------
    alphas : int or array_like
        The length of an automatic grid, or the grid.
    min_ratio : float or "auto", optional
        The smallest alpha of an automatic grid over the largest. By default the grid goes on until the held-out curve
        turns or levels off.
    cv, measure, n_jobs, random_state
        As ``folds``, ``measure``, ``n_jobs`` and ``seed`` in `sparsekit.cv_grpnet`.
    cv_tol : float
        The tolerance of the paths that are compared; ``tol`` is that of the final fit.
    rule : {"best", "1se"}
        Choose the alpha with the best score, or the largest within one standard error of that.
    l1_ratio : float or sequence of float
        Of several, the one that reaches the best score is chosen.
    max_active : int, optional
        An automatic grid stops before more than this many penalised groups are active.
    relax : bool
        Also choose a blend of the penalised fit and its unpenalised refit.
    family, formula, groups, penalty, constraints, fit_intercept, standardize, missing, unseen, tol, max_iter, n_threads
        As in `GroupElasticNet`.

    Attributes
    ----------
    alpha_, l1_ratio_ : float
    relax_ : float
        The penalised fit's share of the model; 1 without ``relax``.
    alphas_ : ndarray
    cv_ : CrossValidation
    coef_, intercept_, kkt_, n_iter_, path_, n_features_in_, feature_names_in_
        As in `GroupElasticNet`.
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 100,
        min_ratio: float | str | None = None,
        max_active: int | None = None,
        cv: Any = 5,
        cv_tol: float = 1e-4,
        measure: str = "deviance",
        rule: str = "best",
        family: str | Family = "gaussian",
        formula: str | None = None,
        groups: Any = None,
        penalty: Any = None,
        l1_ratio: ArrayLike = 1.0,
        constraints: Any = None,
        fit_intercept: bool = True,
        standardize: bool | str | None = None,
        missing: str = "error",
        unseen: str = "error",
        relax: bool = False,
        tol: float = DEFAULT_TOL,
        max_iter: int = 10_000,
        n_threads: int | None = None,
        n_jobs: int | None = None,
        random_state: Any = 0,
    ) -> None:
        self.alphas = alphas
        self.min_ratio = min_ratio
        self.max_active = max_active
        self.cv = cv
        self.cv_tol = cv_tol
        self.measure = measure
        self.rule = rule
        self.family = family
        self.formula = formula
        self.groups = groups
        self.penalty = penalty
        self.l1_ratio = l1_ratio
        self.constraints = constraints
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.missing = missing
        self.unseen = unseen
        self.relax = relax
        self.tol = tol
        self.max_iter = max_iter
        self.n_threads = n_threads
        self.n_jobs = n_jobs
        self.random_state = random_state
