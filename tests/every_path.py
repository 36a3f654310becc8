"""Checks the certificate of every path that any test fits, with no line in the test.

Each fit remembers a copy of the data that it began with. Whatever solutions it then finds, for a caller or for a fold,
a refit, a first stage or a deeper grid, are put in the caller's units and given to `Path.verify`.
"""

from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from sparsekit._paths import front
from sparsekit._paths.fit import Fit
from sparsekit._selection.fitter import Fitter

# A constrained group takes a projection at each lambda. With more than this, only some of the lambdas are verified.
MOST_PROJECTIONS = 20_000

_data = ContextVar("data", default=None)


@dataclass
class Verifier:
    """``n_fits`` counts the solutions that were verified. ``failures`` keeps errors that a test may have swallowed."""

    waiting: list | None = None  # the checks that are put off until the test is over, if they are
    n_fits: int = 0
    failures: list = field(default_factory=list)

    def check(self, path, tol, X, y, **data):
        if self.waiting is not None:
            self.waiting.append(partial(self.check, path, tol, X, y, **data))
            return
        violations = path.verify(X, y, **data)
        self.n_fits += len(violations)
        false = path.converged & ~(violations <= 1.01 * tol)
        if false.any():
            row = np.argmax(np.where(false, violations, 0))
            self.failures.append(
                f"false certificate: at lambda {path.lambdas[row]:.6g}, row {row}, kkt is {path.kkt[row]:.3g} "
                f"and tol is {tol:.3g}, but the violation is {violations[row]:.3g}"
            )
            raise AssertionError(self.failures[-1])

    def check_fit(self, fit, path):
        if fit.given is not None and len(path.lambdas):
            self.check(path, fit.settings.tol, **fit.given)

    def install(self, patch):
        """Wrap the few places through which every path passes."""
        self._wrap(patch, front, "start_on_rows", self._start_on_rows)
        self._wrap(patch, front, "start_on_gram", self._start_on_gram)
        self._wrap(patch, Fit, "__post_init__", self._remember)
        self._wrap(patch, Fit, "extend", self._extend)
        self._wrap(patch, Fit, "_relaxed", self._relaxed)
        self._wrap(patch, Fitter, "_extend", self._fold)

    def _wrap(self, patch, owner, name, wrapper):
        original = getattr(owner, name)

        patch.setattr(owner, name, lambda *arguments, **keywords: wrapper(original, *arguments, **keywords))

    def _start_on_rows(self, start, X, y, family, given):
        by_row = {name: given[name] for name in ("weights", "offset")}
        data = {"X": X, "constraints": given["constraints"], **_copied({"y": y, **by_row})}
        return _with_data(data, start, X, y, family, given)

    def _start_on_gram(self, start, gram, xty, yty, given):
        data = {"X": gram, "constraints": given["constraints"], **_copied({"y": xty})}
        return _with_data(data, start, gram, xty, yty, given)

    def _remember(self, initialise, fit):
        fit.given = _data.get()
        initialise(fit)

    def _extend(self, extend, fit, *arguments):
        done = len(fit.solutions)
        extend(fit, *arguments)
        found = fit.solutions[done:]
        if fit.problem.constraints is not None:
            step = 1 + len(found) * np.count_nonzero(fit.problem.constraints.counts) // MOST_PROJECTIONS
            found = found[::-step][::-1]
        self.check_fit(fit, fit.bare(found))

    def _relaxed(self, relax, fit, path, found):
        relaxed = relax(fit, path, found)
        if found:
            self.check_fit(fit, replace(path, relaxed=relaxed).relaxed)
        return relaxed

    def _fold(self, extend, fitter, fold, *arguments):
        """A condensed fold is fitted to stand-ins, so it is judged on the real rows too."""
        matrix, path = extend(fitter, fold, *arguments)
        if fitter.condensed is not None:
            trainer = fitter.trainer
            data = {"offset": trainer.offset, "constraints": trainer.options.get("constraints")}
            weights = fold.training_weights(trainer.weights)
            self.check(path, trainer.options.get("tol", 1e-4), matrix, trainer.y, weights=weights, **data)
        return matrix, path


def _copied(arguments):
    """Copies, which nothing in the fit can reach. What cannot be copied is bad input, and the fit will say so."""
    try:
        return {name: deepcopy(value) for name, value in arguments.items()}
    except TypeError:
        return arguments


def _with_data(data, start, *arguments):
    token = _data.set(data)
    try:
        return start(*arguments)
    finally:
        _data.reset(token)


# The package finds its caller, for a warning's line and a formula's variables, by passing over its own frames.
__name__ = "sparsekit.every_path"
