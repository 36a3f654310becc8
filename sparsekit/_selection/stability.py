"""Stability selection: the groups that most halves of the rows choose."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core import checks, threads
from .._core.display.progress import Progress
from .._core.errors import ConvergenceWarning, unreported, warn
from .._core.threads.pool import count_workers, run_all
from .._core.types import Floats, Indices, Mask
from .._inputs.parse import parse
from .._paths.fit import Fit
from .._paths.front import passed_options
from .._paths.pilot import with_chosen_family
from .._paths.start import start_fit
from .._validation.splits import Fold
from ..families import Family, Surv
from ..families._response import Response
from ..penalties import GroupLasso
from ..penalties._names import traits_of
from .folds import balanced_labels, make_halves
from .stable_groups import StabilitySelection
from .training import Trainer

_FEWEST_ROWS = 10
_SCOUTS = 4  # halves that walk their whole grid, and show the others near which lambda to look
_MARGIN = 1.12  # the lambda at which the others begin, over the largest at which a scout ended


class _Choice(NamedTuple):
    groups: Indices
    kkt: float
    lam: float
    advice: str  # empty if the fit converged


def stability_selection(
    X: Any,
    y: Any,
    family: str | Family = "gaussian",
    *,
    false_positives: float = 1.0,
    threshold: float = 0.75,
    n_pairs: int = 50,
    seed: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    **grpnet_arguments: Any,
) -> StabilitySelection:
    """Select the groups that most halves of the rows choose, with a bound on the false positives.

    The rows are split in two, ``n_pairs`` times. Each half follows its own `grpnet` path, and chooses the last model
    before more than q of the G penalised groups are active. q is the largest integer with::

        q^2 <= false_positives * (2 * threshold - 1) * G

    If the groups without an effect are all equally likely to be chosen, and no likelier than by guessing, the expected
    number of them that are selected is at most ``false_positives`` (Meinshausen and Bühlmann; Shah and Samworth).

    If more than about q groups have an effect they split the votes, and may all be missed. With few groups q is small,
    2 for 13 of them by default, and the printed result then says so.

    Parameters
    ----------
    X, y, family
        As in `grpnet`. The halves share X, as the folds of `cv_grpnet` do, and each has its share of every class or of
        the events.
    false_positives : float
        The bound on their expected number.
    threshold : float
        The share of the halves that must choose a group: above 0.5, and at most 1.
    n_pairs : int
    seed : int, Generator or None
        Decides the halves.
    n_jobs : int, optional
        Halves fitted at once, in threads that share ``n_threads``; -1 for one on every core. By default, one.
    **grpnet_arguments
        Passed to every fit. ``max_active`` lowers q; ``relax`` and ``warm_start`` have no effect.

    Returns
    -------
    StabilitySelection

    Warns
    -----
    UserWarning
        If some halves cannot be fitted. They count as choosing nothing.
    ConvergenceWarning
        If the certificate of a half's choice is above ``tol``.
    """
    options = passed_options(stability_selection, grpnet_arguments)
    false_positives = checks.number("false_positives", false_positives, strict=True)
    if not 0.5 < (threshold := checks.number("threshold", threshold, -np.inf)) <= 1:
        cause = (
            "at a half or less, nothing bounds the false positives" if threshold < 1 else "it is a share of the halves"
        )
        raise ValueError(f"threshold must be above 0.5 and at most 1, but is {threshold:g}: {cause}")
    n_pairs, n_workers = checks.integer("n_pairs", n_pairs, 1), count_workers(n_jobs)
    most = options.settings.max_active
    options = replace(options, settings=replace(options.settings, relax=False, warm_start=None, max_active=None))
    inputs = parse(X, y, family, options)
    weights = inputs.data.relative_weights()
    _check_rows(inputs.data.response, weights)
    halves = make_halves(n_pairs, seed, balanced_labels(inputs.data.response), weights)
    inputs = with_chosen_family(inputs)  # that takes many fits, so it comes after the checks

    n_threads = inputs.settings.n_threads
    inputs = replace(inputs, settings=replace(inputs.settings, n_threads=None))  # each fit takes its worker's share
    with threads.limit(n_threads):
        objective = inputs.objective
        if traits_of(objective.penalty).has_first_stage:  # which would exclude groups that a half may choose
            objective = replace(objective, penalty=GroupLasso())
        whole = start_fit(replace(inputs, objective=objective))
        groups, candidates = whole.posed.problem.groups, _candidates(whole)
        q = _quota(false_positives, threshold, int(candidates.sum()), most)
        trainer = Trainer(X, options, inputs, int(2 * q * groups.sizes.mean()))
        outcomes: list[_Choice | Exception] = []
        with Progress(inputs.settings.progress) as progress:

            def done(position: int, outcome: _Choice | Exception) -> None:
                outcomes.append(outcome)
                progress.update(len(outcomes) / len(halves), f"{len(outcomes)} of {len(halves)} halves")

            run_all(partial(_choose, trainer, q, np.inf), halves[:_SCOUTS], n_workers, done)
            # Where the penalty is not convex, the way down decides the solution.
            ends = [
                each.lam for each in outcomes if isinstance(each, _Choice) and whole.posed.problem.penalty.is_convex
            ]
            run_all(
                partial(_choose, trainer, q, _MARGIN * max(ends, default=np.inf)), halves[_SCOUTS:], n_workers, done
            )
    choices = _checked(outcomes, whole.settings.tol)
    counts = np.bincount(np.concatenate([choice.groups for choice in choices]), minlength=len(candidates))
    return StabilitySelection(
        frequencies=dict(
            zip(groups.labels[candidates].tolist(), (counts[candidates] / len(halves)).tolist(), strict=True)
        ),
        selected=groups.labels[candidates & (counts >= threshold * len(halves) - 1e-9)],
        threshold=threshold,
        q=q,
        n_pairs=n_pairs,
        kkt=max(choice.kkt for choice in choices),
    )


def _check_rows(response: Response, weights: Floats) -> None:
    if (n := np.count_nonzero(weights)) < _FEWEST_ROWS:
        raise ValueError(f"X must have at least {_FEWEST_ROWS} rows of positive weight to be halved, but has {n}")
    response.check_support(weights)
    y = response.values[np.flatnonzero(weights)]
    if isinstance(y, Surv) and np.count_nonzero(y.event) < 2:
        raise ValueError("y must have an event for each half of the rows, but has only one")
    if response.classes is not None:
        counts = np.count_nonzero(y if y.ndim == 2 else np.column_stack([1 - y, y]), axis=0)
        if counts.min() < 2:
            rare = response.classes.tolist()[np.argmin(counts)]
            raise ValueError(f"y must have a row of every class for each half, but has only one in class {rare!r}")


def _candidates(fit: Fit) -> Mask:
    """The groups that are penalised and not excluded."""
    terms = fit.posed.problem.penalty
    if not terms.selects:
        cause = "a column has only the ridge penalty" if terms.l1_ratio else "l1_ratio is 0"
        raise ValueError(f"stability selection needs a penalty that sets groups to zero, but {cause}")
    return ((terms.groups.weights < np.inf) & ~terms.in_null)[:: terms.groups.split]


def _quota(false_positives: float, threshold: float, count: int, most: int | None) -> int:
    q = math.isqrt(int(min(false_positives * (2 * threshold - 1), count) * count + 1e-9))
    if count < 2:
        raise ValueError(
            f"stability selection needs at least 2 penalised groups to choose among, but there are {count}"
        )
    if q < 1:
        raise ValueError(
            f"{count} penalised groups are too few for false_positives={false_positives:g} and this threshold, since "
            f"a half could not choose even one: raise false_positives above {1 / ((2 * threshold - 1) * count):.3g}"
        )
    if (q := q if most is None else min(q, checks.integer("max_active", most, 1))) >= count:
        raise ValueError(
            f"{count} penalised groups are too few for false_positives={false_positives:g}, since every half could "
            "choose them all: lower it"
        )
    return q


def _choose(trainer: Trainer, q: int, highest: float, half: Fold) -> _Choice | Exception:
    """The arguments served for all the rows, so an error is about this half's, and is returned."""
    try:
        with unreported():
            fit = trainer.start(half, replace(trainer.inputs.settings, max_active=q))[1]
            fit.walk(highest)
    except (ValueError, ArithmeticError) as error:
        return error
    if not fit.solutions and highest < np.inf:
        return _choose(trainer, q, np.inf, half)
    if not fit.solutions:
        return ValueError(f"the largest of the lambdas already lets in more than q = {q} groups")
    last = fit.solutions[-1]
    advice = "" if last.kkt <= fit.settings.tol else fit.diagnosis.advice(last.sweeps, last.point.lam)
    return _Choice(fit.last_active_groups(), last.kkt, last.point.lam, advice)


def _checked(outcomes: list[_Choice | Exception], tol: float) -> list[_Choice]:
    """The choices, after a word on those that failed."""
    choices = [outcome for outcome in outcomes if isinstance(outcome, _Choice)]
    if errors := [outcome for outcome in outcomes if isinstance(outcome, Exception)]:
        if not choices:
            raise ValueError(f"no half of the rows could be fitted: {errors[0]}")
        failed = f"{len(errors)} of {len(outcomes)} halves could not be fitted"
        warn("halves left out", f"{failed}, and count as choosing nothing: {errors[0]}")
    if misses := [choice for choice in choices if not choice.kkt <= tol]:
        failed = f"{len(misses)} of {len(outcomes)} halves did not converge"
        worst = max(misses, key=lambda choice: choice.kkt)
        message = f"{failed}: the KKT violation is {worst.kkt:.2e}, and tol is {tol:g}. {worst.advice}"
        warn("convergence", message, ConvergenceWarning)
    return choices
