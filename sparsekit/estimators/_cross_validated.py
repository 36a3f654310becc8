"""The estimators that choose their lambda by cross-validation."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from .._core import checks
from .._inputs import Options
from .._paths import Fit
from .._selection import CrossValidation, cross_validate, held_out_losses, split_rows
from ..families import Family
from ._fitting import as_seed
from ._linear import FinalFit, LinearEstimator


class CrossValidated(LinearEstimator):
    """Chooses ``alpha``, and ``l1_ratio`` among several, by `cv_grpnet`."""

    alphas: Any
    cv: Any
    cv_tol: float
    measure: str
    rule: str
    n_jobs: int | None
    random_state: Any

    def fit(
        self, X: Any, y: Any, sample_weight: ArrayLike | None = None, offset: ArrayLike | None = None, **params: Any
    ) -> Self:
        """Choose ``alpha`` and fit the model. With metadata routing on, ``params`` go to the splitter ``cv``."""
        if params and not get_config()["enable_metadata_routing"]:
            raise ValueError(
                f"fit takes {min(params)!r} only for cv, after sklearn.set_config(enable_metadata_routing=True)"
            )
        split_arguments = process_routing(self, "fit", **params)["splitter"]["split"] if params else {}
        return self._fit(X, y, sample_weight, offset, split_arguments)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return scikit-learn's description of what this estimator and its splitter take."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        splitter = self.cv if hasattr(self.cv, "split") else None
        return router.add(splitter=splitter, method_mapping=MethodMapping().add(caller="fit", callee="split"))

    def _choose(self, X: Any, y: Any, family: Family, options: Options, split_arguments: dict[str, Any]) -> FinalFit:
        checks.choice("rule", self.rule, ("best", "1se"))
        ratios = [checks.number("l1_ratio", ratio, 0, 1) for ratio in np.ravel(self.l1_ratio).tolist()]
        if not ratios:
            raise ValueError("l1_ratio must not be empty")
        options.settings.checked()  # the final fit's errors come before the long search
        results = self._search(X, y, family, options, ratios, split_arguments)
        best = int(np.argmin([held_out_losses(result).min() for result in results]))
        self.cv_ = results[best]
        self.l1_ratio_ = ratios[best]
        self.alphas_ = self.cv_.lambdas
        self.alpha_ = float(self.alphas_[self.cv_.best_index if self.rule == "best" else self.cv_.index_1se])
        self.relax_ = self.cv_.best_relax
        settings = replace(options.settings, lambdas=self.alpha_, warm_start=self.cv_.path)
        final = replace(_with_l1_ratio(options, self.l1_ratio_), settings=settings)
        return FinalFit(results[0].path.family, final, self.relax_)

    def _search(
        self, X: Any, y: Any, family: Family, options: Options, ratios: list[float], split_arguments: dict[str, Any]
    ) -> list[CrossValidation]:
        """Cross-validate each ``l1_ratio`` on the same folds."""
        settings = replace(options.settings, tol=checks.number("cv_tol", self.cv_tol, strict=True))
        if isinstance(self.alphas, int | np.integer):
            settings = replace(settings, n_lambdas=checks.integer("alphas", self.alphas, 1))
        else:
            settings = replace(settings, lambdas=self.alphas)
        folds = self._folds(X, y, split_arguments)
        seed = as_seed(self.random_state)
        results = []
        for ratio in ratios:
            result = cross_validate(
                X,
                y,
                family,
                replace(_with_l1_ratio(options, ratio), settings=settings),
                folds=folds,
                measure=self.measure,
                seed=seed,
                n_jobs=self.n_jobs,
                keep_predictions=False,
                parameter_name="alpha",
            )
            results.append(result)
            family = result.path.family  # an "auto" in it is chosen only once
        return results

    def _warn_if_empty(self, fit: Fit) -> None:
        """Say nothing, since an empty model that cross-validation chose is an answer."""

    def _folds(self, X: Any, y: Any, split_arguments: dict[str, Any]) -> Any:
        """Return ``cv`` in a form that gives the same folds each time it is used."""
        n = X.shape[0]
        folds = 5 if self.cv is None else self.cv
        checks.not_a_name("cv", folds)
        if isinstance(folds, int | np.integer):
            if checks.integer("cv", folds, 2) > n:
                raise ValueError(f"cv must be at most n_samples={n}, but is {folds}")
        elif hasattr(folds, "split"):
            try:
                folds = split_rows(folds, X, n, y, **split_arguments)
            except ValueError as error:
                advice = "if it needs more than X and y, pass the result of its split method, or use metadata routing"
                raise ValueError(f"cv={folds!r} could not split the rows ({error}); {advice}") from error
        elif hasattr(folds, "__next__"):
            folds = list(folds)
        return folds


def _with_l1_ratio(options: Options, l1_ratio: float) -> Options:
    return replace(options, specification=replace(options.specification, l1_ratio=l1_ratio))
