"""Choosing the weight decay on validation rows, in one walk down the grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._core.display.progress import Progress
from .._core.types import Floats
from .._paths.fit import Fit
from .._paths.stop import Stop
from .curve import Curve, Validation
from .descent import Neurons
from .result import ConvexReLUFit
from .train import Recipe
from .trainer import ROUGH_LAMBDAS, ROUGH_TOL, Trainer

_ROWS_PER_TRIMMED = 500


class Split(NamedTuple):
    """Rows to fit, and validation rows ``X``, whose ``losses`` follow from a linear predictor."""

    trainer: Trainer
    X: Floats
    losses: Callable[[Floats], Floats]
    weights: Floats

    def score(self, link: Floats) -> tuple[float, float]:
        """The mean loss, and that without the worst few rows."""
        terms = np.sort(self.losses(link) * self.weights) / self.weights.sum()
        return float(terms.sum()), float(terms[: len(terms) - len(terms) // _ROWS_PER_TRIMMED].sum())


@dataclass
class Choice:
    """With learned gates the curve is the mean over the splits. Other gates use only the first."""

    splits: list[Split]
    recipe: Recipe
    count: int
    min_ratio: float | None
    progress: Progress

    def __post_init__(self) -> None:
        self.trainer, self.X, self.score = self.splits[0].trainer, self.splits[0].X, self.splits[0].score

    def path(self) -> ConvexReLUFit:
        """A certified network at each decay of the curve."""
        if not self.recipe.is_learned:
            return self._convex_path()
        curve, networks = self._learned_curve()
        gates = self.trainer.gates_of(networks[: curve.best + 1])
        lambdas = curve.result().lambdas
        self.progress.update(0.95, f"certifying {len(lambdas)} networks")
        fit = self.trainer.fit(gates, lambdas=lambdas)
        losses = np.array([self.score(fit.predict(self.X, lam, kind="link"))[0] for lam in lambdas])
        return replace(fit, validation=Validation(lambdas, losses, fit.widths))

    def refit(self, whole: Trainer) -> ConvexReLUFit:
        """The certified network on all the rows, at the best decay."""
        if not self.recipe.is_learned:
            validation = self._convex_path().validation
            assert validation is not None
            fit = self.recipe.fit(whole, validation.lambdas[[np.argmin(validation.loss)]])
            return replace(fit, validation=validation)
        curve, networks = self._learned_curve()
        decay, neurons = curve.lambdas[curve.best], networks[curve.best]
        self.progress.update(0.95, f"certifying {len(neurons.signs)} neurons at decay {decay:.3g}")
        weights = whole.scaling.absorb(*self.trainer.scaling.restore(neurons.weights))
        return replace(whole.certify(decay, neurons._replace(weights=weights)), validation=curve.result())

    def _learned_curve(self) -> tuple[Curve, list[Neurons]]:
        """The curve, and the first split's network at each of its decays."""
        curve, networks = Curve(self.count, self.min_ratio, self.progress), []
        learner, shape = self.trainer.learner, self.trainer.response.eta_shape[1:]
        inputs = [split.trainer.scaling.transform(split.X) for split in self.splits]
        present, reached = [split.trainer.learner.null for split in self.splits], np.inf
        n, d = self.trainer.inputs.shape
        for decay in curve.decays(learner.top or 1.0, learner.widest, is_tall=n >= 10 * learner.widest * d):
            losses = []
            for i, split in enumerate(self.splits):
                present[i] = split.trainer.learn(present[i], reached, decay)
                losses.append(split.score(present[i].link(inputs[i]).T.reshape(len(split.X), *shape)))
            loss, trimmed = np.mean(losses, axis=0).tolist()
            curve.add(decay, loss, trimmed, len(present[0].signs), learner.explained(present[0]))
            networks.append(present[0])
            reached = decay
        return curve, networks

    def _convex_path(self) -> ConvexReLUFit:
        def fit_roughly(gates: Floats) -> ConvexReLUFit:
            return self.trainer.result(self._walk(gates, ROUGH_LAMBDAS, tol=ROUGH_TOL)[0].path(), gates)

        gates = self.recipe.fixed_gates(self.trainer, fit_roughly)
        fit, curve = self._walk(gates, self.count)
        path = fit.path(curve.rows(), None if self.min_ratio else Stop.VALIDATION_LEVEL)
        fit.diagnosis.warn_of_convergence(path)
        return replace(self.trainer.result(path, gates), validation=curve.result())

    def _walk(self, gates: Floats, count: int, **changes: Any) -> tuple[Fit, Curve]:
        fit, curve = self.trainer.start(gates, **changes), Curve(count, self.min_ratio, self.progress)
        for decay in curve.decays(float(fit.grid.first()[0])):
            fit.extend(np.array([decay]))
            last = self.trainer.result(fit.path(slice(-1, None)), gates)
            loss, trimmed = self.score(last.predict(self.X, decay, kind="link"))
            curve.add(decay, loss, trimmed, int(last.widths[0]), float(last.path.deviance_explained[0]))
        return fit, curve
