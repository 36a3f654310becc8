"""A polygenic score in one call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import checks
from .._core.display.progress import Progress
from .._core.errors import warn
from .._core.types import Indices, Mask, index_range
from .._inputs import Options
from .._paths import Fit, Path, passed_options, start_path
from .._validation import SATURATED
from ..families import Family
from ..families._internal import Response, as_family, traits_of
from ..matrix import Dense, Matrix, hstack
from ..matrix._internal import VARIANT_FIELDS, Labelled, Operator
from .penalty import unusable_variants, with_covariates
from .result import PolygenicScore, check_cohort
from .stopping import HeldOutSamples, walk
from .study import Study, assemble, describe

# grpnet's usual spacing, but deeper: one large effect can put the best lambda below a hundredth of the first.
_N_LAMBDAS = 150
_MIN_RATIO = 1e-3
_RIDGE_MIN_RATIO = 1e-6  # its grid starts a thousand times higher
_FEWEST_SAMPLES = 2  # on each side of the split


def polygenic_score(
    G: Labelled,
    table: Any,
    trait: str | Sequence[str],
    *,
    covariates: str | Sequence[str] = (),
    family: str | Family = "gaussian",
    validation: float | str = 0.2,
    seed: int = 0,
    refit: bool = True,
    **grpnet_arguments: Any,
) -> PolygenicScore:
    """Fit a lasso on a cohort's variants, and choose its lambda on held-out samples.

    With ``eta = intercept + Z a + G b`` for the covariates Z, which are not penalised, it minimises::

        mean_i loss(y_i, eta_i) + lam * sum_j |b_j|

    for decreasing ``lam``, until the loss on the held-out samples has turned.

    Parameters
    ----------
    G : Genotypes or Dosages
    table : data frame, or path of a PLINK phenotype file
        With a column IID, and FID if that is needed to tell samples apart. NA and -9 are missing, and samples with
        a missing value in a column that is used are dropped.
    trait : str, or a tuple of them for a Cox model
        The column of the trait, or those of (time, event) or (time, event, start). Cases and controls, and likewise
        events, are coded 2 and 1 as in PLINK, or 1 and 0.
    covariates : sequence of str
        Columns of numbers or of categories.
    family : str or Family
        "gaussian", "binomial", "cox", or another family with one response.
    validation : float or str
        The share of the samples to hold out, drawn from cases and controls in proportion. Or a column in which 1
        marks the held-out samples and 0 the others, for instance to keep relatives together.
    seed : int
        For that draw.
    refit : bool
        Fit the same lambdas again to all the samples. This gives a better score, in about twice the time.
    **grpnet_arguments
        As in `grpnet`, but for ``relax`` and ``formula``. ``weights`` and ``offset`` name columns of the table.
        ``groups``, ``penalty`` and ``constraints`` are for the variants alone, and without ``groups`` a mapping is
        keyed by their IDs.

    Returns
    -------
    PolygenicScore

    Warns
    -----
    UserWarning
        If samples were dropped or variants excluded, if no variant helps, or if the grid ended too soon.
    """
    check_cohort("G", G)
    family = as_family(family)
    refit = checks.flag("refit", refit)
    seed = checks.integer("seed", seed)
    options = _options(grpnet_arguments)
    study = assemble(G.samples, table, trait, covariates, family, _columns_by_argument(options, validation))
    held_out = _hold_out(study, validation, seed)
    unusable = unusable_variants(G.variants)
    specification = with_covariates(options.specification, G, len(study.covariate_names), unusable)
    excluded = {reason: G.variants["id"][chosen] for reason, chosen in unusable.items()}
    _warn_of_omissions(study, excluded, family)

    cohort = _Cohort(G, study, family)
    judge = cohort.held_out(np.flatnonzero(held_out))
    path = cohort.fit(replace(options, specification=specification), np.flatnonzero(~held_out), judge, refit)
    score = PolygenicScore(
        path=path,
        validation_deviance=2 * np.array(judge.losses)[: len(path.lambdas)],
        samples=G.samples["id"][study.rows],
        held_out=held_out,
        dropped=study.dropped,
        variants={field: G.variants[field] for field in VARIANT_FIELDS if field in G.variants},
        excluded=excluded,
        covariates=np.array(study.covariate_names, str),
    )
    _warn_of_choice(score)
    return score


def _options(keywords: Mapping[str, Any]) -> Options:
    """Return the arguments for `grpnet`, with a score's own grid unless the caller chose one. None is a default."""
    given = {name: value for name, value in keywords.items() if value is not None or name == "screen"}
    for name in ("relax", "formula"):
        if given.pop(name, False):
            raise TypeError(f"polygenic_score takes no argument {name!r}")
    if given.get("min_ratio", "auto") == "auto":
        given["min_ratio"] = _RIDGE_MIN_RATIO if given.get("l1_ratio") == 0 else _MIN_RATIO
        given.setdefault("n_lambdas", _N_LAMBDAS)
    return passed_options(polygenic_score, given)


def _columns_by_argument(options: Options, validation: float | str) -> dict[str, Any]:
    """Return the columns of the table that ``weights``, ``offset`` and ``validation`` name."""
    columns = {"weights": options.weights, "offset": options.offset}
    if isinstance(validation, str):
        columns["validation"] = validation
    elif checks.number("validation", validation, 0, 1, strict=True) == 1:
        raise ValueError("validation must be below 1, to leave samples for the fit")
    return {argument: name for argument, name in columns.items() if name is not None}


class _Cohort:
    """The samples of a study with their genotypes, of which any may be fitted or held out."""

    def __init__(self, G: Labelled, study: Study, family: Family) -> None:
        self._G = G
        self._study = study
        self._family = family

    def held_out(self, rows: Indices) -> HeldOutSamples:
        """Return the means to score a path on these rows of the study."""
        study = self._study
        everyone = Response(self._family, study.y, len(study.rows))
        if everyone.K != 1:
            raise ValueError(f"a score has one weight for each variant, so family cannot be {self._family!r}")
        weights = checks.weights(study.by_row.get("weights"), len(study.rows))
        everyone.check_support(weights)
        if not weights[rows].any():
            raise ValueError("weights must not be zero for all the held-out samples")
        shares = weights[rows] / weights[rows].sum()
        offset = study.by_row.get("offset", np.zeros(len(weights)))[rows]
        return HeldOutSamples(Operator(self._design(rows)), everyone.loss(shares, rows), shares, offset)

    def fit(self, options: Options, training: Indices, judge: HeldOutSamples, refit: bool) -> Path:
        """Return the path of the training rows down to where it turns, or that of all the rows at the same lambdas."""
        fit = self._start(options, training)
        with Progress(fit.settings.progress) as progress:
            path = walk(fit, judge, Operator(self._G).batch, progress)
            if refit:
                del fit  # frees its working set
                on_grid = replace(options, settings=replace(options.settings, lambdas=path.lambdas))
                fit = self._start(on_grid, index_range(len(self._study.rows)))
                fit.extend(path.lambdas, progress)
                whole = fit.path()
                path = replace(whole, stop_reason=path.stop_reason, n_passes=whole.n_passes + path.n_passes)
        fit.diagnosis.warn_of_convergence(path)
        return path

    def _start(self, options: Options, rows: Indices) -> Fit:
        columns = {argument: values[rows] for argument, values in self._study.by_row.items()}
        options = replace(options, weights=columns.get("weights"), offset=columns.get("offset"))
        return start_path(self._design(rows), self._study.y[rows], self._family, options)

    def _design(self, rows: Indices) -> Matrix:
        """Return the covariates followed by the variants, for these rows of the study."""
        study = self._study
        genotypes = self._G if len(rows) == self._G.shape[0] else self._G.subset(samples=study.rows[rows])
        if not study.covariate_names:
            return genotypes
        covariates = Dense(np.asfortranarray(study.covariates[rows]))
        covariates.feature_names = np.array(study.covariate_names)
        return hstack([covariates, genotypes])


def _hold_out(study: Study, validation: float | str, seed: int) -> Mask:
    """Return which samples choose lambda: those that a column marks, or that share of them at random."""
    if isinstance(validation, str):
        marks = study.by_row["validation"]
        checks.reject(validation, marks, (marks != 0) & (marks != 1), "be 1 for a held-out sample and 0 for another")
        held_out = marks == 1
    else:
        held_out = _random_share(study, validation, np.random.default_rng(seed))
    for side, rows in (("held out", held_out), ("left for the fit", ~held_out)):
        lacks_cases = study.cases.any() and not study.cases[rows].any()
        if rows.sum() < _FEWEST_SAMPLES or lacks_cases:
            message = f"with validation={validation!r}, only {rows.sum()} of {len(rows)} samples are {side}"
            if study.cases.any():
                message += f", with {study.cases[rows].sum()} of {study.cases.sum()} cases"
            raise ValueError(message)
    return held_out


def _random_share(study: Study, share: float, rng: np.random.Generator) -> Mask:
    """Draw that share of the cases, and of the other samples."""
    held_out = np.zeros(len(study.rows), bool)
    for stratum in (np.flatnonzero(study.cases), np.flatnonzero(~study.cases)):
        held_out[rng.permutation(stratum)[: round(share * len(stratum))]] = True
    if not study.cases.any():
        return held_out
    # A category that is fitted with no cases gets an infinite effect, and one held-out case would swamp the loss.
    outcomes = [study.cases] if study.is_survival else [study.cases, ~study.cases]
    for codes in study.categories:
        for outcome in outcomes:
            held_out &= np.bincount(codes, outcome & ~held_out)[codes] > 0
    return held_out


def _warn_of_omissions(study: Study, excluded: Mapping[str, NDArray[Any]], family: Family) -> None:
    """Warn once of dropped samples, of excluded variants, and of a trait that looks like case-control codes."""
    notes = []
    if study.dropped:
        count = sum(map(len, study.dropped.values()))
        notes.append(f"{len(study.rows)} samples are used and {count} dropped: {describe(study.dropped)}")
    if excluded:
        notes.append(f"variants that PLINK could not score get no weight: {describe(excluded)}")
    if traits_of(family).is_least_squares and np.array_equal(np.unique(study.y), [0, 1, 2]):
        notes.append('the trait is 2, 1 or 0: if those mean case, control and missing, pass family="binomial"')
    if notes:
        warn("omissions", "; ".join(notes))


def _warn_of_choice(score: PolygenicScore) -> None:
    """Warn if the chosen lambda is at either end of the path."""
    path = score.path
    if not score.weights.any():
        warn("empty model", "no variant improves the prediction of the held-out samples, so every weight is 0")
    elif score.best_index == len(path.lambdas) - 1 > 0 and path.deviance_explained[-1] < SATURATED:
        warn(
            "depth",
            "the validation loss is still falling at the last lambda, so a smaller one may be better: lower "
            "min_ratio, extend lambdas or allow a larger model",
        )
