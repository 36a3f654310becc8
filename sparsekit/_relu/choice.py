"""Choosing the weight decay on validation rows, in one walk down a grid.

With fixed gates, the curve is that of the convex path itself. With learned gates it is that of ordinary networks, which
are much cheaper, and only what is returned is certified.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._core.display.progress import Progress
from .._core.types import Floats, Mask
from .._design import as_design
from .._inputs import Settings
from .._paths import Fit, Stop
from .._validation import network_rule as rule
from .curve import DecayCurve, DecayGrid, HeldOutLoss, Validation
from .holdout import DenseRows, hold_out
from .neurons import Neurons
from .recipe import ROUGH_LAMBDAS, ROUGH_TOL, GateRecipe, certify, gates_of
from .result import ConvexReLUFit
from .trainer import NetworkTrainer

_MOST_SPLITS = 3  # over which the curve of learned gates is averaged; chosen by hand
_BEFORE_CERTIFYING = 0.95  # the share of the progress bar that is full when only the convex fit is left


class _NetworkSplit(NamedTuple):
    """A trainer for some rows, and the rows on which its networks are scored."""

    trainer: NetworkTrainer
    held_out: DenseRows

    def score(self, fit: ConvexReLUFit, decay: float) -> HeldOutLoss:
        """Return the loss of a convex fit at one of its decays."""
        return self.held_out.score(fit.predict(self.held_out.X, decay, kind="link"))


@dataclass(frozen=True)
class DecayChooser:
    """Chooses the decay for the data of ``trainer``. Each fit that it returns has the curve as its ``validation``."""

    trainer: NetworkTrainer
    recipe: GateRecipe
    grid: DecayGrid
    progress: Progress

    def path_scored_on(self, validation_rows: DenseRows) -> ConvexReLUFit:
        """Return a certified network at each decay of the curve that these other rows give."""
        split = _NetworkSplit(self.trainer, validation_rows)
        if not self.recipe.is_learned:
            fit, validation = self._convex_path(split)
            return replace(fit, validation=validation)
        curve, networks = self._learned_curve([split])
        gates = gates_of(self.trainer, networks[: curve.best + 1])
        lambdas = curve.result().lambdas
        self.progress.update(_BEFORE_CERTIFYING, f"certifying {len(lambdas)} networks")
        fit = self.trainer.fit(gates, self.trainer.settings.on_grid(lambdas))
        losses = np.array([split.score(fit, decay).mean for decay in lambdas])
        return replace(fit, validation=Validation(lambdas, losses, fit.widths))

    def refit_at_best(self, rows: DenseRows, fraction: float) -> ConvexReLUFit:
        """Hold out a fraction of ``rows``, which are the trainer's, and return the fit to all at the best decay."""
        whole = self.trainer
        splits = self._splits(rows, fraction)
        if not self.recipe.is_learned:
            _, validation = self._convex_path(splits[0])
            decay = validation.lambdas[np.argmin(validation.loss)]
            fit = self.recipe.fit(whole, whole.settings.on_grid(np.array([decay])))
            return replace(fit, validation=validation)
        curve, networks = self._learned_curve(splits)
        decay = curve.lambdas[curve.best]
        neurons = networks[curve.best]
        self.progress.update(_BEFORE_CERTIFYING, f"certifying {neurons.width} neurons at decay {decay:.3g}")
        # The two sets of rows are standardised differently.
        weights, biases = splits[0].trainer.scaling.restore(neurons.weights)
        neurons = neurons._replace(weights=whole.scaling.absorb(weights, biases))
        return replace(certify(whole, neurons, decay), validation=curve.result())

    def _splits(self, rows: DenseRows, fraction: float) -> list[_NetworkSplit]:
        """Return one or more splits. If no row can be held out, the only one is scored on its training rows."""
        whole = self.trainer

        def split(held: Mask) -> _NetworkSplit:
            data = replace(whole.data.take(np.flatnonzero(~held)), matrix=as_design(rows.X[~held]))
            return _NetworkSplit(whole.with_data(data), rows.take(held))

        most_splits = _MOST_SPLITS if self.recipe.is_learned else 1
        masks = hold_out(rows, fraction, most_splits, np.random.default_rng(whole.network.seed))
        if not masks:
            return [_NetworkSplit(whole.with_data(whole.data), rows)]
        return [split(held) for held in masks]

    def _learned_curve(self, splits: list[_NetworkSplit]) -> tuple[DecayCurve, list[Neurons]]:
        """Return the mean curve of the splits' ordinary networks, and the first split's network at each decay."""
        learner = splits[0].trainer.learner
        n, d = splits[0].trainer.inputs.shape
        is_tall = rule.is_tall(n, learner.widest * d)
        walks = [_LearningWalk(split) for split in splits]
        curve = DecayCurve(self.grid, self.progress)
        networks = []
        for decay in curve.decays(learner.top or 1.0, learner.widest, is_tall):
            losses = [walk.advance(decay) for walk in walks]
            mean_loss = HeldOutLoss(*np.mean(losses, axis=0).tolist())
            neurons = walks[0].neurons
            curve.add(decay, mean_loss, neurons.width, learner.explained(neurons))
            networks.append(neurons)
        return curve, networks

    def _convex_path(self, split: _NetworkSplit) -> tuple[ConvexReLUFit, Validation]:
        """Return the path of a split's training rows with fixed gates, and its curve."""
        trainer = split.trainer

        def fit_roughly(gates: Floats) -> ConvexReLUFit:
            settings = replace(trainer.settings, tol=ROUGH_TOL)
            rough, _ = self._walk(split, gates, self.grid._replace(size=ROUGH_LAMBDAS), settings)
            return trainer.result(rough.path(), gates)

        gates = self.recipe.fixed_gates(trainer, fit_roughly)
        fit, curve = self._walk(split, gates, self.grid, trainer.settings)
        stop = Stop.VALIDATION_LEVEL if self.grid.min_ratio is None else None
        path = fit.path(curve.reported_places(), stop)
        fit.diagnosis.warn_of_convergence(path)
        return trainer.result(path, gates), curve.result()

    def _walk(self, split: _NetworkSplit, gates: Floats, grid: DecayGrid, settings: Settings) -> tuple[Fit, DecayCurve]:
        """Solve the convex problem one decay at a time, until its curve ends."""
        fit = split.trainer.start(gates, settings)
        curve = DecayCurve(grid, self.progress)
        for decay in curve.decays(float(fit.grid.first()[0])):
            fit.extend(np.array([decay]))
            last = split.trainer.result(fit.path(slice(-1, None)), gates)
            curve.add(decay, split.score(last, decay), int(last.widths[0]), float(last.path.deviance_explained[0]))
        return fit, curve


class _LearningWalk:
    """One split's ordinary network, ``neurons``, as the decay falls."""

    def __init__(self, split: _NetworkSplit) -> None:
        self._learner = split.trainer.learner
        self._held_out = split.held_out
        self._held_out_inputs = split.trainer.scaling.transform(split.held_out.X)
        self._eta_shape = (len(split.held_out.X), *split.trainer.data.response.eta_shape[1:])
        self._decay = np.inf
        self.neurons = self._learner.null

    def advance(self, decay: float) -> HeldOutLoss:
        """Train the network down to a lower decay, and return its loss there."""
        self.neurons = self._learner.lower_decay(self.neurons, self._decay, decay)
        self._decay = decay
        return self._held_out.score(self.neurons.link(self._held_out_inputs).T.reshape(self._eta_shape))
