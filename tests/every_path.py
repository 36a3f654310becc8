"""Checks the certificate of every path that any test fits, with no line in the test.

Each fit remembers a copy of the data that it began with. Whatever solutions it then finds, for a caller or for a fold,
a refit, a first stage or a deeper grid, are put in the caller's units and given to `Path.verify`.
"""

from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sparsekit._inputs.data import GramData
from sparsekit._paths.fit import Fit
from sparsekit._paths.report import Reporter
from sparsekit._selection.walk import JointWalk

# A constrained group takes a projection at each lambda. With more than this, only some of the lambdas are verified.
MOST_PROJECTIONS = 20_000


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

    def install(self, patch):
        """Wrap the few places through which every path passes."""
        self._wrap(patch, Fit, "__init__", self._start)
        self._wrap(patch, Fit, "extend", self._extend)
        self._wrap(patch, Reporter, "full_path", self._report)
        self._wrap(patch, JointWalk, "_extend_fold", self._fold)

    def _wrap(self, patch, owner, name, wrapper):
        original = getattr(owner, name)

        patch.setattr(owner, name, lambda *arguments, **keywords: wrapper(original, *arguments, **keywords))

    def _start(self, initialise, fit, posed):
        given = _copy_of(posed.data) | {"constraints": posed.objective.constraints, "tol": posed.settings.tol}
        initialise(fit, posed)
        fit.reporter.given = given

    def _extend(self, extend, fit, *arguments, **keywords):
        done = len(fit.solutions)
        extend(fit, *arguments, **keywords)
        found, constraints = fit.solutions[done:], fit.posed.problem.constraints
        if constraints is not None:
            step = 1 + len(found) * np.count_nonzero(constraints.counts) // MOST_PROJECTIONS
            found = found[::-step][::-1]
        if found:
            self.check(fit.reporter.plain_path(found), **fit.reporter.given)

    def _report(self, report, reporter, found, stop_reason):
        path = report(reporter, found, stop_reason)
        if path.relaxed is not None and found:
            self.check(path.relaxed, **reporter.given)
        return path

    def _fold(self, extend, walk, fold, *arguments):
        """A fold is fitted to a view of its rows or to stand-ins for them, so it is judged on the whole table too."""
        matrix, path = extend(walk, fold, *arguments)
        inputs = walk._rows.inputs
        if walk._rows.table is None:
            given = _copy_of(inputs.data) | {"weights": fold.training_weights(walk._rows.weights)}
            self.check(path, inputs.settings.tol, **given, constraints=inputs.objective.constraints)
        return matrix, path


def _copy_of(data):
    """The arguments of `Path.verify`, as copies that nothing in the fit can reach."""
    if isinstance(data, GramData):
        return {"X": data.gram, "y": data.xty.copy()}
    return {"X": data.matrix} | deepcopy({"y": data.response.values, "weights": data.weights, "offset": data.offset})


# The package finds its caller, for a warning's line and a formula's variables, by passing over its own frames.
__name__ = "sparsekit.every_path"
